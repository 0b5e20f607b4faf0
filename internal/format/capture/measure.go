package capture

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/modacast/modacast/internal/algo/envelope"
)

// maxVantages is at how many places a stream is measured. Its packets at further places are not.
const maxVantages = 32

// Result describes the chosen stream.
type Result struct {
	Stream Stream
	// Summary counts Ethernet frames without their checksums, whatever headers the capture has.
	Summary envelope.Summary
	// Missed is how many packets, of any stream, the file says that the capture dropped.
	Missed int64
	// Notes are sentences about what may make the result less exact.
	Notes []string
}

// Measure reads a capture, and measures the one multicast stream that the filter matches. If it matches none
// or several, the error lists the streams.
func Measure(file io.Reader, filter Filter) (Result, error) {
	in, records, err := open(file)
	if err != nil {
		return Result{}, err
	}
	s := survey{filter: filter, census: census{index: map[Stream]int{}}}
	for {
		r, err := records.next()
		if errors.Is(err, io.EOF) {
			return s.result(records.missed())
		}
		if err != nil {
			return Result{}, fmt.Errorf("cannot read packet %d, at byte %d: %w", s.packets+1, in.start, err)
		}
		s.add(&r)
	}
}

// survey gathers what a capture holds.
type survey struct {
	filter  Filter
	census  census
	packets int64
	// unread counts the packets that could not be decoded, and unreadCause says why the last could not.
	unread      int64
	unreadCause error
	// stream is the first that the filter matched. several says that it matched another too.
	stream  Stream
	several bool
	views   []*view
}

// view is the stream as it was seen at one vantage.
type view struct {
	vantage  vantage
	envelope envelope.Envelope
	finder   copyFinder
	// packets counts those that were measured. copies were left out, and suspects may be copies too.
	packets, copies, suspects int64
	oversize, undersize       int64
}

func (s *survey) add(r *record) {
	s.packets++
	var p packet
	if err := p.decode(r); err != nil {
		if !errors.Is(err, errNotStream) {
			s.unread++
			s.unreadCause = err
		}
		return
	}
	s.census.count(&p)
	if p.stream != s.stream {
		if !s.filter.matches(p.stream) {
			return
		}
		if len(s.views) > 0 {
			s.several = true
			return
		}
		s.stream = p.stream
	}
	place := slices.IndexFunc(s.views, func(v *view) bool { return v.vantage == p.vantage })
	if place < 0 {
		if len(s.views) == maxVantages {
			return
		}
		place = len(s.views)
		s.views = append(s.views, &view{vantage: p.vantage})
	}
	s.views[place].add(&p, r)
}

func (v *view) add(p *packet, r *record) {
	if r.link == linkCooked && v.finder.repeats(p, r.at) {
		if p.numbered() {
			v.copies++
			return
		}
		v.suspects++
	}
	v.packets++
	if p.length > usualMTU {
		v.oversize++
	}
	if p.framing+p.length < minFrame {
		v.undersize++
	}
	p.frames(func(bytes int) { v.envelope.Add(r.at, bytes) })
}

func (s *survey) result(missed int64) (Result, error) {
	switch {
	case s.several:
		return Result{}, fmt.Errorf("it has several multicast streams; choose one:%s", s.census.list(s.filter.matches))
	case len(s.views) > 0:
		// Of equals this takes the first, which is nearest to the source.
		fullest := slices.MaxFunc(s.views, func(a, b *view) int { return cmp.Compare(a.packets, b.packets) })
		return Result{s.stream, fullest.envelope.Summary(), missed, s.notes(fullest)}, nil
	case len(s.census.tallies) > 0:
		cause := "it has no packets of that stream"
		if s.filter == (Filter{}) {
			cause = "its only multicast goes to groups of link scope"
		}
		return Result{}, fmt.Errorf("%s; it has:%s", cause, s.census.list(func(Stream) bool { return true }))
	case s.unread > 0:
		return Result{}, fmt.Errorf("no multicast stream was found, and %d of its %d packets are %w", s.unread, s.packets, s.unreadCause)
	case s.packets == 0:
		return Result{}, errors.New("it has no packets")
	}
	return Result{}, fmt.Errorf("none of its %d packets belongs to a multicast stream", s.packets)
}

func (s *survey) notes(used *view) (notes []string) {
	note := func(count int64, format string, more ...any) {
		if count > 0 {
			notes = append(notes, fmt.Sprintf(format, append([]any{count}, more...)...))
		}
	}
	elsewhere := -used.packets
	for _, v := range s.views {
		elsewhere += v.packets
	}
	note(elsewhere, "%d packets were left out as duplicates, because the stream was captured on several interfaces or in both directions. "+
		"The place that saw the most was measured.")
	note(used.copies, "%d packets were left out as duplicates. A capture on \"any\" sees a packet on each interface that it crosses.")
	note(used.suspects, "%d packets equal one just before them, and were counted. They may be duplicates from a capture on \"any\"; capture on one interface.")
	note(used.oversize, "%d packets are larger than an MTU of 1500 bytes, and were counted as their fragments. That also covers jumbo frames. "+
		"If offloading merged them from smaller datagrams, the real rate is higher; turn offloading off with ethtool -K, and capture again.")
	note(used.undersize, "%d frames under 60 bytes were counted as 60, since a network card pads them.")
	note(s.unread, "%d packets were skipped. They are %v.", s.unreadCause)
	return notes
}

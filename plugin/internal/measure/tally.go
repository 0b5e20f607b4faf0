package measure

import (
	"fmt"
	"time"

	"github.com/modacast/modacast/internal/algo/envelope"
	"github.com/modacast/modacast/topology"
)

// A measurement fails if more than one packet in maxLostShare was lost, because the rest then says too little of the rate.
const maxLostShare = 20

// tally is what a method found out about a stream. Each packet is seen, skipped or lost.
type tally struct {
	envelope envelope.Envelope
	// seen packets have a known time and size.
	seen              int64
	smallest, largest int64
	// skipped packets were counted in batches. The envelope has the bytes of each batch as one frame.
	skipped int64
	// lost packets were only counted, so that neither their times nor their sizes are known.
	lost int64
	// lag is the most by which the envelope may have a packet later than the others, relative to their true times.
	lag   time.Duration
	notes []string
}

func (t *tally) see(at time.Duration, frameBytes int) {
	t.envelope.Add(at, frameBytes)
	size := int64(frameBytes)
	if t.seen == 0 || size < t.smallest {
		t.smallest = size
	}
	t.largest = max(t.largest, size)
	t.seen++
}

func (t *tally) skip(at time.Duration, packets, bytes int64) {
	t.envelope.Add(at, int(bytes))
	t.skipped += packets
}

func (t *tally) note(format string, args ...any) {
	t.notes = append(t.notes, fmt.Sprintf(format, args...))
}

// conclude fills in a result whose points hold for the whole stream, and not only for the packets that were seen.
func (t *tally) conclude(result *Result, span time.Duration) error {
	total := t.seen + t.skipped + t.lost
	summary := t.envelope.Summary()
	switch {
	case total == 0:
		return refuse("no packet arrived in %v; start the stream first, and check its group, its source and its VLAN", span)
	case t.lost*maxLostShare > total:
		return refuse("%d of %d packets were missed, which is too many to tell what the stream needs; %s", t.lost, total, captureAdvice)
	case t.seen < 2 || summary.Span == 0:
		return refuse("too few packets arrived in %v to tell a rate; watch for longer", span)
	}
	if t.skipped > 0 {
		t.note("%d of %d packets were missed, because copies are limited to %d a second. The switch's counters stand in for them, "+
			"so the bursts are larger than the stream needs. For exact figures, %s.", t.skipped, total, copyRate, captureAdvice)
	}
	if t.lost > 0 {
		t.note("%d of %d packets were missed, because they came faster than they could be read. "+
			"Every burst has room for all of them at once, at the largest size that was seen.", t.lost, total)
	}
	if summary.Span < span/2 {
		t.note("The stream was sent for only %v of the %v. If it pauses or varies, watch for longer.", summary.Span.Round(time.Millisecond), span)
	}
	lostBytes := t.lost * t.largest
	summary.MeanRate += int64(float64(8*lostBytes) / summary.Span.Seconds())
	summary.Packets = total
	summary.Bytes += lostBytes
	summary.Smallest = t.smallest
	summary.Largest = t.largest
	summary.Points = widen(summary.Points, t.lag, lostBytes)

	result.Summary = summary
	result.Missed = t.skipped + t.lost
	result.Notes = t.notes
	return nil
}

// widen raises each burst by some bytes, and by what its rate carries in lag. Packets that truly arrived
// within a time t were recorded within t + lag, so the true stream fits the result. The list ends where the
// burst stops falling, because a burst that suffices at one rate suffices at all higher rates.
func widen(points []envelope.Point, lag time.Duration, bytes int64) (wider []envelope.Point) {
	least := 0
	for i, point := range points {
		point.Burst += bytes + int64(topology.Rate(point.Rate).Over(lag))
		wider = append(wider, point)
		if point.Burst < wider[least].Burst {
			least = i
		}
	}
	return wider[:min(least+1, len(wider))]
}

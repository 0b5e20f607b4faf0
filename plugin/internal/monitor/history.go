package monitor

import (
	"math"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/topology"
)

// These limits bound the memory of all histories together. A fine history takes 3 kB, a coarse one 0.7 kB, and a receiver's series up to 0.9 kB.
const (
	historySpan = 15 * time.Minute
	// The first maxFine sessions have a sample every fineStep, and the others every coarseStep.
	fineStep, coarseStep = 5 * time.Second, 30 * time.Second
	maxFine              = 2000
	// maxSeries is how many receivers have a series of their own.
	maxSeries = 16_384
	// keepAsked is how long a session keeps its receivers' series for certain, after its history was read.
	keepAsked = time.Minute
)

// History is what has been measured of a session in each step of the last 15 minutes.
type History struct {
	Step    time.Duration
	Samples []Sample
	// Delays has a delay for each sample, which is zero if it is not known. It lacks the receivers that have no series.
	Delays map[netip.Addr][]time.Duration
}

// Sample is one step of a [History].
type Sample struct {
	End              time.Time
	Offered          topology.Rate
	Policed, Dropped uint64
	// WorstDelay is zero if no receiver's delay is known.
	WorstDelay time.Duration
}

// sample is the compact form of a [Sample].
type sample struct {
	offered          float32
	policed, dropped uint32
	worst            micros
}

// history is one session's. Steps are numbered from began, and step n is at index n modulo the length of each slice.
type history struct {
	began time.Time
	step  time.Duration
	// current is the step that is being filled, and used is what the counters have added in it.
	current int
	used    usage
	samples []sample
	series  map[netip.Addr][]micros
	// tree is the one that the series were last matched with.
	tree    *controller.Session
	askedAt time.Time
}

// histories has every session's history. It is safe for concurrent use.
type histories struct {
	mu       sync.Mutex
	bySerial map[uint64]*history
	// fine and series count what is in use of maxFine and maxSeries.
	fine, series int
}

// start begins a session's history.
func (hs *histories) start(serial uint64, now time.Time) {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	h := &history{began: now, step: coarseStep}
	if hs.fine < maxFine {
		hs.fine++
		h.step = fineStep
	}
	h.samples = make([]sample, historySpan/h.step+1)
	if hs.bySerial == nil {
		hs.bySerial = map[uint64]*history{}
	}
	hs.bySerial[serial] = h
}

// end forgets a session's history.
func (hs *histories) end(serial uint64) {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	h := hs.bySerial[serial]
	if h.step == fineStep {
		hs.fine--
	}
	hs.series -= len(h.series)
	delete(hs.bySerial, serial)
}

// record adds a round's measurements to a session's history. The usage has no span if there are no new counters.
func (hs *histories) record(serial uint64, tree *controller.Session, links []Link, added usage, now time.Time) {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	h := hs.bySerial[serial]
	if tree != h.tree {
		hs.matchSeries(h, tree)
	}
	h.advance(now)
	at := h.current % len(h.samples)
	s := &h.samples[at]
	if added.span > 0 {
		h.used.span += added.span
		h.used.offered += added.offered
		s.offered = float32(h.used.offered.Per(h.used.span))
		s.policed = uint32(min(uint64(s.policed)+added.policed, math.MaxUint32))
		s.dropped = uint32(min(uint64(s.dropped)+added.dropped, math.MaxUint32))
	}
	for i := range links {
		arrival := links[i].arrival
		s.worst = max(s.worst, arrival)
		for _, host := range tree.Links[i+1].Hosts {
			if series := h.series[host]; series != nil {
				series[at] = max(series[at], arrival)
			}
		}
	}
}

// advance moves on to the step that now is in. A new step keeps the last one's rate until it has counters of its own,
// since a large network's counters are read less often than once a step.
func (h *history) advance(now time.Time) {
	for h.current < int(now.Sub(h.began)/h.step) {
		offered := h.samples[h.current%len(h.samples)].offered
		h.current++
		at := h.current % len(h.samples)
		h.samples[at] = sample{offered: offered}
		for _, series := range h.series {
			series[at] = 0
		}
		h.used = usage{}
	}
}

// matchSeries gives a series to each receiver of a tree, as far as the limit allows. It keeps the series of a receiver that has
// left the tree while that series has any delay in it, since an outage is what an operator looks for.
func (hs *histories) matchSeries(h *history, tree *controller.Session) {
	h.tree = tree
	// A new map is made because a map never gives back the room of deleted entries.
	kept := map[netip.Addr][]micros{}
	for receiver, series := range h.series {
		if slices.Max(series) > 0 {
			kept[receiver] = series
		}
	}
	hs.series -= len(h.series) - len(kept)
	h.series = kept
	for _, window := range tree.Windows {
		if kept[window.Receiver] == nil && hs.series < maxSeries {
			kept[window.Receiver] = make([]micros, len(h.samples))
			hs.series++
		}
	}
}

// makeRoom takes the series from the sessions that were asked for longest ago, until there is room for those that h lacks.
func (hs *histories) makeRoom(h *history, now time.Time) {
	lacking := 0
	for _, window := range h.tree.Windows {
		if h.series[window.Receiver] == nil {
			lacking++
		}
	}
	if lacking == 0 {
		return
	}
	var others []*history
	for _, other := range hs.bySerial {
		if len(other.series) > 0 && now.Sub(other.askedAt) > keepAsked {
			others = append(others, other)
		}
	}
	slices.SortFunc(others, func(a, b *history) int { return a.askedAt.Compare(b.askedAt) })
	for _, other := range others {
		if hs.series+lacking <= maxSeries {
			break
		}
		hs.series -= len(other.series)
		other.series = nil
	}
	hs.matchSeries(h, h.tree)
}

// read returns the steps of a session's history that have ended. From now on, the session's receivers have series if there is room.
func (hs *histories) read(serial uint64, now time.Time) History {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	h := hs.bySerial[serial]
	if h == nil || h.tree == nil {
		return History{Step: fineStep}
	}
	h.askedAt = now
	hs.makeRoom(h, now)
	first := max(0, h.current-len(h.samples)+1)
	found := History{Step: h.step, Delays: make(map[netip.Addr][]time.Duration, len(h.series))}
	for n := first; n < h.current; n++ {
		s := h.samples[n%len(h.samples)]
		found.Samples = append(found.Samples, Sample{
			End: h.began.Add(time.Duration(n+1) * h.step), Offered: topology.Rate(s.offered),
			Policed: uint64(s.policed), Dropped: uint64(s.dropped), WorstDelay: s.worst.duration(),
		})
	}
	for receiver, series := range h.series {
		delays := make([]time.Duration, len(found.Samples))
		for i := range delays {
			delays[i] = series[(first+i)%len(series)].duration()
		}
		found.Delays[receiver] = delays
	}
	return found
}

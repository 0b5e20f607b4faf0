package envelope

import (
	"math"
	"slices"
	"time"
)

const (
	lowestRate     = 1000
	decades        = 8
	stepsPerDecade = 96
	// maxMeanRate keeps the mean of a stream with absurd timestamps within an int64.
	maxMeanRate = 1e15
	// roundoff is the error, in bytes, that floating-point arithmetic may have left in a burst.
	roundoff = 1e-3
)

// rates is the ladder in bit/s, from 1 kbit/s to 100 Gbit/s in steps of 2.4%. Each has three significant
// digits, and is a whole number of kbit/s, as a meter's rate is.
var rates = func() (list []int64) {
	for step := range decades*stepsPerDecade + 1 {
		unit := math.Pow10(step/stepsPerDecade) * lowestRate / 100
		digits := math.Round(100 * math.Pow(10, float64(step%stepsPerDecade)/stepsPerDecade))
		list = append(list, int64(math.Round(digits*unit/lowestRate))*lowestRate)
	}
	return slices.Compact(list)
}()

// mark is a place in the stream: a time, and the count of bytes up to it.
type mark struct {
	at    time.Duration
	bytes int64
}

// window is a run of consecutive frames.
type window struct{ from, to mark }

// excess is the burst that the window needs at a rate: its bytes, less what the rate allows in its time.
func (w window) excess(rate int64) float64 {
	return float64(w.to.bytes-w.from.bytes) - float64(rate)*float64(w.to.at-w.from.at)/8e9
}

// rung is the state of a token bucket with one of the ladder's rates.
type rung struct {
	// full is the last place at which the bucket was full.
	full mark
	// burst is the greatest excess of any window so far.
	burst float64
}

// ladder runs a token bucket for each of the rates.
//
// Running every bucket over every frame would cost 600 steps a frame. Instead a block of frames is run at the
// two ends of a range of rates, and the range is halved only if the results do not settle the rates between.
// Two facts settle them. The place at which a bucket was last full moves forward as the rate rises. The
// greatest excess in a block is a maximum of straight lines, and so is convex in the rate.
type ladder struct {
	rungs []rung
	// first is the time of the first frame, and bytes counts all frames before the next block.
	first time.Duration
	bytes int64
}

// pass is the result of running one rung's bucket over a block.
type pass struct {
	rung int
	full mark
	// worst has the greatest excess of the windows that end in the block.
	worst window
}

func (l *ladder) clone() ladder {
	return ladder{slices.Clone(l.rungs), l.first, l.bytes}
}

// advance brings every rung up to the end of a block, which must not be empty.
func (l *ladder) advance(block []frame) {
	if l.rungs == nil {
		l.first = block[0].at
		l.rungs = slices.Repeat([]rung{{full: mark{at: l.first}}}, len(rates))
	}
	l.between(block, l.run(block, 0), l.run(block, len(rates)-1))
	for _, f := range block {
		l.bytes += f.bytes
	}
}

// run takes one rung through the block, frame by frame.
func (l *ladder) run(block []frame, index int) pass {
	bytesPerNanosecond := float64(rates[index]) / 8e9
	full := l.rungs[index].full
	bytes := l.bytes
	peak := math.Inf(-1)
	var worst window
	for _, f := range block {
		excess := float64(bytes-full.bytes) - bytesPerNanosecond*float64(f.at-full.at)
		if excess <= 0 {
			full = mark{f.at, bytes}
			excess = 0
		}
		bytes += f.bytes
		excess += float64(f.bytes)
		if excess > peak {
			peak = excess
			worst = window{full, mark{f.at, bytes}}
		}
	}
	l.rungs[index] = rung{full, max(l.rungs[index].burst, peak)}
	return pass{index, full, worst}
}

// between brings the rungs between two passes up to date.
func (l *ladder) between(block []frame, low, high pass) {
	if high.rung-low.rung < 2 {
		return
	}
	if low.full == high.full && (low.worst == high.worst || l.noNewPeak(low, high)) {
		for i := low.rung + 1; i < high.rung; i++ {
			l.rungs[i] = rung{low.full, max(l.rungs[i].burst, low.worst.excess(rates[i]))}
		}
		return
	}
	middle := l.run(block, (low.rung+high.rung)/2)
	l.between(block, low, middle)
	l.between(block, middle, high)
}

// noNewPeak reports whether every rung between two passes already has a burst on or above the straight line
// that joins the passes' peaks. By convexity the block then raises none of them.
func (l *ladder) noNewPeak(low, high pass) bool {
	lowRate := rates[low.rung]
	highRate := rates[high.rung]
	lowPeak := low.worst.excess(lowRate)
	slope := (high.worst.excess(highRate) - lowPeak) / float64(highRate-lowRate)
	for i := low.rung + 1; i < high.rung; i++ {
		if lowPeak+slope*float64(rates[i]-lowRate) > l.rungs[i].burst {
			return false
		}
	}
	return true
}

// points lists the rungs from the last whose rate is at most from, until the burst stops falling.
func (l *ladder) points(from int64) (points []Point) {
	whole := func(r rung) int64 { return int64(math.Ceil(r.burst - roundoff)) }
	least := whole(l.rungs[len(l.rungs)-1])
	above, _ := slices.BinarySearch(rates, from+1)
	for i := max(0, above-1); i < len(rates); i++ {
		points = append(points, Point{rates[i], whole(l.rungs[i])})
		if whole(l.rungs[i]) <= least {
			break
		}
	}
	return points
}

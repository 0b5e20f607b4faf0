// Package envelope finds the token buckets that a stream of frames fits: for each rate of a fine ladder, the
// least burst such that no span of time t holds more than burst + rate × t. It reads the stream once, in
// constant memory.
//
// The package has no clock and no I/O. An [Envelope] must not be used by two goroutines at once.
package envelope

import "time"

const (
	// blockFrames is how many frames are gathered before the ladder is brought up to date.
	blockFrames = 4096
	// reorderFrames is how many later frames may overtake a frame that is still put back in its place.
	reorderFrames = 64
	// clockStep is how far a timestamp must go back to count as a step of the clock.
	clockStep = time.Second
)

// frame is one arrival. Its time counts from the first frame that was added.
type frame struct {
	at    time.Duration
	bytes int64
}

// Envelope gathers a stream's frames. The zero value is ready to use.
type Envelope struct {
	// origin is subtracted from every timestamp.
	origin time.Duration
	// pending holds the frames that the ladder has not seen yet, in order of time.
	pending []frame
	ladder  ladder
	// counts has the fields that Add keeps up to date.
	counts Summary
}

// Add records a frame. Its time may count from any fixed origin.
//
// A frame that up to 64 others have overtaken is put back in its place. One that is further out of order
// counts as arriving with the oldest of those 64. If time goes back by more than a second, the clock is taken
// to have been set, and the stream continues from the latest frame. [Summary.Misplaced] counts both cases.
func (e *Envelope) Add(at time.Duration, frameBytes int) {
	size := int64(frameBytes)
	if e.counts.Packets == 0 {
		e.origin = at
		e.pending = make([]frame, 0, blockFrames+reorderFrames+1)
		e.counts.Smallest = size
	}
	e.counts.Packets++
	e.counts.Bytes += size
	e.counts.Largest = max(e.counts.Largest, size)
	e.counts.Smallest = min(e.counts.Smallest, size)

	e.pending = append(e.pending, frame{at - e.origin, size})
	if n := len(e.pending); n > 1 && e.pending[n-1].at < e.pending[n-2].at {
		e.reorder()
	}
	if len(e.pending) == cap(e.pending) {
		e.ladder.advance(e.pending[:blockFrames])
		e.pending = append(e.pending[:0], e.pending[blockFrames:]...)
	}
}

// reorder moves the last pending frame, which is earlier than the one before it, to its place.
func (e *Envelope) reorder() {
	place := len(e.pending) - 1
	late := e.pending[place]
	if back := e.pending[place-1].at - late.at; back > clockStep {
		e.origin -= back
		e.pending[place].at += back
		e.counts.Misplaced++
		return
	}
	limit := max(0, place-reorderFrames)
	for place > limit && e.pending[place-1].at > late.at {
		e.pending[place] = e.pending[place-1]
		place--
	}
	if place > 0 && e.pending[place-1].at > late.at {
		late.at = e.pending[place-1].at
		e.counts.Misplaced++
	}
	e.pending[place] = late
}

// Summary describes the frames so far. More may be added afterwards.
func (e *Envelope) Summary() Summary {
	summary := e.counts
	if summary.Packets == 0 {
		return summary
	}
	final := e.ladder.clone()
	final.advance(e.pending)
	summary.Span = e.pending[len(e.pending)-1].at - final.first
	if summary.Span > 0 {
		summary.MeanRate = int64(min(float64(summary.Bytes)*8/summary.Span.Seconds(), maxMeanRate))
	}
	summary.Points = final.points(summary.MeanRate / 2)
	return summary
}

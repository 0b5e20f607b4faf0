package canary

import (
	"slices"
	"time"
)

// Frame says when a timed frame entered the switch and left it. Left is zero if the frame was lost.
type Frame struct{ Entered, Left time.Time }

// Record holds the timed frames of one watch, in the order of their sending.
type Record struct {
	Frames []Frame
	// RealTime says that the sender had real-time priority. Without it, a pause may be the sender's alone.
	RealTime bool
}

func (r *Record) frame(number uint32) *Frame {
	for len(r.Frames) <= int(number) {
		r.Frames = append(r.Frames, Frame{})
	}
	return &r.Frames[number]
}

// complete reports whether the latest frames have all left. A first packet can be overtaken, so the last alone says too little.
func (r *Record) complete() bool {
	latest := r.Frames[max(0, len(r.Frames)-firstEvery):]
	return !slices.ContainsFunc(latest, func(f Frame) bool { return f.Left.IsZero() })
}

// Summary describes the frames of a record.
type Summary struct {
	// Frames were forwarded, Firsts of them as a flow's first packet. Lost were not.
	Frames, Firsts, Lost int
	// These are times from entering the switch to leaving it.
	Median, Worst, WorstFirst time.Duration
	// Pause is the longest time by which the sender was late.
	Pause time.Duration
	// Silence is the longest time from one frame's entering until the next had left. A frame that entered at any
	// moment between the two would have taken no longer.
	Silence time.Duration
}

// Summary summarises the record.
func (r Record) Summary() Summary {
	var s Summary
	var delays []time.Duration
	var previous time.Time
	for number, frame := range r.Frames {
		if frame.Entered.IsZero() || frame.Left.IsZero() {
			s.Lost++
			continue
		}
		delay := frame.Left.Sub(frame.Entered)
		delays = append(delays, delay)
		if isFirst(uint32(number)) {
			s.Firsts++
			s.WorstFirst = max(s.WorstFirst, delay)
		}
		if !previous.IsZero() {
			s.Pause = max(s.Pause, frame.Entered.Sub(previous)-Interval)
			s.Silence = max(s.Silence, frame.Left.Sub(previous))
		}
		previous = frame.Entered
	}
	s.Frames = len(delays)
	if s.Frames > 0 {
		slices.Sort(delays)
		s.Median = delays[s.Frames/2]
		s.Worst = delays[s.Frames-1]
		s.Silence = max(s.Silence, s.Worst)
	}
	return s
}

// Stall is a time in which the switch may have forwarded nothing.
type Stall struct {
	From, To time.Time
	// Machine says that the sender stood still for most of it too. Otherwise it was the switch process alone.
	Machine bool
}

// Length returns how long the stall lasted. It errs upwards by about [Interval].
func (s Stall) Length() time.Duration { return s.To.Sub(s.From) }

// Stalls lists the stalls that were longer than a limit, in order.
func (r Record) Stalls(limit time.Duration) []Stall {
	var stalls []Stall
	var previous time.Time
	for _, frame := range r.Frames {
		if frame.Entered.IsZero() || frame.Left.IsZero() {
			continue
		}
		stall := Stall{From: previous, To: frame.Left}
		previous = frame.Entered
		if stall.From.IsZero() || stall.Length() <= limit {
			continue
		}
		stall.Machine = frame.Entered.Sub(stall.From) > stall.Length()/2
		// All the frames that waited in one stall are late, and they describe it once.
		last := len(stalls) - 1
		if last < 0 || !stall.From.Before(stalls[last].To) {
			stalls = append(stalls, stall)
		} else if stall.To.After(stalls[last].To) {
			stalls[last].To = stall.To
		}
	}
	return stalls
}

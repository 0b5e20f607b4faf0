package testenv

import (
	"slices"
	"time"
)

// Trace is where and when a stream's packets were seen.
type Trace struct {
	Stream
	// Times holds, for each node that saw any, when each packet arrived there,
	// or zero. For the source it holds when each was sent.
	Times map[string][]time.Time
	// Duplicates counts the second copies that reached any node.
	Duplicates int
}

// Summary describes a set of one-way times.
type Summary struct {
	// Count is how many packets were timed, and Lost how many never got there.
	Count, Lost      int
	Min, Median, Max time.Duration
}

// Sent returns how many packets the source sent.
func (t Trace) Sent() int { return len(t.Times[t.Source]) }

// Between times the packets from reaching one node to reaching another.
func (t Trace) Between(from, to string) Summary {
	var delays []time.Duration
	lost := 0
	for i, start := range t.Times[from] {
		switch arrivals := t.Times[to]; {
		case start.IsZero():
		case arrivals == nil || arrivals[i].IsZero():
			lost++
		default:
			delays = append(delays, arrivals[i].Sub(start))
		}
	}
	return summarise(delays, lost)
}

// Skew times each packet from its first receiver to its last. A packet that
// some receiver missed counts as lost, and is timed among the others.
func (t Trace) Skew() Summary {
	var skews []time.Duration
	lost := 0
	for i := range t.Sent() {
		var arrivals []time.Time
		for _, receiver := range t.Receivers {
			if times := t.Times[receiver]; times != nil && !times[i].IsZero() {
				arrivals = append(arrivals, times[i])
			}
		}
		if len(arrivals) < len(t.Receivers) {
			lost++
		}
		if len(arrivals) > 0 {
			skews = append(skews, slices.MaxFunc(arrivals, time.Time.Compare).Sub(slices.MinFunc(arrivals, time.Time.Compare)))
		}
	}
	return summarise(skews, lost)
}

func summarise(times []time.Duration, lost int) Summary {
	if len(times) == 0 {
		return Summary{Lost: lost}
	}
	slices.Sort(times)
	return Summary{Count: len(times), Lost: lost, Min: times[0], Median: times[len(times)/2], Max: times[len(times)-1]}
}

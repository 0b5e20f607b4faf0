package lab

import (
	"slices"
	"time"

	"github.com/modacast/modacast/testenv"
)

// Miss is a packet that was lost, or that broke a bound.
type Miss struct {
	// Packet is its number in the stream, from zero.
	Packet int
	Lost   bool
	// Excess is the most by which it broke a bound.
	Excess time.Duration
	// Sent and Until span its flight. That ends with its last late arrival, or for a lost packet when it was due.
	Sent, Until time.Time
}

// Misses lists the packets behind the losses and delays that [Session.Breaches] reports.
func (s Session) Misses(links []Promise, trace testenv.Trace) []Miss {
	promises := slices.Clone(links)
	for _, link := range links {
		if link.Deadline > 0 {
			promises = append(promises, Promise{From: s.Source, To: link.To, Bound: link.Deadline})
		}
	}
	for _, receiver := range s.Receivers {
		promises = append(promises, Promise{From: s.Source, To: receiver, Bound: s.MaxDelay})
	}
	var misses []Miss
	for packet, sent := range trace.Times[s.Source] {
		miss := Miss{Packet: packet, Sent: sent}
		for _, promise := range promises {
			from := arrival(trace, promise.From, packet)
			to := arrival(trace, promise.To, packet)
			miss.Lost = miss.Lost || to.IsZero()
			miss.check(from, to, promise.Bound)
		}
		if s.MaxSkew > 0 {
			for _, first := range s.Receivers {
				for _, last := range s.Receivers {
					miss.check(arrival(trace, first, packet), arrival(trace, last, packet), s.MaxSkew)
				}
			}
		}
		if due := sent.Add(s.MaxDelay); miss.Lost && due.After(miss.Until) {
			miss.Until = due
		}
		if miss.Lost || miss.Excess > 0 {
			misses = append(misses, miss)
		}
	}
	return misses
}

// check compares the time between two of the packet's arrivals with a bound.
func (m *Miss) check(from, to time.Time, bound time.Duration) {
	if from.IsZero() || to.IsZero() || to.Sub(from) <= bound {
		return
	}
	m.Excess = max(m.Excess, to.Sub(from)-bound)
	if to.After(m.Until) {
		m.Until = to
	}
}

func arrival(trace testenv.Trace, node string, packet int) time.Time {
	if times := trace.Times[node]; times != nil {
		return times[packet]
	}
	return time.Time{}
}

package qos

import (
	"time"

	"github.com/modacast/modacast/topology"
)

// DefaultAllowance covers the scheduling noise of a software switch on a busy,
// ordinary Linux machine.
const DefaultAllowance = 5 * time.Millisecond

// Traffic is a token bucket. In any span of time t, it allows at most Burst + Rate*t of whole Ethernet
// frames.
type Traffic struct {
	Rate  topology.Rate
	Burst topology.Size
}

// Jittered returns the token bucket that bounds the traffic after its frames have been delayed by amounts
// that differ by at most spread.
func (t Traffic) Jittered(spread time.Duration) Traffic {
	t.Burst += t.Rate.Over(spread)
	return t
}

// ProbeInterval is the least time between probes on one path of a session's tree.
const ProbeInterval = time.Second

// WithProbes returns a token bucket that covers both the traffic and the probes that monitor its queues.
func (t Traffic) WithProbes() Traffic {
	return Traffic{Rate: t.Rate + roundUp(topology.ProbeSize.Per(ProbeInterval), topology.Kbit), Burst: t.Burst + topology.ProbeSize}
}

// Egress describes what a port's queues can guarantee.
type Egress struct {
	// Rate is the link's rate. Reservable is the part of it that sessions may reserve.
	Rate, Reservable topology.Rate
	MaxQueues        int
	MaxFrame         topology.Size
	// MaxDepth, unless zero, is the most that a queue can hold. Such a queue does not hold the frames that are
	// in flight on its link, whereas a queue that emulates the link's delay does.
	MaxDepth topology.Size
	// Intake, unless zero, is the size of the receive buffer of a switch on the link. Frames wait in that
	// buffer until the switch has time to read them.
	Intake topology.Size
	// Blocking is how long a frame that is due can wait for other queues' frames.
	Blocking time.Duration
	// Jitter is the largest difference between two of the link's own delays.
	Jitter time.Duration
	// Classes, unless nil, are the port's fixed queues. Sessions share them, and get no queues of their own.
	// Reservable must then be less than their service rate less their other rate.
	Classes *Classes
}

// Free returns the whole kbit/s that are left to reserve.
func (e Egress) Free(reserved topology.Rate) topology.Rate {
	return max(0, e.Reservable-reserved) / topology.Kbit * topology.Kbit
}

// Hop is the link model, for one session on one link. Given a queue with a
// guaranteed rate R that is no less than the traffic's,
//
//	delay <= floor + allowance + blocking + burst / R
//
// In a class of a port with fixed queues, the class's limit takes the place of burst / R.
type Hop struct {
	Delay     topology.Delay
	Egress    Egress
	Allowance time.Duration
	// Traffic is the session's as it reaches the link.
	Traffic Traffic
	// Class counts the port's classes from 1, and Limit is that class's. Both are zero if the session has its own queue.
	Class int
	Limit time.Duration
}

// Earliest returns the least time that a frame can take.
func (h Hop) Earliest() time.Duration { return max(0, h.Delay.Least-h.Egress.Jitter) }

// Fixed returns the part of the delay that no reservation changes.
func (h Hop) Fixed() time.Duration {
	return h.Delay.Most + h.Egress.Jitter + h.Allowance + h.Egress.Blocking
}

// Budget returns the delay that a reserved rate guarantees.
func (h Hop) Budget(reserved topology.Rate) time.Duration {
	if h.Class > 0 {
		return h.Fixed() + h.Limit
	}
	return h.Fixed() + reserved.TimeFor(h.Traffic.Burst)
}

// RateFor returns the least rate, in whole kbit/s, that guarantees a budget.
// The budget must be more than [Hop.Fixed].
func (h Hop) RateFor(budget time.Duration) topology.Rate {
	return roundUp(max(h.Traffic.Rate, h.Traffic.Burst.Per(budget-h.Fixed())), topology.Kbit)
}

// Depth returns the size that the session's queue needs under a budget.
func (h Hop) Depth(budget time.Duration) topology.Size {
	if h.Egress.MaxDepth > 0 {
		return h.Onward().Burst
	}
	return h.Traffic.Jittered(budget).Burst
}

// IntakeFrame is the frame size in which the receive buffer, [Egress.Intake], is accounted.
const IntakeFrame topology.Size = 500

// Unread returns the backlog that the traffic can build up in the receive buffer of the switch at the
// link's far end. It returns zero if the link is too slow to fill that buffer with any traffic.
func (h Hop) Unread() topology.Size {
	if h.Egress.Intake == 0 || h.Egress.Rate.Over(h.Allowance) <= h.Egress.Intake {
		return 0
	}
	return roundUp(h.Onward().Burst, IntakeFrame)
}

// Onward returns the traffic as it leaves the link. Being served at its reserved rate only spreads a
// session's frames out, so the burst grows by the same amount under any budget. The cost of each link can
// therefore be computed independently of the other links. In a class, frames can also bunch up behind
// other sessions' frames, for as long as the class's limit.
func (h Hop) Onward() Traffic {
	return h.Traffic.Jittered(h.Egress.Jitter + h.Allowance + h.Egress.Blocking + h.Limit)
}

// Queued returns the traffic as it enters a class, after the switch's noise has bunched it up.
func (h Hop) Queued() Traffic { return h.Traffic.Jittered(h.Allowance + h.Egress.Blocking) }

func roundUp[T ~int64](value, unit T) T { return (value + unit - 1) / unit * unit }

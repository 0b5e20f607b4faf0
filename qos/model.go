// Package qos turns delay budgets into what a network can enforce: reserved
// rates, a ledger of them, and a session's meter, groups, flows and queues.
package qos

import (
	"time"

	"github.com/modacast/modacast/topology"
)

// DefaultAllowance covers the scheduling noise of a software switch on a busy,
// ordinary Linux machine.
const DefaultAllowance = 5 * time.Millisecond

// Traffic is a token bucket: in any span of time t, at most Burst + Rate*t of
// whole Ethernet frames.
type Traffic struct {
	Rate  topology.Rate
	Burst topology.Size
}

// Jittered returns the bucket that the traffic fits after its frames have been
// held up by different times, at most spread apart.
func (t Traffic) Jittered(spread time.Duration) Traffic {
	t.Burst += t.Rate.Over(spread)
	return t
}

// ProbeInterval is the least time between probes on one path of a session's tree.
const ProbeInterval = time.Second

// WithProbes returns the bucket that also fits the probes that watch its queues.
func (t Traffic) WithProbes() Traffic {
	return Traffic{Rate: t.Rate + roundUp(topology.ProbeSize.Per(ProbeInterval), topology.Kbit), Burst: t.Burst + topology.ProbeSize}
}

// Egress is what a port's queues can promise.
type Egress struct {
	// Rate is the link's rate, and Reservable how much of it sessions may book.
	Rate, Reservable topology.Rate
	MaxQueues        int
	MaxFrame         topology.Size
	// MaxDepth, unless zero, is the most that a queue can hold. Such a queue does not
	// hold the frames that are on its link, as one that emulates the link's delay does.
	MaxDepth topology.Size
	// Intake, unless zero, is what a switch on the link can keep until it has time to read it.
	Intake topology.Size
	// Blocking is how long a frame that is due can wait for other queues' frames.
	Blocking time.Duration
	// Jitter is how far apart the link's own delays can be.
	Jitter time.Duration
}

// Free returns the whole kbit/s that are left to reserve.
func (e Egress) Free(reserved topology.Rate) topology.Rate {
	return max(0, e.Reservable-reserved) / topology.Kbit * topology.Kbit
}

// Hop is the link model, for one session on one link. Given a queue with a
// guaranteed rate R that is no less than the traffic's,
//
//	delay <= floor + allowance + blocking + burst / R
type Hop struct {
	Delay     topology.Delay
	Egress    Egress
	Allowance time.Duration
	// Traffic is the session's as it reaches the link.
	Traffic Traffic
}

// Earliest returns the least time that a frame can take.
func (h Hop) Earliest() time.Duration { return max(0, h.Delay.Least-h.Egress.Jitter) }

// Fixed returns the part of the delay that no reservation changes.
func (h Hop) Fixed() time.Duration {
	return h.Delay.Most + h.Egress.Jitter + h.Allowance + h.Egress.Blocking
}

// Budget returns the delay that a reserved rate guarantees.
func (h Hop) Budget(reserved topology.Rate) time.Duration {
	return h.Fixed() + reserved.TimeFor(h.Traffic.Burst)
}

// RateFor returns the least rate, in whole kbit/s, that guarantees a budget.
// The budget must be more than [Hop.Fixed].
func (h Hop) RateFor(budget time.Duration) topology.Rate {
	return roundUp(max(h.Traffic.Rate, h.Traffic.Burst.Per(budget-h.Fixed())), topology.Kbit)
}

// Depth returns the most that the session's queue must hold under a budget.
func (h Hop) Depth(budget time.Duration) topology.Size {
	if h.Egress.MaxDepth > 0 {
		return h.Onward().Burst
	}
	return h.Traffic.Jittered(budget).Burst
}

// IntakeFrame is the size of frame by which [Egress.Intake] is counted.
const IntakeFrame topology.Size = 500

// Unread returns how much of the traffic can be waiting for the switch at the link's end. It is
// zero if the link is too slow to fill that switch's intake, whatever it carries.
func (h Hop) Unread() topology.Size {
	if h.Egress.Intake == 0 || h.Egress.Rate.Over(h.Allowance) <= h.Egress.Intake {
		return 0
	}
	return roundUp(h.Onward().Burst, IntakeFrame)
}

// Onward returns the traffic as it leaves the link. Waiting for its own rate
// only spreads a session out, so the burst grows by the same amount whatever
// the budget is. That is what lets each link be priced on its own.
func (h Hop) Onward() Traffic {
	return h.Traffic.Jittered(h.Egress.Jitter + h.Allowance + h.Egress.Blocking)
}

func roundUp[T ~int64](value, unit T) T { return (value + unit - 1) / unit * unit }

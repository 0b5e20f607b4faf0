package controller

import (
	"iter"
	"slices"
	"time"

	"github.com/modacast/modacast/topology"
)

// This file works out a tree's bounds from its reserved rates, in whole microseconds.
//
// A run is a series of links on which a burst waits only once. Along a run,
//
//	delay <= the sum of the fixed delays + burst / the least reserved rate
//
// Under Additive, each link is a run by itself, and so is a link with fixed queues under either rule.
// docs/guarantee.md has the proof.

// markRuns records for each link whether it continues a run, and which burst that run must serve.
//
// An agent stamps a held packet after the source's link, and releases whole bursts onto the last link. So a held
// session's path has three runs.
func markRuns(links []Link, rule BudgetRule, held bool) {
	for i := range links {
		link := &links[i]
		link.joinsRun = false
		link.runBurst = link.Hop.Traffic.Burst
		switch {
		case rule != BurstOnce, link.inClass(), links[link.parent].inClass():
		case held && (link.parent == 0 || len(link.Hosts) > 0):
		case i == 0:
			// A burst that the source's link spreads out can still meet a probe later in the run.
			link.runBurst = link.Hop.Traffic.WithProbes().Burst
		case link.parent == 0:
			link.joinsRun = true
		default:
			link.joinsRun = true
			link.runBurst = links[link.parent].runBurst
		}
	}
}

// setRate gives a link a reservation, and the budget that follows from it.
func (l *Link) setRate(rate topology.Rate) {
	l.Reserved = rate
	l.Budget = ceilMicro(l.Hop.Budget(rate))
}

// setClass puts a link in the class with the given index, where it reserves only the session's own rate.
func (l *Link) setClass(index int) {
	l.Hop.Class = index + 1
	l.Hop.Limit = l.Hop.Egress.Classes.List[index].Limit
	l.setRate(l.Hop.Traffic.Rate)
}

// fixed is the part of the link's delay that no reservation changes.
func (l *Link) fixed() time.Duration { return ceilMicro(l.Hop.Fixed()) }

func (l *Link) earliest() time.Duration { return l.Hop.Earliest().Truncate(time.Microsecond) }

// waitFor returns how long a burst can wait for the link's guaranteed rate, or in its class.
func (l *Link) waitFor(burst topology.Size) time.Duration {
	if l.inClass() {
		return l.Budget - l.fixed()
	}
	rate := l.Reserved
	if rate == 0 {
		// The source's link has no reservation, since the source can use its whole rate.
		rate = l.Hop.Egress.Rate
	}
	return ceilMicro(l.Hop.Fixed()+rate.TimeFor(burst)) - l.fixed()
}

// wait returns how long the burst of the link's run can wait on it.
func (l *Link) wait() time.Duration { return l.waitFor(l.runBurst) }

// arrivals returns when a packet can reach the end of each link, if no agent holds it.
func arrivals(links []Link) []Window {
	windows := make([]Window, len(links))
	// waited is the longest wait so far in each link's run.
	waited := make([]time.Duration, len(links))
	for i := range links {
		link := &links[i]
		var paid time.Duration
		if i > 0 {
			windows[i] = windows[link.parent]
		}
		if link.joinsRun {
			paid = waited[link.parent]
		}
		waited[i] = max(paid, link.wait())
		windows[i].Earliest += link.earliest()
		windows[i].Latest += link.fixed() + waited[i] - paid
	}
	return windows
}

// setDeadlines gives each link its deadline, from the links' arrivals. For a held session, each link's Held must already be set.
func setDeadlines(links []Link, windows []Window, held bool) {
	links[0].Deadline = links[0].Budget
	// stamping is the time that a packet can spend with the first agent.
	var stamping time.Duration
	for i, window := range windows[1:] {
		link := &links[i+1]
		if held && len(link.Hosts) > 0 {
			link.Deadline = links[0].Budget + link.Held + link.Budget
			continue
		}
		if held && link.parent == 0 {
			stamping = link.Held
		}
		link.Deadline = window.Latest + stamping
	}
}

// never stands for the arrival at a receiver that does not exist.
const never = 1000 * maxBound

// siblingDelays returns, for each link, the earliest time in which a packet can get from the link's start to a
// receiver on another branch. The value is never if the tree does not fork there.
func siblingDelays(links []Link) []time.Duration {
	// nearest and second are the two soonest arrivals below each link, by different branches.
	nearest := slices.Repeat([]time.Duration{never}, len(links))
	second := slices.Clone(nearest)
	for i := len(links) - 1; i > 0; i-- {
		if len(links[i].Hosts) > 0 {
			nearest[i] = 0
		}
		parent := links[i].parent
		soonest := links[i].earliest() + nearest[i]
		second[parent] = min(second[parent], max(nearest[parent], soonest))
		nearest[parent] = min(nearest[parent], soonest)
	}
	sibling := make([]time.Duration, len(links))
	for i := 1; i < len(links); i++ {
		parent := links[i].parent
		sibling[i] = nearest[parent]
		if sibling[i] == links[i].earliest()+nearest[i] {
			sibling[i] = second[parent]
		}
	}
	return sibling
}

// receiverPaths yields the path to each port that has receivers, as link indexes from the last link back to the
// first one that leaves a switch. The slice is reused.
func receiverPaths(links []Link) iter.Seq[[]int] {
	return func(yield func([]int) bool) {
		var path []int
		for last := 1; last < len(links); last++ {
			if len(links[last].Hosts) == 0 {
				continue
			}
			path = path[:0]
			for i := last; i != 0; i = links[i].parent {
				path = append(path, i)
			}
			if !yield(path) {
				return
			}
		}
	}
}

// worstDelay returns the parts of the longest delay to any receiver, if no agent holds the packet.
//
// With budgets of least cost, many receivers come within 1% of that delay. The breakdown is for the one among them
// with the most fixed delay, which shows best where the time goes.
func worstDelay(links []Link) Breakdown {
	windows := arrivals(links)
	worst := Breakdown{}
	worst.addFixed(&links[0])
	uplink := worst
	delay := windows[0].Latest
	for _, window := range windows {
		delay = max(delay, window.Latest)
	}
	for path := range receiverPaths(links) {
		if windows[path[0]].Latest < delay-delay/100 {
			continue
		}
		parts := uplink
		parts.Receiver = links[path[0]].Hosts[0]
		for _, i := range path {
			parts.addFixed(&links[i])
		}
		if parts.Total() >= worst.Total() {
			worst = parts
		}
	}
	worst.Burst = delay - worst.Total()
	return worst
}

// worstSkew returns the parts of the greatest skew between two receivers of a tree that is not held.
//
// A burst can pass the shared links by borrowing idle capacity, and then wait on one
// branch only. So from each fork the whole burst counts again, at the size that it has there.
func worstSkew(links []Link) (worst Breakdown) {
	consider := func(parts Breakdown) {
		if parts.Total() > worst.Total() {
			worst = parts
		}
	}
	sibling := siblingDelays(links)
	for path := range receiverPaths(links) {
		last := &links[path[0]]
		parts := Breakdown{Receiver: last.Hosts[0]}
		consider(Breakdown{Receiver: parts.Receiver, Distance: last.ownSkew()})
		// The path is followed backwards. slowest is the slowest link so far of the present run, and later is the wait in the runs after it.
		var slowest *Link
		var later time.Duration
		for _, i := range path {
			link := &links[i]
			parts.addFixed(link)
			if slowest == nil || link.Reserved < slowest.Reserved {
				slowest = link
			}
			if !link.inClass() {
				parts.Burst = later + slowest.waitFor(link.Hop.Traffic.Burst)
			}
			if !link.joinsRun {
				slowest = nil
				later = parts.Burst
			}
			if sibling[i] != never {
				fromFork := parts
				fromFork.Distance -= sibling[i]
				consider(fromFork)
			}
		}
	}
	return worst
}

// ratesForSkew returns the least rate for each link that meets a skew bound. The tree must be a single run.
func ratesForSkew(links []Link, bound time.Duration) []topology.Rate {
	rates := make([]topology.Rate, len(links))
	sibling := siblingDelays(links)
	for path := range receiverPaths(links) {
		var fixed time.Duration
		for _, i := range path {
			fixed += links[i].fixed()
		}
		var rate topology.Rate
		for _, i := range slices.Backward(path) {
			if sibling[i] != never {
				wait := max(bound+sibling[i]-fixed, time.Microsecond)
				rate = max(rate, links[i].Hop.Traffic.Burst.Per(wait))
			}
			rates[i] = max(rates[i], rate)
			fixed -= links[i].fixed()
		}
	}
	return rates
}

// setBounds works out the delay and skew that a tree which is not held can have.
func (s *Session) setBounds() {
	s.Delay = worstDelay(s.Links).Total()
	s.Skew = worstSkew(s.Links).Total()
}

func ceilMicro(d time.Duration) time.Duration {
	return (d + time.Microsecond - 1).Truncate(time.Microsecond)
}

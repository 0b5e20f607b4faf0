package qos

import (
	"slices"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// Ledger records what is booked on each link. The zero value is empty.
type Ledger struct {
	accounts       map[topology.PortID]*account
	meters, groups map[openflow.DatapathID]int
}

type account struct {
	out, in topology.Rate
	queues  []QueueID
}

// Reserved returns the rate that is reserved out of a port.
func (l *Ledger) Reserved(port topology.PortID) topology.Rate { return l.peek(port).out }

// Entering returns the rate of the sessions that enter the network at a port.
func (l *Ledger) Entering(port topology.PortID) topology.Rate { return l.peek(port).in }

// Free returns the whole kbit/s that can still be reserved out of a port.
func (l *Ledger) Free(port topology.PortID, egress Egress) topology.Rate {
	return max(0, egress.Reservable-l.Reserved(port)) / topology.Kbit * topology.Kbit
}

// QueuesInUse returns how many of a port's queues are booked.
func (l *Ledger) QueuesInUse(port topology.PortID) int { return len(l.peek(port).queues) }

// MetersInUse returns how many of a switch's meters are booked.
func (l *Ledger) MetersInUse(sw openflow.DatapathID) int { return l.meters[sw] }

// GroupsInUse returns how many of a switch's groups are booked.
func (l *Ledger) GroupsInUse(sw openflow.DatapathID) int { return l.groups[sw] }

func (l *Ledger) countRules(plan *Plan, by int) {
	if l.meters == nil {
		l.meters, l.groups = map[openflow.DatapathID]int{}, map[openflow.DatapathID]int{}
	}
	l.meters[plan.Ingress.Switch] += by
	for _, sw := range plan.Switches() {
		l.groups[sw] += by
	}
}

// NextQueue returns a port's lowest free queue.
func (l *Ledger) NextQueue(port topology.PortID) QueueID {
	next := QueueID(1)
	for _, id := range l.peek(port).queues {
		if id == next {
			next++
		}
	}
	return next
}

// Book records a plan, which the caller has found to fit.
func (l *Ledger) Book(plan *Plan) {
	l.countRules(plan, 1)
	l.update(plan.Ingress, func(a *account) { a.in += plan.Meter.Rate })
	for _, branch := range plan.Branches {
		l.update(branch.From, func(a *account) {
			a.out += branch.Queue.Rate
			at, _ := slices.BinarySearch(a.queues, branch.Queue.ID)
			a.queues = slices.Insert(a.queues, at, branch.Queue.ID)
		})
	}
}

// Release undoes [Ledger.Book].
func (l *Ledger) Release(plan *Plan) {
	l.countRules(plan, -1)
	l.update(plan.Ingress, func(a *account) { a.in -= plan.Meter.Rate })
	for _, branch := range plan.Branches {
		l.update(branch.From, func(a *account) {
			a.out -= branch.Queue.Rate
			a.queues = slices.DeleteFunc(a.queues, func(id QueueID) bool { return id == branch.Queue.ID })
		})
	}
}

func (l *Ledger) peek(port topology.PortID) account {
	if a := l.accounts[port]; a != nil {
		return *a
	}
	return account{}
}

func (l *Ledger) update(port topology.PortID, change func(*account)) {
	if l.accounts == nil {
		l.accounts = map[topology.PortID]*account{}
	}
	a := l.peek(port)
	change(&a)
	if a.in == 0 && len(a.queues) == 0 {
		delete(l.accounts, port)
	} else {
		l.accounts[port] = &a
	}
}

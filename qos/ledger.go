package qos

import (
	"iter"
	"maps"
	"slices"
	"sort"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// Booking is all that one session holds.
type Booking struct {
	Queues map[topology.PortID]Queue
	// Entering is its rate on a source's link. Each takes a meter too.
	Entering map[topology.PortID]topology.Rate
	// Unread is what it can have waiting in a port's intake.
	Unread  map[topology.PortID]topology.Size
	Groups  map[openflow.DatapathID]int
	Holding map[openflow.DatapathID]Load
}

// Ledger records what is booked on each link. The zero value is empty.
type Ledger struct {
	accounts       map[topology.PortID]*account
	meters, groups map[openflow.DatapathID]int
	holding        map[openflow.DatapathID]Load
	queues         int
}

type account struct {
	out, in topology.Rate
	unread  topology.Size
	queues  []QueueID
}

// Ports lists those that have anything booked, in no order.
func (l *Ledger) Ports() iter.Seq[topology.PortID] { return maps.Keys(l.accounts) }

// Reserved returns the rate that is reserved out of a port.
func (l *Ledger) Reserved(port topology.PortID) topology.Rate { return l.peek(port).out }

// Entering returns the rate of the sessions that enter the network at a port.
func (l *Ledger) Entering(port topology.PortID) topology.Rate { return l.peek(port).in }

// Unread returns what is booked of a port's intake.
func (l *Ledger) Unread(port topology.PortID) topology.Size { return l.peek(port).unread }

// Free returns the whole kbit/s that can still be reserved out of a port.
func (l *Ledger) Free(port topology.PortID, egress Egress) topology.Rate {
	return egress.Free(l.Reserved(port))
}

// QueuesInUse returns how many of a port's queues are booked.
func (l *Ledger) QueuesInUse(port topology.PortID) int { return len(l.peek(port).queues) }

// Use returns both [Ledger.Reserved] and [Ledger.QueuesInUse], in the time of one.
func (l *Ledger) Use(port topology.PortID) (reserved topology.Rate, queues int) {
	a := l.peek(port)
	return a.out, len(a.queues)
}

// MetersInUse returns how many of a switch's meters are booked.
func (l *Ledger) MetersInUse(sw openflow.DatapathID) int { return l.meters[sw] }

// GroupsInUse returns how many of a switch's groups are booked.
func (l *Ledger) GroupsInUse(sw openflow.DatapathID) int { return l.groups[sw] }

// Holding returns what is booked of a switch's agent.
func (l *Ledger) Holding(sw openflow.DatapathID) Load { return l.holding[sw] }

// Queues returns how many queues are booked in all.
func (l *Ledger) Queues() int { return l.queues }

// HasQueue reports whether a port's queue is booked.
func (l *Ledger) HasQueue(port topology.PortID, id QueueID) bool {
	_, booked := slices.BinarySearch(l.peek(port).queues, id)
	return booked
}

// NextQueue returns a port's lowest free queue.
func (l *Ledger) NextQueue(port topology.PortID) QueueID {
	booked := l.peek(port).queues
	return QueueID(sort.Search(len(booked), func(i int) bool { return booked[i] > QueueID(i+1) }) + 1)
}

// Book records a booking, which the caller has found to fit.
func (l *Ledger) Book(b Booking) {
	l.count(b, 1)
	for port, queue := range b.Queues {
		l.update(port, func(a *account) {
			a.out += queue.Rate
			at, _ := slices.BinarySearch(a.queues, queue.ID)
			a.queues = slices.Insert(a.queues, at, queue.ID)
		})
	}
}

// Release undoes [Ledger.Book].
func (l *Ledger) Release(b Booking) {
	l.count(b, -1)
	for port, queue := range b.Queues {
		l.update(port, func(a *account) {
			a.out -= queue.Rate
			at, _ := slices.BinarySearch(a.queues, queue.ID)
			a.queues = slices.Delete(a.queues, at, at+1)
		})
	}
}

func (l *Ledger) count(b Booking, by int) {
	if l.accounts == nil {
		l.accounts, l.meters, l.groups = map[topology.PortID]*account{}, map[openflow.DatapathID]int{}, map[openflow.DatapathID]int{}
		l.holding = map[openflow.DatapathID]Load{}
	}
	l.queues += by * len(b.Queues)
	for sw, load := range b.Holding {
		l.holding[sw] = Load{l.holding[sw].Buffer + topology.Size(by)*load.Buffer, l.holding[sw].FramesPerSecond + by*load.FramesPerSecond}
	}
	for port, rate := range b.Entering {
		l.meters[port.Switch] += by
		l.update(port, func(a *account) { a.in += topology.Rate(by) * rate })
	}
	for port, size := range b.Unread {
		l.update(port, func(a *account) { a.unread += topology.Size(by) * size })
	}
	for sw, groups := range b.Groups {
		l.groups[sw] += by * groups
	}
}

func (l *Ledger) peek(port topology.PortID) account {
	if a := l.accounts[port]; a != nil {
		return *a
	}
	return account{}
}

func (l *Ledger) update(port topology.PortID, change func(*account)) {
	a := l.accounts[port]
	if a == nil {
		a = &account{}
		l.accounts[port] = a
	}
	if change(a); a.in == 0 && a.unread == 0 && len(a.queues) == 0 {
		delete(l.accounts, port)
	}
}

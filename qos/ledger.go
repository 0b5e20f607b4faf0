package qos

import (
	"iter"
	"maps"
	"slices"
	"sort"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// Booking is the set of resources that one session has reserved.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
type Booking struct {
	Queues map[topology.PortID]Queue
	// Classes has the session's load on each port with fixed queues. Queues has those ports too, with the rate and any one of the ids.
	Classes map[topology.PortID]ClassLoads
	// Entering has the session's rate at each port where a source enters the network. Each entry also uses a
	// meter.
	Entering map[topology.PortID]topology.Rate
	// Unread has the backlog that the session can build up in each port's receive buffer.
	Unread  map[topology.PortID]topology.Size
	Groups  map[openflow.DatapathID]int
	Holding map[openflow.DatapathID]Load
}

// Ledger records what is booked on each link. The zero value is empty.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
type Ledger struct {
	ports    table[topology.PortID, portAccount]
	switches table[openflow.DatapathID, switchAccount]
	classes  table[topology.PortID, ClassLoads]
	queues   int
	// queueIDs has the ids of each port's booked queues, sorted. It is nil in a copy made by Totals.
	queueIDs   map[topology.PortID][]QueueID
	totalsOnly bool
}

type portAccount struct {
	out, in topology.Rate
	backlog topology.Size
	queues  int
}

type switchAccount struct {
	meters, groups int
	holding        Load
}

// Totals returns a copy that has every sum and count, but not the ids of the booked queues.
// Several goroutines may read one copy, and make further copies of it.
func (l *Ledger) Totals() Ledger {
	return Ledger{ports: l.ports.clone(), switches: l.switches.clone(), classes: l.classes.clone(), queues: l.queues, totalsOnly: true}
}

// Ports lists the ports that have anything booked, in no particular order.
func (l *Ledger) Ports() iter.Seq[topology.PortID] {
	return func(yield func(topology.PortID) bool) {
		for port := range maps.Keys(l.ports.index) {
			if l.ports.get(port) != (portAccount{}) && !yield(port) {
				return
			}
		}
	}
}

// Reserved returns the rate that is reserved out of a port.
func (l *Ledger) Reserved(port topology.PortID) topology.Rate { return l.ports.get(port).out }

// Loads returns what is booked in each class of a port with fixed queues.
func (l *Ledger) Loads(port topology.PortID) ClassLoads { return l.classes.get(port) }

// Entering returns the rate of the sessions that enter the network at a port.
func (l *Ledger) Entering(port topology.PortID) topology.Rate { return l.ports.get(port).in }

// Unread returns the backlog that is booked in a port's receive buffer.
func (l *Ledger) Unread(port topology.PortID) topology.Size { return l.ports.get(port).backlog }

// Free returns the whole kbit/s that can still be reserved out of a port.
func (l *Ledger) Free(port topology.PortID, egress Egress) topology.Rate {
	return egress.Free(l.Reserved(port))
}

// QueuesInUse returns how many of a port's queues are booked.
func (l *Ledger) QueuesInUse(port topology.PortID) int { return l.ports.get(port).queues }

// Use returns both [Ledger.Reserved] and [Ledger.QueuesInUse] with one lookup.
func (l *Ledger) Use(port topology.PortID) (reserved topology.Rate, queues int) {
	account := l.ports.get(port)
	return account.out, account.queues
}

// MetersInUse returns how many of a switch's meters are booked.
func (l *Ledger) MetersInUse(sw openflow.DatapathID) int { return l.switches.get(sw).meters }

// GroupsInUse returns how many of a switch's groups are booked.
func (l *Ledger) GroupsInUse(sw openflow.DatapathID) int { return l.switches.get(sw).groups }

// Holding returns the load that is booked on a switch's hold agent.
func (l *Ledger) Holding(sw openflow.DatapathID) Load { return l.switches.get(sw).holding }

// Queues returns how many queues are booked in all.
func (l *Ledger) Queues() int { return l.queues }

// HasQueue reports whether a port's queue is booked.
func (l *Ledger) HasQueue(port topology.PortID, id QueueID) bool {
	_, booked := slices.BinarySearch(l.queueIDs[port], id)
	return booked
}

// NextQueue returns a port's lowest free queue.
func (l *Ledger) NextQueue(port topology.PortID) QueueID {
	booked := l.queueIDs[port]
	if count := len(booked); count == 0 || booked[count-1] == QueueID(count) {
		// There are no gaps.
		return QueueID(count + 1)
	}
	return QueueID(sort.Search(len(booked), func(i int) bool { return booked[i] > QueueID(i+1) }) + 1)
}

// Book records a booking, which the caller has found to fit.
func (l *Ledger) Book(b Booking) {
	l.add(b, 1)
	if l.totalsOnly {
		return
	}
	if l.queueIDs == nil {
		l.queueIDs = map[topology.PortID][]QueueID{}
	}
	for port, queue := range b.Queues {
		if _, shared := b.Classes[port]; shared {
			continue
		}
		ids := l.queueIDs[port]
		at, _ := slices.BinarySearch(ids, queue.ID)
		l.queueIDs[port] = slices.Insert(ids, at, queue.ID)
	}
}

// Release undoes [Ledger.Book].
func (l *Ledger) Release(b Booking) {
	l.add(b, -1)
	if l.totalsOnly {
		return
	}
	for port, queue := range b.Queues {
		if _, shared := b.Classes[port]; shared {
			continue
		}
		ids := l.queueIDs[port]
		at, _ := slices.BinarySearch(ids, queue.ID)
		l.queueIDs[port] = slices.Delete(ids, at, at+1)
		if len(ids) == 1 {
			delete(l.queueIDs, port)
		}
	}
}

// add adds a booking to the totals if sign is 1, and subtracts it if sign is -1.
func (l *Ledger) add(b Booking, sign int) {
	l.queues += sign * len(b.Queues)
	for port, queue := range b.Queues {
		account := l.ports.row(port)
		account.out += topology.Rate(sign) * queue.Rate
		account.queues += sign
	}
	for port, loads := range b.Classes {
		l.classes.row(port).add(&loads, sign)
	}
	for port, rate := range b.Entering {
		l.switches.row(port.Switch).meters += sign
		l.ports.row(port).in += topology.Rate(sign) * rate
	}
	for port, size := range b.Unread {
		l.ports.row(port).backlog += topology.Size(sign) * size
	}
	for sw, groups := range b.Groups {
		l.switches.row(sw).groups += sign * groups
	}
	for sw, load := range b.Holding {
		holding := &l.switches.row(sw).holding
		holding.Buffer += topology.Size(sign) * load.Buffer
		holding.FramesPerSecond += sign * load.FramesPerSecond
	}
}

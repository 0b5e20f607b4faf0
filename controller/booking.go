package controller

import (
	"math/bits"
	"slices"
	"sync"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// combine returns what a session's trees need together, so that each packet gets the bounds of the tree that it is
// on. The trees share one queue on each port: see overlap.
func combine(trees []*tree) qos.Booking {
	size := 0
	for _, t := range trees {
		size = max(size, len(t.Plan.Branches))
	}
	b := qos.Booking{
		Queues:   make(map[topology.PortID]qos.Queue, size),
		Entering: map[topology.PortID]topology.Rate{},
		Groups:   make(map[openflow.DatapathID]int, size),
	}
	addTrees(&b, trees)
	return b
}

// addTrees fills an empty booking with what the trees need together.
func addTrees(b *qos.Booking, trees []*tree) {
	// A switch needs one group for each label. Until the last step, b.Groups has a bit for each label in use.
	for _, t := range trees {
		label := 1
		if t.Plan.Labelled {
			label = 2
		}
		b.Entering[t.Plan.Ingress] = max(b.Entering[t.Plan.Ingress], t.Plan.Meter.Rate)
		b.Groups[t.Plan.Ingress.Switch] |= label
		addHolding(b, &t.Plan)
		addBacklog(b, t.Links)
		addClassLoads(b, t.Links)
		for i := range t.Plan.Branches {
			branch := &t.Plan.Branches[i]
			queue := branch.Queue
			if t != trees[0] {
				older := b.Queues[branch.From]
				queue.Rate = max(queue.Rate, older.Rate)
				queue.Depth = max(queue.Depth, older.Depth)
			}
			b.Queues[branch.From] = queue
			b.Groups[branch.From.Switch] |= label
		}
	}
	for sw, labels := range b.Groups {
		if labels > 1 {
			b.Groups[sw] = bits.OnesCount(uint(labels))
		}
	}
	if len(trees) > 1 {
		newOverlap(trees).widen(b)
	}
}

var spareBookings = sync.Pool{New: func() any { return new(combine(nil)) }}

// borrowBooking is combine in reused maps. The caller must pass the result to returnBooking, and keep no part of it.
func borrowBooking(trees []*tree) *qos.Booking {
	b := spareBookings.Get().(*qos.Booking)
	addTrees(b, trees)
	return b
}

func returnBooking(b *qos.Booking) {
	*b = qos.Booking{Queues: emptied(b.Queues), Entering: emptied(b.Entering), Groups: emptied(b.Groups)}
	spareBookings.Put(b)
}

// addHolding adds a plan's load on the hold agents. The trees' buffers add up. Their frame rates do not, since a
// packet takes only one tree.
func addHolding(b *qos.Booking, plan *qos.Plan) {
	if plan.Hold == nil {
		return
	}
	if b.Holding == nil {
		b.Holding = map[openflow.DatapathID]qos.Load{}
	}
	for sw := range plan.Hold.Agents {
		if _, has := plan.Duty(sw); has {
			load := plan.LoadOn(sw)
			before := b.Holding[sw]
			b.Holding[sw] = qos.Load{Buffer: before.Buffer + max(load.Buffer, before.Buffer), FramesPerSecond: max(load.FramesPerSecond, before.FramesPerSecond)}
		}
	}
}

// addBacklog books the session's backlog in the receive buffer of each port that its links enter.
func addBacklog(b *qos.Booking, links []Link) {
	for i := range links {
		in := links[i].In
		size := links[i].Hop.Unread()
		if in.Number != 0 && size > 0 {
			if b.Unread == nil {
				b.Unread = map[topology.PortID]topology.Size{}
			}
			b.Unread[in] = max(b.Unread[in], size)
		}
	}
}

// rebook updates the ledger and c.bySwitch after an entry's trees have changed. old is the entry's
// booking from before the change.
func (c *Controller) rebook(e *entry, old qos.Booking) {
	var booking *qos.Booking
	if len(e.trees) > 1 {
		booking = new(combine(e.trees))
		e.combined = booking
	} else {
		booking = borrowBooking(e.trees)
		defer returnBooking(booking)
		e.combined = nil
	}
	c.ledger.Release(old)
	c.ledger.Book(*booking)
	c.totals = nil
	c.noteChange(e)
	if c.freed.note(&old, booking) {
		c.capacityFreed = true
	}
	for port, queue := range old.Queues {
		c.capacityFreed = c.capacityFreed || booking.Queues[port].Rate < queue.Rate
	}
	for sw := range old.Groups {
		if booking.Groups[sw] > 0 {
			continue
		}
		delete(c.bySwitch[sw], e.id)
		if len(c.bySwitch[sw]) == 0 {
			delete(c.bySwitch, sw)
		}
		c.markChanged(e, sw)
	}
	for sw := range booking.Groups {
		if c.bySwitch[sw] == nil {
			c.bySwitch[sw] = map[uint32]*entry{}
		}
		c.bySwitch[sw][e.id] = e
		c.markChanged(e, sw)
	}
}

// checkRoom says why a session's trees do not fit, or returns nil. The last tree is the new one. The caller has
// already released booked, the session's present booking, from the ledger. A resource that the session needs no
// more of than before always fits.
func (c *Controller) checkRoom(network Network, trees []*tree, booked qos.Booking) *Refusal {
	next := trees[len(trees)-1].Session
	booking := borrowBooking(trees)
	defer returnBooking(booking)
	for i := range next.Links {
		link := &next.Links[i]
		if link.Hop.Unread() == 0 {
			continue
		}
		free := max(0, link.Hop.Egress.Intake-c.ledger.Unread(link.In))
		if need := booking.Unread[link.In]; need > max(free, booked.Unread[link.In]) {
			return refuse(CauseCapacity, "link %s can bring %v at once, and its switch's receive buffer has %v free; "+
				"limit the link's rate, or raise net.core.rmem_default and restart Open vSwitch", link.Name(), need, free).of(receiveBuffer, link.In)
		}
	}
	for i := 1; i < len(next.Links); i++ {
		link := &next.Links[i]
		most := link.Hop.Egress.MaxDepth
		if most > 0 && booking.Queues[link.Out].Depth > most {
			return refuse(CauseUnenforceable, "link %s has queues of %v, but the session can fill %v", link.Name(), most, booking.Queues[link.Out].Depth)
		}
	}
	// An older tree's links may need a higher rate too, if that tree meets the new one further downstream.
	for _, t := range slices.Backward(trees) {
		for i := 1; i < len(t.Links); i++ {
			link := &t.Links[i]
			rate := booking.Queues[link.Out].Rate
			if rate <= booked.Queues[link.Out].Rate {
				continue
			}
			egress := link.Hop.Egress
			if t.Session != next {
				egress, _ = network.Egress(link.Out)
			}
			if free := c.ledger.Free(link.Out, egress); rate > free {
				refusal := refuse(CauseCapacity, "link %s has %v for the session, and moving to another tree without harm takes %v for a moment", link.Name(), free, rate)
				refusal.overlapping = true
				return refusal.of(egressCapacity, link.Out)
			}
		}
	}
	if refusal := c.checkClasses(network, trees, booking, &booked); refusal != nil {
		return refusal
	}
	for _, sw := range next.Plan.Switches() {
		limit := network.Switches[sw].Groups
		if need := booking.Groups[sw]; limit > 0 && need > booked.Groups[sw] && c.ledger.GroupsInUse(sw)+need > limit {
			return refuse(CauseCapacity, "switch %s has all its %d groups in use", network.Graph.Name(sw), limit).of(groups, topology.PortID{Switch: sw})
		}
	}
	if next.Plan.Hold != nil {
		return c.checkAgents(network, next, *booking, booked)
	}
	return nil
}

// accept evicts a candidate's victims, and books its tree at the stage Preparing.
func (c *Controller) accept(network Network, e *entry, found candidate) *Session {
	t := &tree{Session: found.Session}
	if len(found.victims) > 0 {
		c.evict(network, e, combine(append(slices.Clone(e.trees), t)), found.victims)
	}
	old := found.booked
	c.lastVersion++
	t.version = c.lastVersion
	t.Plan.ID = e.id
	c.chooseMeter(network, e, &t.Plan)
	for i := range t.Plan.Branches {
		branch := &t.Plan.Branches[i]
		booked, has := old.Queues[branch.From]
		_, shared := old.Classes[branch.From]
		switch {
		case t.Links[i+1].inClass():
		case has && !shared:
			branch.Queue.ID = booked.ID
		default:
			branch.Queue.ID = c.ledger.NextQueue(branch.From)
		}
	}
	e.trees = append(e.trees, t)
	e.overprovisioned = false
	c.rebook(e, old)
	return t.Session
}

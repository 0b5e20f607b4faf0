package controller

import (
	"slices"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// feed is the trees that bring a session's packets to a port by one way.
type feed struct {
	tree    *tree
	link    int
	traffic qos.Traffic
	// slack is the least time that any of them has for its burst.
	slack time.Duration
	depth topology.Size
	cut   bool
	after time.Duration
}

// combine returns what a session's trees need together, so that each packet gets
// the bounds of the tree that it is on. They share one queue on a port.
//
// Where they come by the same way, packets stay in order and the larger rate
// does for all. Where they come by different ways, the new tree's packets can
// catch up with the old one's, and both bursts must fit.
func combine(trees []*tree) qos.Booking {
	size := 0
	for _, t := range trees {
		size = max(size, len(t.Links))
	}
	b := qos.Booking{
		Queues: make(map[topology.PortID]qos.Queue, size), Entering: map[topology.PortID]topology.Rate{}, Groups: make(map[openflow.DatapathID]int, size),
	}
	feeds := map[topology.PortID][]feed{}
	labels := make(map[openflow.DatapathID]bool, size)
	for _, t := range trees {
		b.Entering[t.Plan.Ingress] = max(b.Entering[t.Plan.Ingress], t.Plan.Meter.Rate)
		for _, sw := range t.Plan.Switches() {
			if first, seen := labels[sw]; !seen {
				labels[sw], b.Groups[sw] = t.Plan.Labelled, 1
			} else if first != t.Plan.Labelled {
				b.Groups[sw] = 2
			}
		}
		addHolding(&b, &t.Plan)
		addUnread(&b, t.Links)
		for i, branch := range t.Plan.Branches {
			queue, before := branch.Queue, b.Queues[branch.From]
			queue.Rate, queue.Depth = max(queue.Rate, before.Rate), max(queue.Depth, before.Depth)
			if b.Queues[branch.From] = queue; len(trees) > 1 {
				feeds[branch.From] = addFeed(feeds[branch.From], t, i+1)
			}
		}
	}
	for port, ways := range feeds {
		if len(ways) > 1 {
			b.Queues[port] = widen(b.Queues[port], ways)
		}
	}
	return b
}

// addHolding adds up buffers, but not rates: a packet takes only one tree.
func addHolding(b *qos.Booking, plan *qos.Plan) {
	if plan.Hold == nil {
		return
	}
	if b.Holding == nil {
		b.Holding = map[openflow.DatapathID]qos.Load{}
	}
	for sw := range plan.Hold.Agents {
		if _, has := plan.Duty(sw); has {
			load, before := plan.LoadOn(sw), b.Holding[sw]
			b.Holding[sw] = qos.Load{Buffer: load.Buffer + before.Buffer, FramesPerSecond: max(load.FramesPerSecond, before.FramesPerSecond)}
		}
	}
}

func addUnread(b *qos.Booking, links []Link) {
	for i := range links {
		if in, size := links[i].In, links[i].Hop.Unread(); in.Number != 0 && size > 0 {
			if b.Unread == nil {
				b.Unread = map[topology.PortID]topology.Size{}
			}
			b.Unread[in] = max(b.Unread[in], size)
		}
	}
}

func addFeed(ways []feed, t *tree, index int) []feed {
	link := &t.Links[index]
	f := feed{t, index, link.Hop.Traffic, link.Budget - link.Hop.Fixed(), t.Plan.Branches[index-1].Queue.Depth, t.cut[link.Out], t.Plan.Branches[index-1].After}
	// Going to or from unheld delivery must not wait for room to keep bounds that are already lost.
	f.cut = f.cut || t.Unheld != nil
	at := slices.IndexFunc(ways, func(other feed) bool {
		return other.after == f.after && sameWay(other.tree.Links, other.link, t.Links, index)
	})
	if at < 0 {
		return append(ways, f)
	}
	way := &ways[at]
	way.traffic = qos.Traffic{Rate: max(way.traffic.Rate, f.traffic.Rate), Burst: max(way.traffic.Burst, f.traffic.Burst)}
	// An older tree on a way that has since been cut is cut too.
	way.slack, way.depth, way.cut = min(way.slack, f.slack), max(way.depth, f.depth), f.cut
	return ways
}

func sameWay(a []Link, i int, b []Link, j int) bool {
	for i != 0 && j != 0 && a[i].Out == b[j].Out {
		i, j = a[i].parent, b[j].parent
	}
	return i == 0 && j == 0 && a[0].In == b[0].In
}

// widen makes room for several ways at once. One that is cut promises nothing, so
// it needs only a place in the queue.
func widen(queue qos.Queue, ways []feed) qos.Queue {
	var sum qos.Traffic
	slack := maxBound
	queue.Depth = 0
	for _, way := range ways {
		// Packets that were held for different times can be let go together.
		if queue.Depth += way.depth + way.traffic.Rate.Over((way.after - ways[0].after).Abs()); !way.cut {
			sum.Rate, sum.Burst, slack = sum.Rate+way.traffic.Rate, sum.Burst+way.traffic.Burst, min(slack, way.slack)
		}
	}
	queue.Rate = max(queue.Rate, qos.Hop{Traffic: sum}.RateFor(slack))
	return queue
}

// rebook brings the ledger and the index of switches up to date with an entry's
// trees, given what it had booked before they changed.
func (c *Controller) rebook(e *entry, old qos.Booking) {
	booking := combine(e.trees)
	if e.shared = nil; len(e.trees) > 1 {
		e.shared = booking.Queues
	}
	c.ledger.Release(old)
	c.ledger.Book(booking)
	c.Resave(e.name)
	for port, queue := range old.Queues {
		c.hopeful = c.hopeful || booking.Queues[port].Rate < queue.Rate
	}
	for sw := range old.Groups {
		if delete(c.bySwitch[sw], e.id); len(c.bySwitch[sw]) == 0 {
			delete(c.bySwitch, sw)
		}
		c.touch(e, sw)
	}
	for sw := range booking.Groups {
		if c.bySwitch[sw] == nil {
			c.bySwitch[sw] = map[uint32]*entry{}
		}
		c.bySwitch[sw][e.id] = e
		c.touch(e, sw)
	}
}

// checkRoom says why a booking does not fit in place of one that the ledger has
// been relieved of. What does not grow always fits.
func (c *Controller) checkRoom(network Network, next *Session, booking, held qos.Booking) *Refusal {
	for _, link := range next.Links {
		if link.Hop.Unread() == 0 {
			continue
		}
		free := max(0, link.Hop.Egress.Intake-c.ledger.Unread(link.In))
		if need := booking.Unread[link.In]; need > max(free, held.Unread[link.In]) {
			return refuse(CauseCapacity, "link %s can bring %v at once, and its switch's receive buffer has %v free; "+
				"limit the link's rate, or raise net.core.rmem_default and restart Open vSwitch", link.Name(), need, free)
		}
	}
	for _, link := range next.Links[1:] {
		if depth, most := booking.Queues[link.Out].Depth, link.Hop.Egress.MaxDepth; most > 0 && depth > most {
			return refuse(CauseUnenforceable, "link %s has queues of %v, but the session can fill %v", link.Name(), most, depth)
		}
		free := c.ledger.Free(link.Out, link.Hop.Egress)
		if rate := booking.Queues[link.Out].Rate; rate > max(free, held.Queues[link.Out].Rate) {
			return refuse(CauseCapacity, "link %s has %v for the session, and moving to another tree without harm takes %v for a moment", link.Name(), free, rate)
		}
	}
	for _, sw := range next.Plan.Switches() {
		if limit, groups := network.Switches[sw].Groups, booking.Groups[sw]; limit > 0 && groups > held.Groups[sw] && c.ledger.GroupsInUse(sw)+groups > limit {
			return refuse(CauseCapacity, "switch %s has all its %d groups in use", network.Graph.Name(sw), limit)
		}
	}
	if next.Plan.Hold != nil {
		return c.checkAgents(network, next, booking, held)
	}
	return nil
}

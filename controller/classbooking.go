package controller

import (
	"fmt"
	"slices"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// inClass reports whether the session shares a fixed queue on the link.
func (l *Link) inClass() bool { return l.Hop.Class > 0 }

func anyInClass(links []Link) bool {
	for i := range links {
		if links[i].inClass() {
			return true
		}
	}
	return false
}

// addClassLoads books a tree's load on each of its ports with fixed queues. Where trees overlap, overlap.loadClasses replaces it.
func addClassLoads(b *qos.Booking, links []Link) {
	for i := range links {
		link := &links[i]
		if !link.inClass() {
			continue
		}
		if b.Classes == nil {
			b.Classes = make(map[topology.PortID]qos.ClassLoads, len(links))
		}
		var loads qos.ClassLoads
		loads[link.Hop.Class-1] = link.Hop.Queued()
		b.Classes[link.Out] = loads
	}
}

// loadClasses books the sum of a port's flows, since each can bring its own burst.
func (o *overlap) loadClasses(port *portFlows, b *qos.Booking) {
	var loads qos.ClassLoads
	queue := b.Queues[port.id]
	queue.Rate = 0
	for _, f := range port.flows {
		class := o.link(f.members[0]).Hop.Class
		if class == 0 {
			continue
		}
		traffic := o.queuedBy(f)
		loads[class-1].Rate += traffic.Rate
		loads[class-1].Burst += traffic.Burst
		queue.Rate += traffic.Rate
	}
	b.Classes[port.id] = loads
	b.Queues[port.id] = queue
}

// queuedBy returns the traffic that a flow brings into its class. A switch may refill a meter when it changes
// it, so the bursts of two different meters add up.
func (o *overlap) queuedBy(f flow) (traffic qos.Traffic) {
	meter := o.trees[f.members[0].tree].Plan.Meter
	for _, m := range f.members {
		queued := o.link(m).Hop.Queued()
		queued.Burst += o.segments[m.tree][m.link].extraBurst
		if next := o.trees[m.tree].Plan.Meter; next != meter {
			meter = next
			queued.Burst += traffic.Burst
		}
		traffic = qos.Traffic{Rate: max(traffic.Rate, queued.Rate), Burst: max(traffic.Burst, queued.Burst)}
	}
	return traffic
}

// beyond returns how far one load exceeds another, in each class.
func beyond(loads, other qos.ClassLoads) qos.ClassLoads {
	for i := range loads {
		loads[i] = qos.Traffic{Rate: max(0, loads[i].Rate-other[i].Rate), Burst: max(0, loads[i].Burst-other[i].Burst)}
	}
	return loads
}

// overloadedClass returns the index of the first class of a port that would be overloaded with more load, or none.
func (c *Controller) overloadedClass(port topology.PortID, classes *qos.Classes, more qos.ClassLoads) int {
	if classes == nil {
		return none
	}
	loads := c.ledger.Loads(port).Plus(more)
	return classes.Overloaded(&loads)
}

// checkClasses says which class has no room for a session's trees, or returns nil. See checkRoom.
func (c *Controller) checkClasses(network Network, trees []*tree, booking, booked *qos.Booking) *Refusal {
	for _, t := range slices.Backward(trees) {
		for i := 1; i < len(t.Links) && booking.Classes != nil; i++ {
			link := &t.Links[i]
			needed := booking.Classes[link.Out]
			if beyond(needed, booked.Classes[link.Out]) == (qos.ClassLoads{}) {
				continue
			}
			egress, _ := network.Egress(link.Out)
			full := c.overloadedClass(link.Out, egress.Classes, needed)
			if full == none {
				continue
			}
			refusal := refuse(CauseCapacity, "class %d of link %s has no room for the session", full+1, link.Name())
			if len(trees) > 1 {
				refusal.Reason += "'s old and new tree together, which a change without harm takes for a moment"
				refusal.overlapping = true
			}
			return refusal.of(egressCapacity, link.Out)
		}
	}
	return nil
}

// checkClass says why a link's class, or its lack of one, no longer matches its port. It returns nil if they match.
func checkClass(link *Link, queue qos.QueueID, classes *qos.Classes) error {
	class := link.Hop.Class
	switch {
	case class == 0 && classes == nil:
		return nil
	case class == 0:
		return errNowFixed
	case classes == nil || class > len(classes.List) || classes.List[class-1].Queue != queue:
		return fmt.Errorf("its class %d is no longer queue %d", class, queue)
	case classes.List[class-1].Limit > link.Hop.Limit:
		return fmt.Errorf("the limit of its class %d has risen from %s to %s", class, millis(link.Hop.Limit), millis(classes.List[class-1].Limit))
	}
	return nil
}

// classesToKeep returns the class of each link that still carries a guarantee, or nil if the tree has no classes.
func (t *tree) classesToKeep() map[topology.PortID]int {
	if !anyInClass(t.Links) {
		return nil
	}
	kept := map[topology.PortID]int{}
	for i := range t.Links {
		if link := &t.Links[i]; link.inClass() && !t.cut[link.Out] {
			kept[link.Out] = link.Hop.Class
		}
	}
	return kept
}

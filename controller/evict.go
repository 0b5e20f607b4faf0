package controller

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"net/netip"
	"slices"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// claim is a session's queue on a port, as something that the session can lose to another.
type claim struct {
	*entry
	port  topology.PortID
	queue qos.Queue
	// loads is nil unless the port has fixed queues.
	loads *qos.ClassLoads
	// unpromised says that no guarantee depends on the queue.
	unpromised bool
}

func (k claim) priority() int { return k.current().Priority }

// evictionOrder sorts claims in the order of eviction: those without a guarantee, then the lowest
// priority, then the newest session.
func evictionOrder(a, b claim) int {
	if a.unpromised != b.unpromised {
		if a.unpromised {
			return -1
		}
		return 1
	}
	return cmp.Or(cmp.Compare(a.priority(), b.priority()), cmp.Compare(b.admitted, a.admitted), a.port.Compare(b.port))
}

// victims yields ever longer lists of the claims that a request may pre-empt. Each list adds one priority level.
func (c *Controller) victims(req treeRequest) iter.Seq[[]claim] {
	others := maps.Keys(c.degraded)
	if req.request.Preempt {
		others = maps.Values(c.byID)
	}
	var claims []claim
	for e := range others {
		live := e.at(Active)
		if e == req.entry || live == nil || live.Priority > req.request.Priority || len(live.cut) == 0 && !req.request.Preempt {
			continue
		}
		booking := e.booking()
		for port, queue := range booking.Queues {
			unpromised := req.reclaim && live.cut[port] && e.idle()
			if unpromised || req.request.Preempt && live.Priority < req.request.Priority {
				claims = append(claims, claim{e, port, queue, loadsAt(&booking, port), unpromised})
			}
		}
	}
	slices.SortFunc(claims, evictionOrder)
	return func(yield func([]claim) bool) {
		for i, k := range claims {
			last := i == len(claims)-1 || claims[i+1].unpromised != k.unpromised || !k.unpromised && claims[i+1].priority() != k.priority()
			if last && !yield(claims[:i+1]) {
				return
			}
		}
	}
}

func loadsAt(b *qos.Booking, port topology.PortID) *qos.ClassLoads {
	if loads, shared := b.Classes[port]; shared {
		return new(loads)
	}
	return nil
}

// adjustLedger applies a ledger's Release or Book method to each claim. That frees the claims for one
// search, or books them again.
func (c *Controller) adjustLedger(claims []claim, change func(qos.Booking)) {
	one := qos.Booking{Queues: map[topology.PortID]qos.Queue{}, Classes: map[topology.PortID]qos.ClassLoads{}}
	for _, k := range claims {
		clear(one.Queues)
		one.Queues[k.port] = k.queue
		clear(one.Classes)
		if k.loads != nil {
			one.Classes[k.port] = *k.loads
		}
		change(one)
	}
}

// evict prunes those victims whose queues leave no room for an entry's next booking.
func (c *Controller) evict(network Network, e *entry, next qos.Booking, victims []claim) {
	bookedLoads := e.booking().Classes
	for _, k := range victims {
		queue, needed := next.Queues[k.port]
		booked, has := e.queueAt(k.port)
		egress, _ := network.Egress(k.port)
		tooFull := queue.Rate-booked.Rate > c.ledger.Free(k.port, egress) || !has && c.ledger.QueuesInUse(k.port) >= egress.MaxQueues ||
			c.overloadedClass(k.port, egress.Classes, beyond(next.Classes[k.port], bookedLoads[k.port])) != none
		if _, remains := k.queueAt(k.port); needed && remains && tooFull {
			c.shedAt(k, func(link string) error { return fmt.Errorf("pre-empted by %q on link %s", e.name, link) })
		}
	}
}

// shedOverbooked takes sessions off each port that has lost capacity, the lowest priority first, until the
// remaining sessions fit and so keep their bounds.
func (c *Controller) shedOverbooked(network Network) {
	for _, port := range slices.Collect(c.ledger.Ports()) {
		egress, err := network.Egress(port)
		if err != nil || c.overbooking(port, egress) == nil {
			continue
		}
		var claims []claim
		for _, e := range c.bySwitch[port.Switch] {
			if _, has := e.queueAt(port); has {
				claims = append(claims, claim{entry: e, port: port, unpromised: e.at(Active) == nil})
			}
		}
		slices.SortFunc(claims, evictionOrder)
		for _, k := range claims {
			if cause := c.overbooking(port, egress); cause != nil {
				c.shedAt(k, func(link string) error { return fmt.Errorf("link %s: %w", link, cause) })
			}
		}
	}
}

// overbooking says why a port cannot carry what is booked on it, or returns nil.
func (c *Controller) overbooking(port topology.PortID, egress qos.Egress) error {
	if c.ledger.Reserved(port) > egress.Reservable {
		return fmt.Errorf("it now has only %v to reserve", egress.Reservable)
	}
	if class := c.overloadedClass(port, egress.Classes, qos.ClassLoads{}); class != none {
		return fmt.Errorf("its class %d now has too little room", class+1)
	}
	return nil
}

// shedAt prunes a claim's link, and the subtree below it, from all the session's trees. It records the cause for
// each receiver that is lost.
func (c *Controller) shedAt(k claim, cause func(link string) error) {
	c.prune(k.entry, func(t *tree) map[netip.Addr]bool {
		at := slices.IndexFunc(t.Links, func(l Link) bool { return l.Out == k.port })
		if at < 0 {
			return nil
		}
		lost := t.below(at)
		for addr := range lost {
			if t.stage != Closing && (!k.unpromised || k.absences[addr].cause == nil) {
				k.setAbsence(addr, absence{cause: cause(t.Links[at].Name())})
			}
		}
		return lost
	})
	c.updateDegraded(k.entry)
}

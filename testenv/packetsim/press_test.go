package packetsim_test

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// This file aims all that the sessions can send at the classes of one port.

// pressAt is when the bursts meet. It leaves time for the slowest path.
const pressAt = 5 * time.Second

// linkOut returns the tree's link out of a port, or nil.
func linkOut(tree *controller.Session, port topology.PortID) *controller.Link {
	if at := slices.IndexFunc(tree.Links, func(l controller.Link) bool { return l.Out == port }); at > 0 {
		return &tree.Links[at]
	}
	return nil
}

// slowestTo returns how long a packet takes from its source into a port's queues, if it is stalled at every
// switch, lingers in every class, and does not wait in a queue of its own.
func (r *run) slowestTo(tree *controller.Session, port topology.PortID) time.Duration {
	ingress := tree.Plan.Ingress
	total := r.allowanceOf(ingress.Switch) + r.links[ingress].Delay + r.allowanceOf(port.Switch)
	for _, link := range linksTo(tree, port.Switch) {
		total += r.allowanceOf(link.Out.Switch) + link.Hop.Limit + r.links[link.Out].Delay
	}
	return total
}

// crossing returns the sessions that leave by the pressed port, and the longest limit that they have there.
func (r *run) crossing() (sessions []*session, longest time.Duration) {
	for _, s := range r.sessions {
		if link := linkOut(s.tree(), r.pressed); link != nil {
			sessions = append(sessions, s)
			longest = max(longest, link.Hop.Limit)
		}
	}
	return sessions, longest
}

// press has every session that leaves by the pressed port send a burst, and go on at its rate. The burst's first
// packet is as late as it can be at every hop, so all that follows it in that time reaches the port with it.
func (r *run) press() verdict {
	sessions, longest := r.crossing()
	for _, s := range sessions {
		s.source.restUntil(pressAt - r.slowestTo(s.tree(), r.pressed))
		s.source.sendUntil(pressAt + min(longest, 200*ms))
	}
	r.sim.Run()
	return r.judge()
}

// pressAndReplace is like press, but the sessions with short delays end right after their bursts. Each
// gives its room to a new session at once, which bursts while the port may still have a backlog from the old one.
func (r *run) pressAndReplace() (verdict, tally) {
	const mostSuccessors = 3
	sessions, longest := r.crossing()
	slices.SortStableFunc(sessions, func(a, b *session) int { return cmp.Compare(a.tree().Delay, b.tree().Delay) })
	for i, s := range sessions {
		start := pressAt - r.slowestTo(s.tree(), r.pressed)
		s.source.restUntil(start)
		if delay := s.tree().Delay; i == 0 || delay < longest {
			r.burstAndEnd(s, start, min(max(1, int(longest/delay)), mostSuccessors))
		} else {
			s.source.sendUntil(pressAt + min(longest, 200*ms))
		}
	}
	r.sim.Run()
	return r.judge(), r.changes
}

// turnoverPort returns the port at which a class would be the most overloaded if the sessions that can come and go
// within its limit were counted twice.
func (s *scenario) turnoverPort() (worst topology.PortID) {
	loads := s.loads(asBooked)
	var most float64
	for _, port := range s.portsByFullness() {
		var longest time.Duration
		for i, class := range s.links[port].Egress.Classes.List {
			if loads[port][i].Burst > 0 {
				longest = class.Limit
			}
		}
		doubled := *loads[port]
		for _, tree := range s.controller.Sessions() {
			if link := linkOut(tree, port); link != nil && tree.Delay < longest {
				doubled[link.Hop.Class-1].Burst += link.Hop.Queued().Burst
			}
		}
		classes := s.links[port].Egress.Classes
		lowest := classes.Use(&doubled)[slices.IndexFunc(classes.List, func(c qos.Class) bool { return c.Limit == longest })]
		if share := float64(lowest.Ahead) / float64(lowest.Capacity); share > most {
			worst, most = port, share
		}
	}
	return worst
}

// burstAndEnd sends one burst, and closes the session as soon as that is past the meter. The session is removed
// after its Delay, with no margin, and has as many successors as are asked for.
func (r *run) burstAndEnd(s *session, start time.Duration, successors int) {
	s.source.sendUntil(start + 1)
	if successors == 0 {
		return
	}
	tree := s.tree()
	last := s.source.packets[len(s.source.packets)-1]
	r.sim.At(last.reached+r.allowanceOf(tree.Plan.Ingress.Switch)+1, func() {
		r.controller.Advance(tree, controller.Closing)
		r.reconcileNow()
		r.sim.At(r.sim.Now()+tree.Delay, func() {
			r.tick()
			r.controller.Remove(tree)
			r.reconcileNow()
			r.succeed(tree.Clone(), successors-1)
		})
	})
}

// succeed admits a new session on the terms of one that has ended, and opens it after its lead.
func (r *run) succeed(request controller.Request, successors int) {
	r.requests++
	request.Name = fmt.Sprint(r.requests)
	request.Group = netip.AddrFrom4([4]byte{239, 1, 2, byte(r.requests)})
	r.tick()
	tree, err := r.controller.Admit(r.ctx, r.Network, request)
	if err != nil {
		return
	}
	r.changes["successor"]++
	s := r.add(tree)
	r.reconcileNow()
	opening := r.sim.Now()
	if lead := r.controller.Lead(tree); lead > 0 && !r.skipsLead {
		r.changes["successor that waits for a drain"]++
		opening += lead
	}
	r.sim.At(opening, func() {
		r.controller.Advance(tree, controller.Opening)
		r.controller.Advance(tree, controller.Active)
		r.reconcileNow()
		r.burstAndEnd(s, opening, successors)
	})
}

func (r *run) reconcileNow() {
	for _, sw := range slices.Sorted(slices.Values(r.controller.Touched())) {
		r.reconcile(sw, false)
	}
}

// tick tells the controller the time, so that it forgets departed sessions as early as it ever would.
func (r *run) tick() {
	if r.hasClasses {
		r.controller.Due(r.epoch.Add(r.sim.Now()))
	}
}

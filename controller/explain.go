package controller

import (
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"time"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// explainUnreachable finds the path to a receiver's link that has the fewest obstacles, and names one of them.
func (p *planner) explainUnreachable(edge Link) *Refusal {
	g := p.network.Graph
	paths := g.ShortestPaths(p.uplink.In.Switch, func(link topology.Link) float64 {
		port, use := p.lookUp(link.From)
		switch blocked := p.obstacleAt(&port, use, link.Delay); {
		case blocked == noObstacle:
			return 0
		case blocked.isCapacity():
			// Of two full links, prefer the one with more free rate.
			return 2 - min(1, float64(port.Free(use.reserved))/float64(p.enforced.Rate))
		default:
			return float64(2 * len(g.Links))
		}
	})
	for link, ok := paths.LastLink(edge.Out.Switch); ok; link, ok = paths.LastLink(link.From.Switch) {
		if blocked := p.checkPort(link.From, link.Delay); blocked != nil {
			return blocked.about("no path to %s is open: link %s->%s", edge.To, g.Name(link.From.Switch), g.Name(link.To.Switch))
		}
	}
	return refuse(CauseUnreachable, "no links lead from %s to %s, where %s is%s", p.uplink.To, edge.From, edge.To, p.muteSwitchNote())
}

// muteSwitchNote names a faulty switch that passes no probes, and so hides the links and hosts behind it. The
// result is a clause to append to a reason, or is empty.
func (p *planner) muteSwitchNote() string {
	for _, sw := range p.network.Graph.Switches {
		if fault := p.network.Switches[sw.ID].Fault; sw.Mute && fault != nil {
			return fmt.Sprintf("; the way may be through %s, and %v", p.network.Graph.Name(sw.ID), fault)
		}
	}
	return ""
}

// hostProtocol names the protocol by which hosts are located.
func (p *planner) hostProtocol() string {
	protocol := "ARP"
	if p.request.Group.Is6() {
		protocol = "neighbour discovery"
	}
	if p.request.VLAN != 0 {
		protocol += fmt.Sprint(" on VLAN ", p.request.VLAN)
	}
	return protocol
}

// explainBounds describes the tree that came nearest to the bounds. If the delay bound is too tight, the skew
// bound is not tested until the advice is tried.
func (p *planner) explainBounds(s *search) *Refusal {
	if s.current.delay >= noRoom {
		return p.explainFullClasses(s.current)
	}
	links := p.assemble(s.current)
	var refusal *Refusal
	var parts Breakdown
	if s.current.delay > s.delay {
		parts = worstDelay(links)
		refusal = refuse(CauseDelay, "receiver %v cannot be promised a delay of %s", parts.Receiver, millis(p.request.MaxDelay))
		if len(links) == 1 {
			refusal = refuse(CauseDelay, "link %s alone can take %s", links[0].Name(), millis(parts.Total()))
		}
		refusal.LeastDelay = withMargin(time.Duration(s.current.delay) * time.Microsecond)
	} else {
		parts = worstSkew(links)
		refusal = explainSkew(links)
		refusal.LeastSkew = withMargin(time.Duration(s.current.skew) * time.Microsecond)
	}
	// The free rate is worth naming only if the burst's wait makes up at least a quarter of the bound.
	if tightest := slowestTo(links, parts.Receiver); tightest != nil && 4*parts.Burst >= parts.Total() {
		refusal.Reason += fmt.Sprintf(", and link %s has %v free", tightest.Name(), tightest.Reserved)
		refusal.full = resource{egressCapacity, tightest.Out}
	} else if demoted := slowestClassTo(links, parts.Receiver); demoted != nil {
		refusal.Reason += fmt.Sprintf(", and the fastest class of link %s with room for it has a limit of %s", demoted.Name(), millis(demoted.Hop.Limit))
		refusal.full = resource{egressCapacity, demoted.Out}
	}
	return refusal
}

// explainFullClasses names the first link of a draft on which no class has room.
func (p *planner) explainFullClasses(d *draft) *Refusal {
	index := 1 + slices.IndexFunc(d.nodes[1:], func(n node) bool { return n.arc.menu != nil && n.class == none })
	n := &d.nodes[index]
	link := p.assembleWith(d, make([]int, len(d.nodes)))[index]
	room := 0.0
	for _, offer := range n.arc.menu.offers {
		room = max(room, offer.room)
	}
	return refuse(CauseCapacity, "the classes of link %s have room for a burst of %v at most, and the session's can be %v there",
		link.Name(), topology.Size(room/8), topology.Size(n.burst/8)).of(egressCapacity, link.Out)
}

// slowestClassTo returns the link on the way to a receiver that has the longest limit, of those that are not in their port's
// first class. It returns nil if there is none.
func slowestClassTo(links []Link, receiver netip.Addr) (slowest *Link) {
	for link := range linksTo(links, receiver) {
		if link.Hop.Class > 1 && (slowest == nil || link.Hop.Limit > slowest.Hop.Limit) {
			slowest = link
		}
	}
	return slowest
}

// linksTo yields the links that leave a switch on the way to a receiver.
func linksTo(links []Link, receiver netip.Addr) iter.Seq[*Link] {
	return func(yield func(*Link) bool) {
		last := slices.IndexFunc(links, func(l Link) bool { return len(l.Hosts) > 0 && l.Hosts[0] == receiver })
		for i := last; i > 0 && yield(&links[i]); {
			i = links[i].parent
		}
	}
}

// explainSkew names the receivers with the earliest and the latest arrival.
func explainSkew(links []Link) *Refusal {
	windows := arrivals(links)
	first := len(links) - 1
	last := first
	for path := range receiverPaths(links) {
		if windows[path[0]].Latest > windows[last].Latest {
			last = path[0]
		}
		if windows[path[0]].Earliest < windows[first].Earliest {
			first = path[0]
		}
	}
	return refuse(CauseSkew, "a packet can reach %s after %s but %s only after %s",
		links[first].To, millis(windows[first].Earliest), links[last].To, millis(windows[last].Latest))
}

// slowestTo returns the session's own queue with the least rate on the way to a receiver, or nil if there is none.
func slowestTo(links []Link, receiver netip.Addr) (slowest *Link) {
	for link := range linksTo(links, receiver) {
		if !link.inClass() && (slowest == nil || link.Reserved < slowest.Reserved) {
			slowest = link
		}
	}
	return slowest
}

// widestRate returns the highest rate for which every receiver has a usable path, or zero.
func (p planner) widestRate() topology.Rate {
	asked := p.request.Traffic.Rate
	p.request.Traffic.Rate = minRate
	s, refusal := p.firstTree()
	if refusal != nil {
		return 0
	}
	uplink := p.uplink.Hop.Egress.Reservable - p.ledger.Entering(p.uplink.In)
	widest := topology.Rate(min(s.widest(), 1e9)*1e6 + 0.5)
	return min(asked, uplink, widest-qos.Traffic{}.WithProbes().Rate)
}

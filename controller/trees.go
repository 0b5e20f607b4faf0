package controller

import (
	"math"
	"slices"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// candidates returns different trees over the links that have room, each link
// at the least budget that its spare capacity allows.
func (p *planner) candidates() ([][]Link, *Refusal) {
	terminals := make([]openflow.DatapathID, len(p.edges))
	for i, edge := range p.edges {
		terminals[i] = edge.Out.Switch
	}
	var routes [][]topology.Link
	for _, weight := range []func(topology.Link) float64{p.quickest, p.cheapest, p.nearest} {
		paths := p.network.Graph.ShortestPaths(p.uplink.In.Switch, func(link topology.Link) float64 {
			if _, err := p.obstacle(link.From, link.Delay); err != nil {
				return math.Inf(1)
			}
			return weight(link)
		})
		for _, edge := range p.edges {
			if !paths.Reaches(edge.Out.Switch) {
				return nil, p.explainUnreachable(edge)
			}
		}
		route := paths.Tree(terminals)
		if !slices.ContainsFunc(routes, func(other []topology.Link) bool { return slices.Equal(other, route) }) {
			routes = append(routes, route)
		}
	}
	trees := make([][]Link, len(routes))
	for i, route := range routes {
		trees[i] = p.assemble(route)
	}
	return trees, nil
}

// quickest weighs a link by its least budget.
func (p *planner) quickest(link topology.Link) float64 {
	hop := p.hop(link.From, link.Delay)
	return float64(hop.Budget(p.ledger.Free(link.From, hop.Egress)))
}

// cheapest weighs a link by the price of its capacity.
func (p *planner) cheapest(link topology.Link) float64 {
	return p.price(link.From, p.hop(link.From, link.Delay).Egress)
}

// nearest weighs a link by the delay that no reservation changes.
func (p *planner) nearest(link topology.Link) float64 {
	return float64(p.hop(link.From, link.Delay).Fixed())
}

// assemble puts the hosts' links on a route, and carries the burst along it.
func (p *planner) assemble(route []topology.Link) []Link {
	links := append(make([]Link, 0, 1+len(route)+len(p.edges)), p.uplink)
	feeds := map[openflow.DatapathID]int{p.uplink.In.Switch: 0}
	for _, step := range route {
		link := p.newLink(step.From, step.Delay)
		link.To, link.In = p.network.Graph.Name(step.To.Switch), step.To
		feeds[step.To.Switch] = len(links)
		links = append(links, link)
	}
	links = append(links, p.edges...)
	for i := 1; i < len(links); i++ {
		link := &links[i]
		// The meter undoes whatever the source's link did to the burst.
		if link.parent = feeds[link.Out.Switch]; link.parent != 0 {
			link.Hop.Traffic = links[link.parent].Hop.Onward()
		}
		link.Budget = ceilMicro(link.Hop.Budget(p.ledger.Free(link.Out, link.Hop.Egress)))
	}
	return links
}

// arrivals returns when a packet can reach the end of each link.
func arrivals(links []Link) []Window {
	windows := make([]Window, len(links))
	for i, link := range links {
		if i > 0 {
			windows[i] = windows[link.parent]
		}
		windows[i].Earliest += link.Hop.Earliest().Truncate(time.Microsecond)
		windows[i].Latest += link.Budget
	}
	return windows
}

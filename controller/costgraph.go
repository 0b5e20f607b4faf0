package controller

import (
	"cmp"
	"math"
	"slices"

	"github.com/modacast/modacast/internal/algo/minheap"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

const none = -1

// costGraph has the links that one session can use, reduced to the numbers that a search needs.
// Switches are numbered by their index in the topology graph. Times are in microseconds, sizes in
// bits, and rates in bits a microsecond.
type costGraph struct {
	arcs []arc
	// out and in list, for each switch, the arcs that leave and enter it.
	out, in [][]int32
	root    int32
	// exits are the links to the receivers.
	exits []arc
	// rate and burst describe the traffic that passes the ingress meter.
	rate, burst float64
	// entry is the longest time that a packet can take to the first switch. If the source's link is part of the
	// tree's run, entry leaves out the burst's wait on that link, which is entryWait.
	entry, entryWait float64
	// leastSkew is the skew among receivers that share a port, which no choice of tree can reduce.
	leastSkew float64
	rule      searchRule
	// burstOnce says that runs of the session's own queues pay for a burst once.
	burstOnce bool
	// menus backs the arcs' menus.
	menus recycler[classMenu]

	// key says which searches the graph is for, and quickest has the routes that they start from.
	key      costGraphKey
	quickest routes

	// work is what remains of the search's effort. It falls by about one for each arc or node that is examined.
	work     int
	distance []float64
	frontier minheap.Heap[float64, int32]
	// carried is scratch space, by switch, for the burst or the wait with which a path arrives.
	carried []float64
	// grouped backs out and in, and counts is scratch space for filling them.
	grouped, counts []int32
}

// arc is one direction of a link. On an exit, to is none.
type arc struct {
	from, to int32
	// link indexes the graph's links.
	link int32
	// fixed and earliest are the link's [qos.Hop.Fixed] and [qos.Hop.Earliest]. growth is what the link adds to the burst.
	fixed, earliest, growth float64
	// free is the rate that can still be reserved, and price is the cost of a unit of rate.
	free, price float64
	// menu is nil unless the link's port has fixed queues.
	menu *classMenu
}

// least returns the least budget for a burst, as the link model rounds it.
func (a *arc) least(burst float64) float64 {
	if a.menu == nil {
		return math.Ceil(a.fixed + burst/a.free)
	}
	if class := a.menu.fastest(burst); class != none {
		return math.Ceil(a.fixed + a.menu.offers[class].limit)
	}
	return noRoom
}

// set gives an arc the delays of a hop, and the free rate and price of the hop's port.
func (a *arc) set(hop *qos.Hop, reserved topology.Rate) {
	const microsecond, megabit = 1e3, 1e6
	a.fixed = float64(hop.Fixed()) / microsecond
	a.earliest = float64(hop.Earliest().Microseconds())
	a.growth = 8 * float64(hop.Onward().Burst-hop.Traffic.Burst)
	a.free = float64(hop.Egress.Free(reserved)) / megabit
	a.price = price(hop.Egress.Reservable, reserved) * megabit
}

// buildCostGraph fills a costGraph for the planner's request, and reuses the graph's buffers.
func (p *planner) buildCostGraph(cg *costGraph) {
	g := p.network.Graph
	cg.root = int32(g.Index(p.uplink.In.Switch))
	cg.rate = float64(p.enforced.Rate) / 1e6
	cg.burst = 8 * float64(p.enforced.Burst)
	cg.entry = float64(p.uplink.Budget.Microseconds())
	cg.entryWait = 0
	cg.rule = additiveRule{}
	cg.burstOnce = p.rule() == BurstOnce
	if cg.burstOnce {
		cg.rule = burstOnceRule{}
	}
	if cg.burstOnce && !p.held {
		cg.entry = float64(p.uplink.fixed().Microseconds())
		cg.entryWait = float64(p.uplink.waitFor(p.uplink.Hop.Traffic.WithProbes().Burst).Microseconds())
	}
	cg.menus.reset()
	p.setArcs(cg)
	p.setExits(cg)
	if len(cg.menus.inUse()) > 0 {
		cg.rule = classRule{plain: cg.rule}
	}

	cg.distance = zeroed(cg.distance, len(g.Switches))
	cg.carried = zeroed(cg.carried, len(g.Switches))
	cg.grouped = zeroed(cg.grouped, 2*len(cg.arcs))
	cg.out = cg.groupArcs(cg.out, cg.grouped[:len(cg.arcs)], func(a *arc) int32 { return a.from })
	cg.in = cg.groupArcs(cg.in, cg.grouped[len(cg.arcs):], func(a *arc) int32 { return a.to })
}

// setArcs adds an arc for each link between switches that the session can use.
func (p *planner) setArcs(cg *costGraph) {
	links := p.network.Graph.Links
	table := p.space.linkTable(p.network)
	cg.arcs = slices.Grow(cg.arcs[:0], len(links))
	hop := qos.Hop{Traffic: p.enforced}
	var use portUse
	for i := range links {
		link := &links[i]
		info := &table[i]
		if info.port.maxGroups > 0 && (i == 0 || info.from != table[i-1].from) {
			use.groups = p.ledger.GroupsInUse(link.From.Switch)
		}
		use.reserved, use.queues = p.ledger.Use(link.From)
		if p.obstacleAt(&info.port, use, link.Delay) != noObstacle || !p.mayCross(link) {
			continue
		}
		hop.Delay = link.Delay
		hop.Egress = info.port.Egress
		hop.Allowance = linkAllowance(&hop.Egress, cmp.Or(info.nearAllowance, p.Allowance), cmp.Or(info.farAllowance, p.Allowance))
		cg.arcs = append(cg.arcs, arc{from: info.from, to: info.to, link: int32(i)})
		added := &cg.arcs[len(cg.arcs)-1]
		added.set(&hop, use.reserved)
		p.setMenu(cg, added, link.From, &hop, use.reserved)
	}
}

// setExits adds an arc for each link to receivers.
func (p *planner) setExits(cg *costGraph) {
	cg.exits = zeroed(cg.exits, len(p.edges))
	cg.leastSkew = 0
	for i := range p.edges {
		edge := &p.edges[i]
		cg.exits[i] = arc{from: int32(p.network.Graph.Index(edge.Out.Switch)), to: none}
		reserved := p.ledger.Reserved(edge.Out)
		cg.exits[i].set(&edge.Hop, reserved)
		p.setMenu(cg, &cg.exits[i], edge.Out, &edge.Hop, reserved)
		cg.leastSkew = max(cg.leastSkew, math.Ceil(float64(edge.ownSkew())/1e3))
	}
}

func (p *planner) mayCross(link *topology.Link) bool {
	arrival, isPinned := p.pinned[link.To.Switch]
	return link.From.Switch != link.To.Switch && (!isPinned || arrival == link.To) && !slices.Contains(p.avoided, link.To.Switch)
}

// groupArcs lists, for each switch, the arcs that have the given end there. It reuses lists, and stores the indexes in backing.
func (cg *costGraph) groupArcs(lists [][]int32, backing []int32, end func(*arc) int32) [][]int32 {
	lists = zeroed(lists, len(cg.distance))
	cg.counts = zeroed(cg.counts, len(cg.distance))
	for i := range cg.arcs {
		cg.counts[end(&cg.arcs[i])]++
	}
	for sw, count := range cg.counts {
		lists[sw] = backing[:0:count]
		backing = backing[count:]
	}
	for i := range cg.arcs {
		sw := end(&cg.arcs[i])
		lists[sw] = append(lists[sw], int32(i))
	}
	return lists
}

// routes gives each switch the arc by which the session reaches it, or none.
type routes []int32

// startAt resets the distances and the frontier for a run of Dijkstra's algorithm from a switch.
func (cg *costGraph) startAt(sw int32) {
	for i := range cg.distance {
		cg.distance[i] = math.Inf(1)
	}
	cg.work -= len(cg.distance) / 16
	cg.distance[sw] = 0
	cg.frontier.Clear()
	cg.frontier.Push(0, sw)
}

// shortestPaths runs Dijkstra's algorithm from the root. The weight function gets each arc with the size to which
// the burst has grown on the way there.
func (cg *costGraph) shortestPaths(weight func(a *arc, burst float64) float64) routes {
	into := slices.Repeat(routes{none}, len(cg.out))
	bursts := cg.carried
	bursts[cg.root] = cg.burst
	cg.startAt(cg.root)
	for cg.frontier.Len() > 0 {
		reached, at := cg.frontier.Pop()
		if reached > cg.distance[at] {
			continue
		}
		cg.work -= 2 * len(cg.out[at])
		for _, index := range cg.out[at] {
			a := &cg.arcs[index]
			if through := reached + weight(a, bursts[at]); through < cg.distance[a.to] {
				cg.distance[a.to] = through
				into[a.to] = index
				bursts[a.to] = bursts[at] + a.growth
				cg.frontier.Push(through, a.to)
			}
		}
	}
	return into
}

// unreachedExit returns the index of an exit that the routes do not reach, or none.
func (cg *costGraph) unreachedExit(into routes) int {
	return slices.IndexFunc(cg.exits, func(exit arc) bool { return exit.from != cg.root && into[exit.from] == none })
}

// widest returns the highest rate for which every exit can be reached.
func (cg *costGraph) widest() float64 {
	// Dijkstra's algorithm finds the widest paths if a path's distance is its negated bottleneck rate.
	cg.startAt(cg.root)
	cg.distance[cg.root] = math.Inf(-1)
	for cg.frontier.Len() > 0 {
		_, at := cg.frontier.Pop()
		for _, index := range cg.out[at] {
			a := &cg.arcs[index]
			if through := max(cg.distance[at], -a.free); through < cg.distance[a.to] {
				cg.distance[a.to] = through
				cg.frontier.Push(through, a.to)
			}
		}
	}
	rate := math.Inf(1)
	for _, exit := range cg.exits {
		rate = min(rate, exit.free, -cg.distance[exit.from])
	}
	return max(0, rate)
}

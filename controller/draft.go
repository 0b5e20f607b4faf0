package controller

import (
	"math"
	"slices"
)

// searchRule is the part of the search for a tree that depends on the [BudgetRule].
type searchRule interface {
	// quickest returns routes that allow a low delay.
	quickest(cg *costGraph) routes
	// measure sets a draft's least delay and skew.
	measure(t *drafter, d *draft)
	// estimate sets the cost of a draft that meets the bounds, and the rate, arrival and delayPrice of each node.
	estimate(t *drafter, d *draft)
	// costEffort returns how much work to spend on making a tree cheaper.
	costEffort(cg *costGraph) int
	// arcCost returns what an arc would cost in place of a node's link, including the price of its delay.
	arcCost(cg *costGraph, a *arc, place *node) float64
}

// draft is a tree that the search is considering. Its cost is estimated in linear time, since solving MODA for
// every draft would take far longer.
type draft struct {
	// nodes start with the ingress switch, and end with the exits in order. A parent comes before its children.
	nodes []node
	// delay and skew are the least that the links' free rates allow.
	delay, skew float64
	// cost is infinite unless delay and skew meet the bounds.
	cost float64
}

// node is a switch or an exit of a draft, together with the link that feeds it. The first node's link is the source's.
type node struct {
	// arc is the node's link. index is its place in the graph's arcs, or none for the source's link and for an exit.
	arc    *arc
	index  int32
	parent int32
	// children counts the links that leave the node.
	children int32

	// burst is the size to which the meter's burst has grown when it reaches the node's link.
	burst float64
	// least is the least delay that the node's link adds to a path. delayBelow is the sum of those delays from the
	// node to the farthest receiver below it.
	least, delayBelow float64
	// nearest and second are the earliest times in which a packet can get from the node to a receiver, through the
	// node's best and second-best child.
	nearest, second float64
	// rate is what the node's link would reserve.
	rate float64
	// arrival is the delay from the source to the node. delayPrice is the cost of one more microsecond of that delay.
	arrival, delayPrice float64

	additiveNode
	burstOnceNode
	classNode
}

// bounds are a request's bounds, in microseconds. skew is infinite if the request does not bound it.
type bounds struct{ delay, skew float64 }

func (b bounds) metBy(d *draft) bool { return d.delay <= b.delay && d.skew <= b.skew }

// drafter makes drafts on a costGraph.
type drafter struct {
	*costGraph
	bounds
	// nodeAt is scratch space. It has the index of each switch's node, or zero.
	nodeAt []int32
}

// layOut sets d to the tree that the routes form from the root to the exits, and works out its least delay and skew.
func (t *drafter) layOut(d *draft, into routes) {
	d.nodes = append(d.nodes[:0], node{index: none, parent: none, least: t.entry})
	for i := range t.exits {
		branch := len(d.nodes)
		for sw := t.exits[i].from; sw != t.root && t.nodeAt[sw] == 0; sw = t.arcs[into[sw]].from {
			d.nodes = append(d.nodes, node{arc: &t.arcs[into[sw]], index: into[sw]})
		}
		slices.Reverse(d.nodes[branch:])
		for at := branch; at < len(d.nodes); at++ {
			t.nodeAt[d.nodes[at].arc.to] = int32(at)
		}
	}
	inner := len(d.nodes)
	for i := range t.exits {
		d.nodes = append(d.nodes, node{arc: &t.exits[i], index: none})
	}
	t.work -= 3 * len(d.nodes)

	d.nodes[0].nearest = math.Inf(1)
	d.nodes[0].second = math.Inf(1)
	for i := 1; i < len(d.nodes); i++ {
		n := &d.nodes[i]
		n.parent = t.nodeAt[n.arc.from]
		n.burst = t.burst
		if n.parent != 0 {
			n.burst = d.nodes[n.parent].burst + d.nodes[n.parent].arc.growth
		}
		if i < inner {
			n.nearest = math.Inf(1)
			n.second = math.Inf(1)
		}
	}
	for i := 1; i < inner; i++ {
		t.nodeAt[d.nodes[i].arc.to] = 0
	}
	d.cost = math.Inf(1)
	t.rule.measure(t, d)
}

// gather sets each node's children, delayBelow, nearest and second, from the leaves up.
func (d *draft) gather() {
	for i := len(d.nodes) - 1; i > 0; i-- {
		n := &d.nodes[i]
		parent := &d.nodes[n.parent]
		soonest := n.arc.earliest + n.nearest
		parent.children++
		parent.delayBelow = max(parent.delayBelow, n.least+n.delayBelow)
		parent.second = min(parent.second, max(parent.nearest, soonest))
		parent.nearest = min(parent.nearest, soonest)
	}
}

// siblingDelay returns the earliest time in which a packet can get from a node's parent to a receiver that is not
// below the node. It is infinite unless the tree forks at the parent.
func (d *draft) siblingDelay(n *node) float64 {
	parent := &d.nodes[n.parent]
	if parent.nearest == n.arc.earliest+n.nearest {
		return parent.second
	}
	return parent.nearest
}

// writeRoutes sets the route of each switch on the draft to the draft's own arc.
func (d *draft) writeRoutes(into routes) {
	for i := range d.nodes {
		if n := &d.nodes[i]; n.index != none {
			into[n.arc.to] = n.index
		}
	}
}

func (d *draft) copyFrom(other *draft) {
	buffer := d.nodes[:0]
	buffer = append(buffer, other.nodes...)
	*d = *other
	d.nodes = buffer
}

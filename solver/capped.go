package solver

import "context"

// capped is the form that both models reduce to. Each node has a height: the
// delay from it to every leaf below. A link's budget is its parent's height less
// its own and an offset. The only constraints are least budgets and caps on
// heights, so subtrees combine in series and in parallel, and nothing crosses
// between them.
type capped struct {
	// nodes are breadth first.
	nodes []node
	// most is the root's height if no cap is lower, and bounds every budget.
	most int64
	// depth is the most links on a path.
	depth int32
	ctx   context.Context

	// step is the size of move that the nodes' gains and losses are for.
	step    int64
	visits  []visit
	refiner *refiner
}

type node struct {
	// first and end enclose its children.
	first, end int32
	// origin is the tree's node that it stands for.
	origin int32
	// restless says that some link below it would gain from a move.
	restless bool
	// spacer marks a node that only carries a cap. Its link is free.
	spacer bool

	height, budget int64
	least, offset  int64
	// floor is the least height that the least budgets allow.
	floor, cap int64

	// gain and loss are the link's change in cost for a step more or less of
	// budget. up and down are the same for a step of the node's height.
	gain, loss, up, down float64
	// price is the link's, and weight the sum of the children's prices. The
	// excess of weight over price is the price of the cap.
	price, weight float64
	curve         curve
}

func (n *node) isLeaf() bool { return n.first == n.end }

// newCapped has the same nodes as the tree, and no caps yet.
func newCapped(ctx context.Context, t *tree) *capped {
	c := &capped{nodes: make([]node, t.Size()), most: t.MaxDelay, ctx: ctx}
	for i := range c.nodes {
		c.nodes[i].set(t, int32(i))
		c.nodes[i].first, c.nodes[i].end = t.FirstChild[i], t.FirstChild[i+1]
	}
	return c
}

func (n *node) set(t *tree, origin int32) {
	n.origin, n.cap = origin, unbounded
	if origin > 0 {
		n.least, n.curve = t.least[origin], newCurve(t.link(origin).Cost)
	}
}

// solve finds the best heights from nothing. The caps must allow some.
func (c *capped) solve() error {
	// A first guess shares each path's slack equally among its links.
	links := make([]int32, len(c.nodes))
	for i := len(c.nodes) - 1; i >= 0; i-- {
		for child := c.nodes[i].first; child < c.nodes[i].end; child++ {
			links[i] = max(links[i], links[child]+1)
		}
	}
	c.depth = links[0]
	var widest int64
	c.place(func(child int32, room int64) int64 {
		share := room / int64(links[child]+1)
		widest = max(widest, share)
		return c.nodes[child].floor + room - share
	})
	return c.improve(widest / 4)
}

// resolve finds the best heights again, after caps and offsets have changed by
// at most shift.
func (c *capped) resolve(shift int64) error {
	c.place(func(child int32, _ int64) int64 { return c.nodes[child].height })
	return c.improve(shift / 2)
}

// place gives each inner node the allowed height that is nearest to a wish.
// room is how far above its floor the node can be.
func (c *capped) place(wish func(child int32, room int64) int64) {
	for i := len(c.nodes) - 1; i >= 0; i-- {
		n := &c.nodes[i]
		n.floor = 0
		for j := n.first; j < n.end; j++ {
			child := &c.nodes[j]
			n.floor = max(n.floor, child.floor+child.least+child.offset)
		}
	}
	c.nodes[0].height = min(c.most, c.nodes[0].cap)
	for i := range c.nodes {
		n := &c.nodes[i]
		for j := n.first; j < n.end; j++ {
			child := &c.nodes[j]
			span := n.height - child.offset
			if !child.isLeaf() {
				child.height = max(child.floor, min(wish(j, span-child.least-child.floor), span-child.least, child.cap))
			}
			child.budget = span - child.height
		}
	}
}

// deep is the depth from which descent alone is too slow: it moves a height one
// step a pass, and the steps that it must go add up along a path.
const deep = 150

// improve makes the heights optimal. Budgets are about distance from their best.
func (c *capped) improve(distance int64) error {
	if c.depth >= deep {
		return c.refine(max(1, distance))
	}
	return c.descend(max(1, distance))
}

package solver

import "context"

// conserving reduces the work-conserving model. A packet's earliest arrival does
// not depend on budgets there, so skew only caps the height of each link's
// subtree: at MaxSkew plus the propagation to the nearest destination that
// parts from it at its upper end.
type conserving struct {
	*tree
	// nearest is the destination at or below each node that is first to get a
	// packet, and nearChild the child that leads to it. rival is the nearest
	// that is not below that child. Both are -1 where there is none.
	nearest, nearChild, rival []int32
}

func newConserving(t *tree) *conserving {
	size := t.Size()
	space := make([]int32, 3*size)
	w := &conserving{t, space[:size], space[size : 2*size], space[2*size:]}
	for node := size - 1; node >= 0; node-- {
		nearest, nearChild, rival := int32(-1), int32(-1), int32(-1)
		if t.Destination[node] {
			nearest = node
		}
		for child := range t.Children(node) {
			switch other := w.nearest[child]; {
			case nearest < 0 || t.lead[other] < t.lead[nearest]:
				nearest, nearChild, rival = other, child, nearest
			case rival < 0 || t.lead[other] < t.lead[rival]:
				rival = other
			}
		}
		w.nearest[node], w.nearChild[node], w.rival[node] = nearest, nearChild, rival
	}
	return w
}

// early returns the nearest destination that parts from a link at its upper end, or -1.
func (w *conserving) early(child int32) int32 {
	parent := w.Parent[child]
	if child == w.nearChild[parent] {
		return w.rival[parent]
	}
	return w.nearest[parent]
}

// demand returns the least delay and skew, and the destinations that set them.
func (w *conserving) demand(int64) demand {
	d := demand{delay: w.rise(0), delayWitness: []int32{w.farthest[0]}}
	worst := int32(0)
	for child := int32(1); child < w.Size(); child++ {
		if early, parent := w.early(child), w.Parent[child]; early >= 0 {
			if skew := w.least[child] + w.rise(child) - w.lead[early] + w.lead[parent]; skew > d.skew {
				d.skew, worst = skew, child
			}
		}
	}
	if worst > 0 {
		d.skewWitness = []int32{w.farthest[worst], w.early(worst)}
	}
	return d
}

// cap returns the cap that an early destination puts on the height of a node
// above it. It is unbounded if the bound on delay is at least as tight.
func (w *conserving) cap(node, early int32) int64 {
	if early >= 0 {
		if height := w.maxSkew() + w.lead[early] - w.lead[node]; height < w.MaxDelay-w.reach[node] {
			return height
		}
	}
	return unbounded
}

// reduce caps each node as its near child needs. Where the other children need
// a lower cap, they hang from a spacer that has it.
func (w *conserving) reduce(ctx context.Context) *capped {
	lower := func(node int32) bool {
		return w.nearChild[node] >= 0 && w.rival[node] >= 0 && w.cap(node, w.nearest[node]) < w.cap(node, w.rival[node])
	}
	size := w.Size()
	for node := range w.Size() {
		if lower(node) {
			size++
		}
	}
	c := &capped{nodes: make([]node, size), most: w.MaxDelay, ctx: ctx}
	c.nodes[0].set(w.tree, 0)
	count := int32(1)
	for i := range c.nodes {
		n := &c.nodes[i]
		origin, near := n.origin, w.nearChild[n.origin]
		n.first = count
		split := !n.spacer && lower(origin)
		for child := range w.Children(origin) {
			if n.spacer && child != near || !n.spacer && (!split || child == near) {
				c.nodes[count].set(w.tree, child)
				count++
			}
		}
		if split {
			c.nodes[count] = node{origin: origin, spacer: true}
			count++
		}
		if n.end, n.cap = count, w.cap(origin, w.nearest[origin]); !n.spacer && near >= 0 {
			n.cap = w.cap(origin, w.rival[origin])
		}
	}
	return c
}

func (w *conserving) solve(ctx context.Context) (*capped, []pair, error) {
	c := w.reduce(ctx)
	if err := c.solve(); err != nil {
		return nil, nil, err
	}
	c.setPrices()
	p := newPairing(c)
	supplies := make([]supply, len(c.nodes))
	for i := int32(len(c.nodes)) - 1; i >= 0; i-- {
		n := &c.nodes[i]
		if n.isLeaf() {
			supplies[i] = p.leaf(i)
		}
		owed := n.capPrice()
		for j := n.first; j < n.end; j++ {
			if child := &c.nodes[j]; n.height == n.cap && !child.spacer {
				owed = p.deal(&supplies[j], owed, w.early(child.origin), n.origin)
			}
			supplies[i] = p.join(supplies[i], supplies[j])
		}
	}
	if c.nodes[0].height == c.most {
		p.deal(&supplies[0], everything, -1, 0)
	}
	return c, p.pairs, nil
}

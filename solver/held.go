package solver

import "context"

// held reduces the held model.
//
// Call a destination with no destination above it a branch. Of all below a
// branch only its own earliest arrival and its leaves' latest matter. Measure
// distances on the tree by variation. Then some optimum has a centre, a point on
// the tree, such that for every branch:
//
//   - its height is at most MaxSkew less its distance from the centre, and
//   - its leaves fall short of MaxDelay by the distance from the centre up to
//     where the branch's path parts from it.
//
// Any budgets of that form keep the bounds. The least cost is convex along every
// path of centres, and prices say which way it falls, so the centre is found by
// bisection. docs/solver.md has the argument.
type held struct {
	*tree
	branches []int32
	// upper lists, breadth first, the nodes from the source down to the branches.
	upper []int32
	// The centre is on the path to target, at the variation depth from the source.
	target int32
	depth  int64
	// parting is, for upper nodes, the depth where their path leaves the target's.
	parting []int64
	onPath  []bool
}

func newHeld(t *tree) *held {
	size := t.Size()
	h := &held{tree: t, upper: make([]int32, 1, size), branches: make([]int32, 0, size), parting: make([]int64, size), onPath: make([]bool, size)}
	for i := 0; i < len(h.upper); i++ {
		if node := h.upper[i]; t.Destination[node] {
			h.branches = append(h.branches, node)
		} else {
			for child := range t.Children(node) {
				h.upper = append(h.upper, child)
			}
		}
	}
	// The branch that reaches farthest, by variation and then least budgets, is
	// the only one that can pull the centre away from the source.
	target := h.branches[0]
	for _, branch := range h.branches {
		if h.extent(branch) > h.extent(target) {
			target = branch
		}
	}
	h.aim(target)
	return h
}

func (h *held) extent(branch int32) int64 { return h.lead[branch] + h.rise(branch) }

func (h *held) aim(target int32) {
	h.target = target
	clear(h.onPath)
	for node := target; node >= 0; node = h.Parent[node] {
		h.onPath[node] = true
	}
	for _, node := range h.upper {
		if h.parting[node] = h.lead[node]; !h.onPath[node] {
			h.parting[node] = h.parting[h.Parent[node]]
		}
	}
}

// shallowest returns the least depth of a centre under a bound on skew.
func (h *held) shallowest(maxSkew int64) int64 { return max(0, h.extent(h.target)-maxSkew) }

// deepest returns the greatest depth that keeps the bounds, given that some does.
func (h *held) deepest() int64 {
	depth := h.lead[h.target]
	for _, branch := range h.branches {
		parting := h.parting[branch]
		depth = min(depth, max(parting, min(h.maxSkew()-h.extent(branch)+2*parting, h.MaxDelay-h.reach[h.farthest[branch]]+parting)))
	}
	return depth
}

// demand returns the least skew, and the least delay under maxSkew or that skew,
// with the destinations that set them.
func (h *held) demand(maxSkew int64) demand {
	var d demand
	first, rival := h.target, h.target
	d.skew = h.rise(first)
	for _, branch := range h.branches {
		// The centre must be within reach of both, or of this one alone.
		if skew := (h.extent(first) + h.extent(branch) - 2*h.parting[branch] + 1) / 2; branch != first && skew > d.skew {
			d.skew, rival = skew, branch
		}
	}
	d.skewWitness = []int32{first, h.farthest[first], rival, h.farthest[rival]}

	depth, latest := h.shallowest(max(maxSkew, d.skew)), first
	for _, branch := range h.branches {
		if delay := h.reach[h.farthest[branch]] + max(0, depth-h.parting[branch]); delay > d.delay {
			d.delay, latest = delay, branch
		}
	}
	d.delayWitness = []int32{h.farthest[latest], first, h.farthest[first]}
	if h.rise(0) > h.MaxDelay {
		d.delayWitness = []int32{h.farthest[0]}
	}
	return d
}

// centre sets the branches' caps and offsets for a depth.
func (h *held) centre(c *capped, depth int64) {
	h.depth = depth
	for _, branch := range h.branches {
		n, shared := &c.nodes[branch], min(depth, h.parting[branch])
		n.offset = depth - shared
		n.cap = h.maxSkew() - n.offset - (h.lead[branch] - shared)
	}
}

func (h *held) solve(ctx context.Context) (*capped, []pair, error) {
	c := newCapped(ctx, h.tree)
	// Down to where the first branch parts, a deeper centre is only better.
	low := h.lead[h.target]
	for _, branch := range h.branches {
		low = min(low, h.parting[branch])
	}
	low = max(low, h.shallowest(h.maxSkew()))
	h.centre(c, low)
	if err := c.solve(); err != nil {
		return nil, nil, err
	}

	b := newBalance(h, c)
	var search bracket
	for pull := b.weigh(); pull.slope != 0; pull = b.weigh() {
		if pull.towards != 0 {
			h.aim(pull.towards)
		}
		if pull.towards != 0 || !search.open {
			search = bracket{open: true, low: h.depth, high: h.deepest()}
		}
		depth, found := search.next(h.depth, pull.slope)
		if !found {
			// Only rounding can pull two neighbouring centres towards each other.
			break
		}
		shift := max(depth-h.depth, h.depth-depth)
		h.centre(c, depth)
		if err := c.resolve(shift); err != nil {
			return nil, nil, err
		}
	}
	return c, b.pair(), nil
}

// bracket narrows down where a rising slope passes zero.
type bracket struct {
	open bool
	// low and high are the depths still in question. The slopes are those just
	// outside them, or zero while unknown.
	low, high           int64
	lowSlope, highSlope float64
	lastSlope           float64
}

// next takes the slope at a depth, and returns the depth to try. It interpolates,
// and discounts an end that has not moved, so that both ends close in.
func (b *bracket) next(depth int64, slope float64) (int64, bool) {
	again := (slope < 0) == (b.lastSlope < 0)
	if b.lastSlope = slope; slope < 0 {
		if b.low, b.lowSlope = depth+1, slope; again {
			b.highSlope /= 2
		}
	} else if b.high, b.highSlope = depth-1, slope; again {
		b.lowSlope /= 2
	}
	share := 0.5
	if b.lowSlope != 0 && b.highSlope != 0 {
		share = min(max(b.lowSlope/(b.lowSlope-b.highSlope), 1.0/16), 15.0/16)
	}
	return min(b.low+int64(share*float64(b.high-b.low+1)), b.high), b.low <= b.high
}

package solver

import "slices"

// balance finds out whether the held model's centre is in the best place.
//
// Moving it down into a subtree raises the caps inside by one, which saves their
// prices, and takes one from the leaves outside, which costs their weights. The
// centre is best when some valid prices make no move worth while. Those prices
// then pair up into a certificate.
type balance struct {
	*held
	c *capped
	// side is, for upper nodes, outside, or the subtree that the centre would enter
	// by moving towards it, or the branch itself if the centre is on it.
	side []int32
	// weight and capPrice sum the branches' below each upper node.
	weight, capPrice []float64
	// own and later are for reprice.
	own, later []hexagon
}

const (
	outside = -1
	// above marks a node that is level with the centre, or on the way to it.
	above = -2
	// below marks a node under a branch.
	below = -3
)

// pull is the change in cost for a unit more of depth. towards, unless zero, is
// a new target for it.
type pull struct {
	slope   float64
	towards int32
}

func newBalance(h *held, c *capped) *balance {
	size := h.Size()
	sums := make([]float64, 2*size)
	return &balance{held: h, c: c, side: slices.Repeat([]int32{below}, int(size)), weight: sums[:size], capPrice: sums[size:]}
}

// weigh returns no pull if the centre is best. The prices then prove it.
func (b *balance) weigh() pull {
	b.c.setPrices()
	heaviest, outsideWeight := b.sum()
	total := b.weight[0]
	// One move at most can seem worth while. Other prices may yet deny it.
	switch {
	case b.lead[heaviest] > b.depth && b.capPrice[heaviest]-(total-b.weight[heaviest]) > tie*total:
		slope := b.reprice(func(branch int32) bool { return b.side[branch] == heaviest })
		if slope >= -tie*total {
			break
		}
		if b.side[b.target] == heaviest {
			return pull{slope: slope}
		}
		return pull{slope, b.dearestBranch(heaviest)}
	case outsideWeight-b.insideCapPrice() > tie*total:
		if slope := b.reprice(func(branch int32) bool { return b.side[branch] != outside }); slope > tie*total {
			return pull{slope: slope}
		}
	}
	return pull{}
}

// sum sets side, weight and capPrice. It returns the side whose caps have the
// highest price, and the weight outside.
func (b *balance) sum() (heaviest int32, outsideWeight float64) {
	for _, node := range b.upper {
		side := int32(above)
		if node > 0 {
			side = b.side[b.Parent[node]]
		}
		switch {
		case side != above:
		case b.parting[node] < b.depth && !b.onPath[node]:
			side = outside
		case b.lead[node] > b.depth || b.Destination[node]:
			side = node
		}
		b.side[node], b.weight[node], b.capPrice[node] = side, 0, 0
	}
	heaviest = b.side[b.target]
	for _, node := range slices.Backward(b.upper) {
		if n := &b.c.nodes[node]; b.Destination[node] {
			b.weight[node], b.capPrice[node] = n.weight, n.weight-n.price
			if b.side[node] == outside {
				outsideWeight += n.weight
			}
		}
		if node > 0 {
			b.weight[b.Parent[node]] += b.weight[node]
			b.capPrice[b.Parent[node]] += b.capPrice[node]
		}
	}
	for _, node := range b.upper {
		if b.side[node] == node && b.capPrice[node] > b.capPrice[heaviest] {
			heaviest = node
		}
	}
	return heaviest, outsideWeight
}

func (b *balance) insideCapPrice() (total float64) {
	for _, branch := range b.branches {
		if b.side[branch] != outside {
			total += b.capPrice[branch]
		}
	}
	return total
}

func (b *balance) dearestBranch(node int32) int32 {
	for !b.Destination[node] {
		dearest := b.FirstChild[node]
		for child := range b.Children(node) {
			if b.capPrice[child] > b.capPrice[dearest] {
				dearest = child
			}
		}
		node = dearest
	}
	return node
}

// pair matches each cap with leaves that are exactly MaxSkew later than its
// branch can be. Leaves outside suit caps inside, and leaves inside suit caps on
// any other side. What is left of the leaves inside goes to the bound on delay.
func (b *balance) pair() []pair {
	heaviest, _ := b.sum()
	p := newPairing(b.c)
	supplies, outer := b.gather(p)
	var sides, payers []int32
	for _, node := range b.upper {
		if b.side[node] == node && node != heaviest {
			sides = append(sides, node)
		}
		if n := &b.c.nodes[node]; b.Destination[node] && n.weight > n.price && n.height == n.cap {
			payers = append(payers, node)
		}
	}
	slices.SortStableFunc(payers, func(x, y int32) int { return int(b.side[x] - b.side[y]) })
	payersOn := func(side int32) []int32 {
		start, _ := slices.BinarySearchFunc(payers, side, func(x, side int32) int { return int(b.side[x] - side) })
		end, _ := slices.BinarySearchFunc(payers, side+1, func(x, side int32) int { return int(b.side[x] - side) })
		return payers[start:end]
	}
	pay := func(from *supply, branch int32) {
		b.capPrice[branch] = p.deal(from, b.capPrice[branch], branch, branch)
	}

	// The heaviest side takes from the last sides, and each other side from those
	// before it. Since no side's caps outweigh its leaves, nobody runs short.
	last := len(sides) - 1
	for _, branch := range payersOn(heaviest) {
		for pay(&outer, branch); last >= 0; last-- {
			if pay(&supplies[sides[last]], branch); b.capPrice[branch] <= 0 {
				break
			}
		}
		if b.lead[branch] == b.depth {
			pay(&supplies[branch], branch)
		}
	}
	inner := supplies[heaviest]
	for _, side := range sides {
		for _, branch := range payersOn(side) {
			pay(&outer, branch)
			pay(&inner, branch)
		}
		inner = p.join(inner, supplies[side])
	}
	for _, branch := range payersOn(outside) {
		pay(&inner, branch)
	}
	if root := &b.c.nodes[0]; root.height == b.MaxDelay && root.weight > 0 {
		p.deal(&inner, everything, -1, 0)
	}
	return p.pairs
}

// gather returns the supply under each side's node, and that of all outside.
func (b *balance) gather(p *pairing) (supplies []supply, outer supply) {
	supplies = make([]supply, b.Size())
	sideOf := make([]int32, b.Size())
	for _, branch := range b.branches {
		sideOf[branch] = b.side[branch]
	}
	for node := range b.Size() {
		if b.side[node] == below {
			sideOf[node] = sideOf[b.Parent[node]]
		}
		switch side := sideOf[node]; {
		case !b.IsLeaf(node):
		case side == outside:
			outer = p.join(outer, p.leaf(node))
		default:
			supplies[side] = p.join(supplies[side], p.leaf(node))
		}
	}
	return supplies, outer
}

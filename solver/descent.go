package solver

import (
	"math"
	"slices"
)

// Descent moves every height by a step up, a step down or not at all, in the way
// that saves most. One pass up the tree prices the choices, and one pass down
// takes them, so this minimum cut takes linear time. The cost is L-natural
// convex in the heights, so they are optimal when no move by one saves anything.

// visit is a node whose children are to move, and the way that it moved itself.
type visit struct {
	node int32
	move int32
}

// descend takes steps that shrink from step to one.
func (c *capped) descend(step int64) error {
	for ; ; step = (step + 2) / 3 {
		if _, err := c.settle(step, math.MaxInt); err != nil || step == 1 {
			return err
		}
	}
}

// settle moves by one size of step until that saves nothing, and reports whether
// it got there within so many passes.
func (c *capped) settle(step int64, passes int) (bool, error) {
	c.step = step
	for i := len(c.nodes) - 1; i >= 0; i-- {
		n := &c.nodes[i]
		n.gain, n.loss = c.gain(n), c.loss(n)
		c.survey(n)
	}
	for ; passes > 0; passes-- {
		if err := c.ctx.Err(); err != nil {
			return false, err
		}
		if !c.nodes[0].restless {
			break
		}
		c.move()
		for _, visited := range slices.Backward(c.visits) {
			c.survey(&c.nodes[visited.node])
		}
	}
	return !c.nodes[0].restless, nil
}

func (c *capped) gain(n *node) float64 {
	saving, doubt := n.curve.saving(n.budget, c.step, c.most)
	return larger(0, saving-doubt)
}

func (c *capped) loss(n *node) float64 {
	if n.budget-c.step < n.least {
		return math.Inf(1)
	}
	saving, doubt := n.curve.saving(n.budget-c.step, c.step, c.most)
	return saving + doubt
}

// larger and smaller are quicker than max and min, which must look for NaN.
func larger(a, b float64) float64 {
	if a > b {
		return a
	}
	return b
}

func smaller(a, b float64) float64 {
	if a < b {
		return a
	}
	return b
}

// margins returns what a step more gains and a step less loses, for the link
// and for the node's height. A height that cannot rise gains less than nothing.
func (c *capped) margins(n *node) (gain, loss, up, down float64) {
	up = n.up
	if n.height+c.step > n.cap {
		up = -1
	}
	return n.gain, larger(n.loss, n.gain), up, n.down
}

// survey works out a node's up and down from its children's.
func (c *capped) survey(n *node) {
	if n.isLeaf() {
		n.up, n.down = -1, math.Inf(1)
		return
	}
	var upSum, downSum float64
	restless := false
	children := c.nodes[n.first:n.end]
	for i := range children {
		// A link and its subtree share their steps. Of the four at stake they hold
		// the best two, so the middle two are the ones to give up or to add.
		gain, loss, up, down := c.margins(&children[i])
		add, giveUp := larger(gain, up), smaller(loss, down)
		if add > giveUp {
			add, giveUp, restless = giveUp, add, true
		}
		upSum, downSum, restless = upSum+add, downSum+giveUp, restless || children[i].restless
	}
	n.up, n.down, n.restless = upSum, downSum, restless
}

// move takes the best move. It enters only subtrees where something happens.
func (c *capped) move() {
	c.visits = append(c.visits[:0], visit{})
	for next := 0; next < len(c.visits); next++ {
		parent := c.visits[next]
		for i, end := c.nodes[parent.node].first, c.nodes[parent.node].end; i < end; i++ {
			n := &c.nodes[i]
			gain, loss, up, down := c.margins(n)
			var move int32
			switch {
			case parent.move > 0 && up > gain, parent.move == 0 && up > loss:
				move = 1
			case parent.move < 0 && down < loss, parent.move == 0 && gain > down:
				move = -1
			}
			n.height += int64(move) * c.step
			c.shiftBudget(n, parent.move-move)
			if move != 0 || n.restless {
				c.visits = append(c.visits, visit{i, move})
			}
		}
	}
}

func (c *capped) shiftBudget(n *node, steps int32) {
	if steps == 0 {
		return
	}
	n.budget += int64(steps) * c.step
	// The step just taken is the one to take back, with its doubt the other way.
	const widen = (1 + rounding) / (1 - rounding)
	switch {
	case n.curve.kind == unknownCurve:
		n.gain, n.loss = c.gain(n), c.loss(n)
	case steps > 0:
		n.gain, n.loss = c.gain(n), n.gain*widen
	default:
		n.gain, n.loss = n.loss/widen, c.loss(n)
	}
}

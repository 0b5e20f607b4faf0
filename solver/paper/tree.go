// Package paper has the methods of Tran and Harris, "Near-optimal allocation of
// delay requirements on multicast trees", and those of Lorenz and Orda that it
// describes. They are for study and comparison: [solver.Solve] is exact, and far
// quicker. Most take time in proportion to the bound on delay.
//
// Budgets are in the order of the problem's links.
//
// The package keeps no state between calls and starts no goroutines. It calls package
// solver for validation. Each link's Cost, and the writer of [WriteLP], are called on
// the caller's goroutine with no lock held.
package paper

import (
	"errors"
	"fmt"
	"math"

	"github.com/modacast/modacast/solver"
	"github.com/modacast/modacast/solver/internal/rooted"
)

// ErrInfeasible is returned when no budgets keep the bounds.
var ErrInfeasible = errors.New("no budgets keep the bounds")

const unbounded = math.MaxInt64 / 4

type tree struct {
	solver.Problem
	rooted.Tree
	// leastArrival sums the least budgets from the source. leastHeight is their
	// greatest sum from a node to a leaf.
	leastArrival, leastHeight []int64
}

// newTree is for the paper's methods, which add budgets up along every path and move
// them a unit at a time.
func newTree(p solver.Problem) (*tree, error) {
	t, err := newAnyTree(p)
	if err != nil {
		return nil, err
	}
	for _, link := range p.Links {
		if hasChoices(link) {
			return nil, fmt.Errorf("link %s->%s has choices, but the paper's methods need convex costs; use the exact solver", link.From, link.To)
		}
		if link.JoinsRun {
			return nil, fmt.Errorf("link %s->%s joins a run, but the paper's methods can only add budgets up; use the exact solver", link.From, link.To)
		}
	}
	return t, nil
}

// newAnyTree also accepts runs and choices. leastArrival and leastHeight ignore both.
func newAnyTree(p solver.Problem) (*tree, error) {
	if err := p.Validate(); err != nil {
		return nil, err
	}
	shape, err := rooted.New(p.Source, p.Destinations, len(p.Links), func(i int) (string, string) { return p.Links[i].From, p.Links[i].To })
	if err != nil {
		return nil, err
	}
	t := &tree{Problem: p, Tree: shape, leastHeight: make([]int64, shape.Size())}
	t.leastArrival = t.Cumulative(t.least)
	for node := t.Size() - 1; node > 0; node-- {
		t.leastHeight[t.Parent[node]] = max(t.leastHeight[t.Parent[node]], t.leastHeight[node]+t.least(node))
	}
	return t, nil
}

// newPlainTree is for Lorenz and Orda's problems, which have no bound on skew.
func newPlainTree(p solver.Problem) (*tree, error) {
	t, err := newTree(p)
	switch {
	case err != nil:
		return nil, err
	case p.MaxSkew != nil:
		return nil, errors.New("this method cannot keep a bound on skew")
	case t.leastHeight[0] > p.MaxDelay:
		return nil, ErrInfeasible
	}
	return t, nil
}

func (t *tree) link(node int32) *solver.Link { return &t.Links[t.Link[node]] }
func (t *tree) least(node int32) int64       { return t.link(node).LeastBudget() }

func (t *tree) name(node int32) string {
	if node == 0 {
		return t.Source
	}
	return t.link(node).To
}

// change returns the change in a link's cost if its budget changes by delta, or
// infinity if that is not allowed.
func (t *tree) change(node int32, budget, delta int64) float64 {
	if budget+delta < t.least(node) || budget+delta > t.MaxDelay {
		return math.Inf(1)
	}
	cost := t.link(node).Cost
	return cost.At(budget+delta) - cost.At(budget)
}

// byNode checks that budgets keep the bound on delay, and orders them by node.
func (t *tree) byNode(budgets []int64) ([]int64, error) {
	delay, _, err := solver.Extremes(t.Problem, budgets)
	if err != nil {
		return nil, err
	}
	if delay > t.MaxDelay {
		return nil, fmt.Errorf("the budgets add up to %d, over max_delay %d", delay, t.MaxDelay)
	}
	ordered := make([]int64, t.Size())
	for node := int32(1); node < t.Size(); node++ {
		ordered[node] = budgets[t.Link[node]]
		if ordered[node] < t.least(node) {
			return nil, fmt.Errorf("the link to %s cannot have the budget %d", t.name(node), ordered[node])
		}
	}
	return ordered, nil
}

func (t *tree) byLink(budgets []int64) []int64 {
	ordered := make([]int64, len(t.Links))
	for node := int32(1); node < t.Size(); node++ {
		ordered[t.Link[node]] = budgets[node]
	}
	return ordered
}

func (t *tree) leastBudgets() []int64 {
	budgets := make([]int64, t.Size())
	for node := int32(1); node < t.Size(); node++ {
		budgets[node] = t.least(node)
	}
	return budgets
}

func (t *tree) cost(budgets []int64) (total float64) {
	for node := int32(1); node < t.Size(); node++ {
		total += t.link(node).Cost.At(budgets[node])
	}
	return total
}

// worthwhile reports whether two changes in cost together are a saving that is
// more than rounding.
func worthwhile(gain, loss float64) bool { return gain+loss < -1e-12*math.Abs(gain) }

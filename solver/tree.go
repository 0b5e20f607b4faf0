package solver

import (
	"math"

	"github.com/modacast/modacast/solver/internal/rooted"
)

// unbounded stands for an absent bound. It is small enough that sums do not overflow.
const unbounded = math.MaxInt64 / 4

// tree is a problem that has been checked and numbered.
type tree struct {
	Problem
	rooted.Tree
	// least is each link's least budget. leastArrival sums those from the source.
	least, leastArrival []int64
	// earlySum sums, from the source, the quantity that determines a packet's earliest
	// arrival: variation under Held, and propagation under WorkConserving.
	earlySum []int64
	// farthest is the leaf with the greatest leastArrival below each node.
	farthest []int32
	// hasRuns says that some link joins a run. leastArrival and farthest ignore runs.
	hasRuns bool
	// hasChoices says that some link's cost is a [Choices].
	hasChoices bool
}

func (t *tree) link(node int32) *Link { return &t.Links[t.Link[node]] }

func (t *tree) name(node int32) string {
	if node == 0 {
		return t.Source
	}
	return t.link(node).To
}

// leastHeight returns the least delay from a node to the farthest leaf below it.
func (t *tree) leastHeight(node int32) int64 {
	return t.leastArrival[t.farthest[node]] - t.leastArrival[node]
}

func (t *tree) maxSkew() int64 {
	if t.MaxSkew == nil {
		return unbounded
	}
	return *t.MaxSkew
}

func newTree(p Problem) (*tree, error) {
	if err := checkValues(&p); err != nil {
		return nil, err
	}
	shape, err := rooted.New(p.Source, p.Destinations, len(p.Links), func(i int) (string, string) { return p.Links[i].From, p.Links[i].To })
	if err != nil {
		return nil, err
	}
	size := shape.Size()
	space := make([]int64, 3*size)
	t := &tree{Problem: p, Tree: shape, least: space[:size], leastArrival: space[size : 2*size], earlySum: space[2*size:], farthest: make([]int32, size)}
	for node := int32(1); node < size; node++ {
		link, parent := t.link(node), t.Parent[node]
		t.hasRuns = t.hasRuns || link.JoinsRun
		if _, listed := link.Cost.(Choices); listed {
			t.hasChoices = true
		}
		t.least[node] = link.LeastBudget()
		t.earlySum[node] = t.earlySum[parent] + link.Propagation
		if p.Model == Held {
			t.earlySum[node] = t.earlySum[parent] + link.Variation
		}
	}
	t.sumLeast()
	return t, nil
}

// sumLeast derives leastArrival and farthest from the least budgets.
func (t *tree) sumLeast() {
	size := t.Size()
	t.farthest[0] = 0
	for node := int32(1); node < size; node++ {
		t.farthest[node] = node
		t.leastArrival[node] = t.leastArrival[t.Parent[node]] + t.least[node]
	}
	for node := size - 1; node > 0; node-- {
		if parent := t.Parent[node]; t.leastArrival[t.farthest[node]] >= t.leastArrival[t.farthest[parent]] {
			t.farthest[parent] = t.farthest[node]
		}
	}
}

package verify

import (
	"fmt"
	"math"

	"github.com/modacast/modacast/solver"
)

const maxConflict = 16

// checkConflict proves that no budgets keep the bounds of the named destinations. It writes every constraint
// among them as a bound on the difference of two arrival times. Such a system is infeasible exactly if its
// constraint graph has a negative cycle. Choices can conflict without one, and then it takes a search.
func (t *tree) checkConflict(names []string) error {
	if len(names) > maxConflict && !t.hasChoices {
		return fmt.Errorf("a conflict may name at most %d destinations", maxConflict)
	}
	var members []*vertex
	for _, name := range names {
		v, err := t.destination(name)
		if err != nil {
			return err
		}
		members = append(members, v)
	}
	if t.hasRuns {
		if t.leastBudgetsFeasible(members) {
			return noConflict(names)
		}
		return nil
	}
	// Compute latest and earliest under the least budgets. The difference constraints are built from those
	// sums.
	for _, v := range t.order[1:] {
		link := t.Links[v.link]
		v.latest = v.parent.latest + t.leastBudget(link)
		v.earliest = v.parent.earliest + link.Propagation
		if t.Model == solver.Held {
			v.earliest = v.parent.earliest - link.Variation
		}
	}

	switch {
	case len(members) <= maxConflict && !satisfiable(t.boundsAmong(members)):
		return nil
	case t.hasChoices:
		return t.checkNoChoiceFits(members, names)
	}
	return noConflict(names)
}

func noConflict(names []string) error {
	return fmt.Errorf("the bounds of %v can all be kept, so they are no conflict", names)
}

// bound is a difference constraint: the arrival time at high, minus the arrival time at low, may not exceed
// most.
type bound struct {
	high, low *vertex
	most      int64
}

func (t *tree) boundsAmong(members []*vertex) (bounds []bound, vertices int) {
	points := map[*vertex]bool{t.order[0]: true}
	for _, late := range members {
		bounds = append(bounds, bound{late, t.order[0], t.MaxDelay})
		for _, early := range members {
			at := fork(late, early)
			points[at] = true
			if t.MaxSkew == nil || late == early {
				continue
			}
			skew := bound{late, at, *t.MaxSkew + early.earliest - at.earliest}
			if t.Model == solver.Held {
				skew.low = early
			}
			bounds = append(bounds, skew)
		}
	}
	for upper := range points {
		for lower := range points {
			if fork(upper, lower) == upper {
				bounds = append(bounds, bound{upper, lower, upper.latest - lower.latest})
			}
		}
	}
	return bounds, len(points)
}

// satisfiable reports whether the difference constraints have a solution. It looks for a negative cycle with
// the Bellman-Ford algorithm.
func satisfiable(bounds []bound, vertices int) bool {
	arrival := map[*vertex]int64{}
	for range vertices + 1 {
		settled := true
		for _, b := range bounds {
			limit := arrival[b.low] + b.most
			if limit < math.MinInt64/2 {
				// Only a negative cycle can produce so low a value. Stop before the sum overflows.
				return false
			}
			if arrival[b.high] > limit {
				arrival[b.high] = limit
				settled = false
			}
		}
		if settled {
			return true
		}
	}
	return false
}

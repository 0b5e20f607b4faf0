// Package verify checks an answer to a MODA problem against the problem's definition.
//
// The package owns the checks of budgets, optimality certificates and conflicts. It uses the solver's types and cost
// formulas, but none of its algorithms, so that a bug in the solver is not repeated here. It keeps no state, does no
// I/O and starts no goroutines.
package verify

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/modacast/modacast/solver"
)

// Answer returns nil if it can prove the status that a solution claims: feasible, optimal or infeasible. The
// problem must be valid.
func Answer(p solver.Problem, s solver.Solution) error {
	t := newTree(p)
	switch s.Status {
	case solver.Infeasible:
		if s.Conflict == nil {
			return errors.New("it says infeasible, but names no conflict")
		}
		return t.checkConflict(s.Conflict.Destinations)
	case solver.Feasible:
		return t.checkBudgets(s)
	case solver.Optimal:
		if err := t.checkBudgets(s); err != nil {
			return err
		}
		if t.hasChoices {
			return t.checkCheapest(s)
		}
		if s.Certificate == nil {
			return errors.New("it says optimal, but has no certificate")
		}
		return t.checkCertificate(s)
	}
	return fmt.Errorf("the status %q claims nothing that can be checked", s.Status)
}

// checkBudgets checks that the budgets keep every bound and have the stated cost. It also sets each vertex's
// latest and earliest arrival, which the certificate check uses.
func (t *tree) checkBudgets(s solver.Solution) error {
	if len(s.Budgets) != len(t.Links) {
		return fmt.Errorf("there are %d budgets for %d links", len(s.Budgets), len(t.Links))
	}
	var cost, magnitude float64
	for _, v := range t.order[1:] {
		link := t.Links[v.link]
		budget := s.Budgets[v.link]
		if budget < link.Propagation+link.Variation || budget < link.MinBudget || budget > t.MaxDelay {
			return fmt.Errorf("link %s->%s cannot have the budget %d", link.From, link.To, budget)
		}
		if choices, listed := link.Cost.(solver.Choices); listed && math.IsInf(choices.At(budget), 1) {
			return fmt.Errorf("the budget %d is not among the choices of link %s->%s", budget, link.From, link.To)
		}
		v.latest = v.parent.latest + budget
		v.earliest = v.parent.earliest + link.Propagation
		if t.Model == solver.Held {
			v.earliest = v.parent.earliest + budget - link.Variation
		}
		if v.latest > t.MaxDelay && !t.hasRuns {
			return fmt.Errorf("the delay to %s is %d, over max_delay %d", v.name, v.latest, t.MaxDelay)
		}
		cost += link.Cost.At(budget)
		magnitude += math.Abs(link.Cost.At(budget))
	}
	t.tolerance = costTolerance*magnitude + negligibleCost
	if !(math.Abs(cost-s.Cost) <= t.tolerance) {
		return fmt.Errorf("the budgets cost %v, not %v", cost, s.Cost)
	}
	if t.hasRuns {
		return t.checkRunBounds(s.Budgets)
	}
	return t.checkSkew()
}

// checkSkew checks the skew bound between all pairs of destinations. Working from the leaves up, it finds
// each subtree's latest and earliest destination, and compares them with those of the preceding sibling
// subtrees.
func (t *tree) checkSkew() error {
	if t.MaxSkew == nil {
		return nil
	}
	for _, v := range slices.Backward(t.order) {
		if v.isDestination {
			v.last = v
			v.first = v
		}
		for _, child := range v.children {
			if v.last == nil {
				v.last = child.last
				v.first = child.first
				continue
			}
			for _, ends := range [][2]*vertex{{child.last, v.first}, {v.last, child.first}} {
				if skew := skewAt(v, ends[0], ends[1]); skew > *t.MaxSkew {
					return fmt.Errorf("%s can be %d later than %s, over max_skew %d", ends[0].name, skew, ends[1].name, *t.MaxSkew)
				}
			}
			if child.last.latest > v.last.latest {
				v.last = child.last
			}
			if child.first.earliest < v.first.earliest {
				v.first = child.first
			}
		}
	}
	return nil
}

func skewAt(fork, late, early *vertex) int64 {
	return late.latest - fork.latest - (early.earliest - fork.earliest)
}

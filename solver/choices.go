package solver

import (
	"context"
	"fmt"
	"math"
	"slices"
)

// Choice is a budget that a link may take, and its cost.
type Choice struct {
	Budget int64
	Cost   float64
}

// Choices is a [Cost] that restricts a link to the listed budgets, such as the delay
// limits of a port's priority classes. They may come in any order, and their costs
// need be neither convex nor falling. Those below the link's LeastBudget are ruled
// out. If none is left, the problem is infeasible.
//
// Other links may have convex costs, but no link may join a run. Choices make the
// problem NP-hard, so [Solve] may give up with [ErrWorkLimit].
type Choices []Choice

// At returns the least cost listed for a budget, or +Inf if the budget is not listed.
func (c Choices) At(budget int64) float64 {
	cost := math.Inf(1)
	for _, choice := range c {
		if choice.Budget == budget && choice.Cost < cost {
			cost = choice.Cost
		}
	}
	return cost
}

// check validates the choices, and returns the greatest magnitude of their costs.
func (c Choices) check() (magnitude float64, err error) {
	for i, choice := range c {
		if err := checkRange("its budget", choice.Budget); err != nil {
			return 0, fmt.Errorf("choice %d: %w", i+1, err)
		}
		if !finite(choice.Cost) {
			return 0, fmt.Errorf("choice %d: its cost is %g", i+1, choice.Cost)
		}
		magnitude = larger(magnitude, math.Abs(choice.Cost))
	}
	return magnitude, nil
}

// leastFrom returns the smallest listed budget that is at least floor, if there is one.
func (c Choices) leastFrom(floor int64) (least int64, found bool) {
	least = unbounded
	for _, choice := range c {
		if choice.Budget >= floor {
			least = min(least, choice.Budget)
		}
	}
	return least, least != unbounded
}

// checkChoices refuses the one kind of problem with choices that the solver cannot take.
func (t *tree) checkChoices() error {
	if !t.hasChoices || !t.hasRuns {
		return nil
	}
	joins := t.Links[slices.IndexFunc(t.Links, func(link Link) bool { return link.JoinsRun })]
	return fmt.Errorf("link %s->%s joins a run, but a problem with choices cannot have runs; without joins_run the budgets add up, which is safe",
		joins.From, joins.To)
}

// solveChoices solves a problem in which some link has [Choices]. It raises the tree's
// least budgets to listed ones, and does not set the solution's Cost.
func solveChoices(ctx context.Context, t *tree) (Solution, error) {
	if err := t.checkChoices(); err != nil {
		return Solution{}, err
	}
	for node := int32(1); node < t.Size(); node++ {
		choices, listed := t.link(node).Cost.(Choices)
		if !listed {
			continue
		}
		least, found := choices.leastFrom(t.least[node])
		if !found {
			conflict := &Conflict{Destinations: []string{t.name(t.farthest[node])}, Links: []int{int(t.Link[node])}}
			return Solution{Status: Infeasible, Conflict: conflict}, nil
		}
		t.least[node] = least
	}
	t.sumLeast()
	// With no bound on skew the models are the same.
	if t.Model == Held && t.MaxSkew != nil {
		return solveHeldChoices(t, &effort{ctx: ctx})
	}
	// Here the least budgets keep the bounds if any budgets do.
	w := newConserving(t)
	if conflict := t.conflict(w.requirement, t.leastHeight(0)); conflict != nil {
		return Solution{Status: Infeasible, Conflict: conflict}, nil
	}
	budgets, err := solveFrontiers(w, &effort{ctx: ctx})
	if err != nil {
		return Solution{}, err
	}
	return Solution{Status: Optimal, Budgets: budgets}, nil
}

func solveHeldChoices(t *tree, e *effort) (Solution, error) {
	// What is infeasible when links may take any budget needs no search.
	relaxed := t.conflict(newHeld(t).requirement, t.leastHeight(0))
	if relaxed == nil {
		w := windows{tree: t, effort: e, bounds: Bounds{t.MaxDelay, *t.MaxSkew}, counted: t.Destination}
		whole, err := w.search()
		if err != nil {
			return Solution{}, err
		}
		if !whole.empty() {
			return Solution{Status: Optimal, Budgets: w.budgets(w.best(whole))}, nil
		}
	}
	conflict, err := explainWindows(t, e, relaxed)
	if err != nil {
		return Solution{}, err
	}
	return Solution{Status: Infeasible, Conflict: conflict}, nil
}

package solver

import "context"

// Solve returns budgets of least cost with a certificate, or the status
// Infeasible with a conflict. An error means that the problem is malformed or that
// ctx ended.
//
// Of several optima it returns the one in which every node's delay is least. If
// links join runs, it returns one in which no budget can shrink at no cost.
//
// It is deterministic, and takes about O(n log MaxDelay) time for n links.
//
// If any link has [Choices], the answer is still exact, but has no certificate and may
// be any of the optima. The time can then grow in proportion to MaxDelay or faster, and
// a problem that needs more than some seconds gives an error that wraps [ErrWorkLimit].
func Solve(ctx context.Context, p Problem) (Solution, error) {
	t, err := newTree(p)
	if err != nil {
		return Solution{}, err
	}
	solve := solveAdditive
	switch {
	case t.hasChoices:
		solve = solveChoices
	case t.hasRuns:
		solve = solveRuns
	}
	solution, err := solve(ctx, t)
	if err != nil {
		return Solution{}, err
	}
	for i, budget := range solution.Budgets {
		cost, err := finalCost(&p.Links[i], budget, p.MaxDelay)
		if err != nil {
			return Solution{}, costError(&p.Links[i], err)
		}
		solution.Cost += cost
	}
	return solution, nil
}

// solveAdditive solves a problem in which budgets add up along every path. It does
// not set the solution's Cost.
func solveAdditive(ctx context.Context, t *tree) (Solution, error) {
	var under requirementUnder
	var search func(context.Context) (*capped, []pair, error)
	// With no bound on skew the models are the same.
	if t.Model == Held && t.MaxSkew != nil {
		h := newHeld(t)
		under, search = h.requirement, h.solve
	} else {
		w := newConserving(t)
		under, search = w.requirement, w.solve
	}
	if conflict := t.conflict(under, t.leastHeight(0)); conflict != nil {
		return Solution{Status: Infeasible, Conflict: conflict}, nil
	}
	c, pairs, err := search(ctx)
	if err != nil {
		return Solution{}, err
	}

	solution := Solution{Status: Optimal, Budgets: make([]int64, len(t.Links)), Certificate: t.certificate(pairs)}
	for node, budget := range t.earliestBudgets(c, pairs)[1:] {
		solution.Budgets[t.Link[node+1]] = budget
	}
	return solution, nil
}

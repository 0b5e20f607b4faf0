package solver

import "context"

// Solve returns budgets of least cost with a certificate, or the status
// Infeasible with a conflict. Of several optima it returns the one in which every
// node's delay is least. An error means that the problem is malformed or that
// ctx ended.
//
// It takes about O(n log MaxDelay) time for n links, and is deterministic.
func Solve(ctx context.Context, p Problem) (Solution, error) {
	t, err := newTree(p)
	if err != nil {
		return Solution{}, err
	}
	var under demandUnder
	var search func(context.Context) (*capped, []pair, error)
	// With no bound on skew the models are the same.
	if p.Model == Held && p.MaxSkew != nil {
		h := newHeld(t)
		under, search = h.demand, h.solve
	} else {
		w := newConserving(t)
		under, search = w.demand, w.solve
	}
	if conflict := t.conflict(under); conflict != nil {
		return Solution{Status: Infeasible, Conflict: conflict}, nil
	}
	c, pairs, err := search(ctx)
	if err != nil {
		return Solution{}, err
	}

	solution := Solution{Status: Optimal, Budgets: make([]int64, len(p.Links)), Certificate: t.certificate(pairs)}
	for node, budget := range t.earliestBudgets(c, pairs)[1:] {
		solution.Budgets[t.Link[node+1]] = budget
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

package solver_test

import (
	"context"
	"fmt"

	"github.com/modacast/modacast/solver"
)

func ExampleSolve() {
	problem := solver.Problem{
		Source: "s", Destinations: []string{"a", "b"}, MaxDelay: 100, MaxSkew: new(int64(30)), Model: solver.WorkConserving,
		Links: []solver.Link{
			{From: "s", To: "t", Propagation: 5, Cost: solver.Power{Scale: 1, Exponent: 1}},
			{From: "t", To: "a", Propagation: 2, Cost: solver.Exponential{Scale: 1, Decay: 20}},
			{From: "t", To: "b", Propagation: 8, Cost: solver.CostFunc(func(budget int64) float64 { return 9 / float64(budget) })},
		},
	}
	solution, err := solver.Solve(context.Background(), problem)
	fmt.Println(solution.Status, solution.Budgets, err)

	*problem.MaxSkew = 5
	solution, err = solver.Solve(context.Background(), problem)
	fmt.Println(solution.Status, solution.Conflict.Destinations, *solution.Conflict.LeastMaxSkew, err)
	// Output:
	// optimal [62 38 32] <nil>
	// infeasible [a b] 6 <nil>
}

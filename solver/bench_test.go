package solver_test

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/modacast/modacast/internal/modagen"
	"github.com/modacast/modacast/solver"
)

// benchmark solves problems in turn that span tight to loose skew, and none to
// many inner destinations. Each operation is one problem.
func benchmark(b *testing.B, recipe modagen.Recipe) {
	var problems []solver.Problem
	for i, skewFactor := range []float64{1, 1.1, 1.3, 1, 1.1, 2} {
		recipe.Inner = []float64{0, 0.05, 0.3}[i%3]
		problems = append(problems, recipe.Problem(rand.New(rand.NewPCG(uint64(i), 0)), skewFactor))
	}
	b.ReportAllocs()
	for b.Loop() {
		for _, p := range problems {
			if solution, err := solver.Solve(b.Context(), p); err != nil || solution.Status != solver.Optimal {
				b.Fatal(solution.Status, err)
			}
		}
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*len(problems)*recipe.Nodes), "ns/node")
}

func BenchmarkSolve(b *testing.B) {
	for _, shape := range modagen.Shapes() {
		for _, model := range []solver.Model{solver.Held, solver.WorkConserving} {
			for _, size := range [][2]int{{30, 1}, {1000, 1}, {1000, 1000}, {10_000, 1}, {100_000, 1}} {
				b.Run(fmt.Sprintf("%s/%v/nodes=%d/unit=%d", shape.Name, model, size[0], size[1]), func(b *testing.B) {
					benchmark(b, modagen.Recipe{Nodes: size[0], Shape: shape.Shape, Model: model, Unit: int64(size[1])})
				})
			}
		}
	}
}

package solver_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/modacast/modacast/internal/cli/verify"
	"github.com/modacast/modacast/internal/testutil/glpk"
	"github.com/modacast/modacast/internal/testutil/modagen"
	"github.com/modacast/modacast/internal/testutil/need"
	"github.com/modacast/modacast/solver"
	"github.com/modacast/modacast/solver/paper"
)

// randomChoices gives choices to the first link, and to a share of the others. The choices come
// in any order, with repeats, ties, rising costs, and budgets that the link does not allow.
func randomChoices(rng *rand.Rand, nodes int, slack int64, share float64) solver.Problem {
	p := randomProblem(rng, nodes, slack)
	for i := range p.Links {
		if i > 0 && rng.Float64() >= share {
			continue
		}
		least := p.Links[i].LeastBudget()
		var choices solver.Choices
		for range rng.IntN(4) {
			choices = append(choices, solver.Choice{Budget: max(0, least-1+rng.Int64N(slack+2)), Cost: float64(rng.IntN(12))})
		}
		if rng.IntN(40) > 0 {
			choices = append(choices, solver.Choice{Budget: least + rng.Int64N(3)/2, Cost: 12 * rng.Float64()})
		}
		p.Links[i].Cost = choices
	}
	return p
}

// eachChoice calls visit with every combination of the budgets that the links allow, among which
// are all those that keep MaxDelay.
func (l literal) eachChoice(visit func(budgets []int64)) {
	budgets := modagen.LeastBudgets(l.Problem)
	var assign func(link int)
	assign = func(link int) {
		if link == len(budgets) {
			visit(budgets)
			return
		}
		least := budgets[link]
		for ; ; budgets[link]++ {
			if delay, _ := l.extremes(budgets); delay > l.MaxDelay {
				break
			}
			choices, listed := l.Links[link].Cost.(solver.Choices)
			if !listed || slices.ContainsFunc(choices, func(c solver.Choice) bool { return c.Budget == budgets[link] }) {
				assign(link + 1)
			}
		}
		budgets[link] = least
	}
	assign(0)
}

func bruteForceChoices(p solver.Problem) float64 {
	l := newLiteral(p)
	best := math.Inf(1)
	l.eachChoice(func(budgets []int64) { best = min(best, l.cost(budgets)) })
	return best
}

func TestChoicesMatchBruteForce(t *testing.T) {
	outcomes := map[string]int{}
	seeded(8000, func(seed uint64, rng *rand.Rand) {
		kind, p := "listed", randomChoices(rng, 2+rng.IntN(8), 2+rng.Int64N(12), 1)
		if seed%2 == 1 {
			kind, p = "mixed", randomChoices(rng, 3+rng.IntN(4), 2+rng.Int64N(6), 0.4)
		}
		got := wantOptimum(t, seed, p, bruteForceChoices(p))
		outcomes[fmt.Sprint(kind, " ", p.Model, " ", got.Status)]++
	})
	for _, kind := range []string{"listed held", "listed work-conserving", "mixed held", "mixed work-conserving"} {
		wantVariety(t, outcomes, kind+" optimal", kind+" infeasible")
	}
}

// Listing every budget of a convex link changes nothing, so the convex solver checks trees too large for brute force.
func TestListingEveryBudgetKeepsTheOptimum(t *testing.T) {
	seeded(300, func(seed uint64, rng *rand.Rand) {
		p := randomProblem(rng, 5+rng.IntN(30), 1+rng.Int64N(30))
		want := solveAndVerify(t, seed, p)
		for i, link := range p.Links {
			if i == 0 || rng.IntN(2) == 0 {
				var choices solver.Choices
				for budget := link.LeastBudget(); budget <= p.MaxDelay; budget++ {
					choices = append(choices, solver.Choice{Budget: budget, Cost: link.Cost.At(budget)})
				}
				p.Links[i].Cost = choices
			}
		}
		if want.Status == solver.Infeasible {
			want.Cost = math.Inf(1)
		}
		wantOptimum(t, seed, p, want.Cost)
	})
}

func TestChoicesMatchGLPK(t *testing.T) {
	need.Programs(t, "glpsol")
	outcomes := map[string]int{}
	seeded(150, func(seed uint64, rng *rand.Rand) {
		p := randomChoices(rng, 6+rng.IntN(16), 4+rng.Int64N(20), []float64{1, 0.5}[seed%2])
		got := solveAndVerify(t, seed, p)
		outcomes[got.Status.String()]++
		cost, feasible, err := glpk.Solve(t.Context(), p)
		if err != nil || feasible != (got.Status == solver.Optimal) || math.Abs(cost-got.Cost) > 1e-6*got.Cost {
			t.Errorf("seed %d: glpsol gives %v, %v, %v; the solver %v, %v", seed, cost, feasible, err, got.Status, got.Cost)
		}
	})
	wantVariety(t, outcomes, "optimal", "infeasible")
}

func TestClassesInMicrosecondsAreProvedOptimal(t *testing.T) {
	seeded(60, func(seed uint64, rng *rand.Rand) {
		recipe := modagen.Recipe{Nodes: 40 + rng.IntN(110), Shape: modagen.Random, Model: solver.WorkConserving, Inner: 0.1, Unit: 1000}
		if got := solveAndVerify(t, seed, recipe.Classes(rng, rng.Float64())); got.Status != solver.Optimal {
			t.Errorf("seed %d: %v", seed, got.Status)
		}
	})
}

func TestAConflictAmongChoicesGivesTheLeastBounds(t *testing.T) {
	outcomes := map[string]int{}
	seeded(4000, func(seed uint64, rng *rand.Rand) {
		p := randomChoices(rng, 2+rng.IntN(7), 5, []float64{1, 0.6}[seed%2])
		conflict := solveAndVerify(t, seed, p).Conflict
		if conflict == nil {
			return
		}
		want := func(status solver.Status, delay int64, skew *int64) {
			changed := p
			changed.MaxDelay = delay
			changed.MaxSkew = skew
			if got := solveAndVerify(t, seed, changed); got.Status != status {
				t.Fatalf("seed %d: %v with the delay %d, against %+v", seed, got.Status, delay, conflict)
			}
		}
		const plenty = 120
		if least := conflict.LeastMaxDelay; least == nil {
			want(solver.Infeasible, plenty, p.MaxSkew)
		} else {
			outcomes[p.Model.String()+" delay"]++
			want(solver.Optimal, *least, p.MaxSkew)
			want(solver.Infeasible, *least-1, p.MaxSkew)
		}
		if least := conflict.LeastMaxSkew; least == nil {
			want(solver.Infeasible, p.MaxDelay, nil)
		} else {
			outcomes[p.Model.String()+" skew"]++
			want(solver.Optimal, p.MaxDelay, least)
			want(solver.Infeasible, p.MaxDelay, new(*least-1))
		}
		if both := conflict.Both; both != nil {
			outcomes[p.Model.String()+" both"]++
			want(solver.Optimal, both.MaxDelay, &both.MaxSkew)
			want(solver.Infeasible, both.MaxDelay-1, &both.MaxSkew)
			want(solver.Infeasible, plenty, new(both.MaxSkew-1))
		} else if conflict.LeastMaxDelay == nil && conflict.LeastMaxSkew == nil {
			outcomes["no choice"]++
			want(solver.Infeasible, plenty, nil)
		}
	})
	wantVariety(t, outcomes, "held delay", "held skew", "held both", "work-conserving delay", "work-conserving skew", "work-conserving both", "no choice")
}

// With no skew allowed, all leaves must take the same budget. Leaf i lacks only budget i, so
// the conflict needs all six, and not the leaf that has every budget.
func TestAHeldConflictNamesJustTheDestinationsThatItNeeds(t *testing.T) {
	p := solver.Problem{Source: "s", MaxDelay: 100, MaxSkew: new(int64(0))}
	for leaf := range int64(7) {
		var choices solver.Choices
		for budget := int64(1); budget <= 6; budget++ {
			if budget != leaf {
				choices = append(choices, solver.Choice{Budget: 10 * budget})
			}
		}
		p.Destinations = append(p.Destinations, fmt.Sprint(leaf))
		p.Links = append(p.Links, solver.Link{From: "s", To: fmt.Sprint(leaf), Cost: choices})
	}
	got := solveAndVerify(t, "star", p).Conflict
	if got == nil || !slices.Equal(got.Destinations, p.Destinations[1:]) || !slices.Equal(got.Links, []int{1, 2, 3, 4, 5, 6}) || *got.LeastMaxSkew != 10 {
		t.Errorf("got %+v", got)
	}
}

// subsetSum makes a path on which each link saves as much as it takes. Its least cost is
// 0 exactly if some of the sizes add up to MaxDelay, and the even ones do.
func subsetSum(model solver.Model, links int, largest int64) solver.Problem {
	rng := rand.New(rand.NewPCG(1, 1))
	p := solver.Problem{Source: "0", Destinations: []string{fmt.Sprint(links)}, Model: model, MaxSkew: new(int64(0))}
	for i := range links {
		size := 1 + rng.Int64N(largest)
		choices := solver.Choices{{}, {Budget: size, Cost: -float64(size)}}
		if i%2 == 0 {
			p.MaxDelay += size
			choices = solver.Choices{{Cost: float64(size)}, {Budget: size}}
		}
		p.Links = append(p.Links, solver.Link{From: fmt.Sprint(i), To: fmt.Sprint(i + 1), Cost: choices})
	}
	return p
}

func TestHardChoicesAreSolvedOrRefused(t *testing.T) {
	for _, model := range []solver.Model{solver.Held, solver.WorkConserving} {
		wantOptimum(t, model, subsetSum(model, 40, 300), 0)

		wide := fork()
		wide.Model = model
		wide.MaxDelay = solver.MaxValue
		wide.MaxSkew = new(int64(solver.MaxValue))
		wide.Links[0].Cost = solver.Choices{{Budget: 2, Cost: 1}, {Budget: solver.MaxValue / 2}}
		for _, p := range []solver.Problem{subsetSum(model, 60, 1<<34), wide} {
			if got, err := solver.Solve(t.Context(), p); !errors.Is(err, solver.ErrWorkLimit) || !strings.Contains(err.Error(), "coarser unit") {
				t.Errorf("%v: got %v, %v", model, got.Status, err)
			}
		}
	}
}

// A flat cost keeps the frontier small, so here it is the time that runs out.
func TestChoicesStopAtTheLimitOnSteps(t *testing.T) {
	p := fork()
	p.MaxDelay = solver.MaxValue
	p.Links[0].Cost = solver.Choices{{Budget: 2, Cost: 1}, {Budget: solver.MaxValue / 2}}
	p.Links[2].Cost = solver.Power{}
	if got, err := solver.Solve(t.Context(), p); !errors.Is(err, solver.ErrWorkLimit) || !strings.Contains(err.Error(), "steps") {
		t.Errorf("got %v, %v", got.Status, err)
	}
}

func TestChoicesTooHardToExplainAreStillInfeasible(t *testing.T) {
	p := subsetSum(solver.Held, 60, 1<<34)
	p.Links[0].Cost = solver.Choices{{Budget: solver.MaxValue}}
	if got := solveAndVerify(t, "path", p).Conflict; got == nil || got.LeastMaxDelay != nil || got.LeastMaxSkew != nil || got.Both != nil {
		t.Errorf("got %+v", got)
	}
}

// endsAfter is a context that ends when it has been asked some number of times.
type endsAfter struct {
	context.Context //nolint:containedctx // It is a context itself.
	polls           int
}

func (c *endsAfter) Err() error {
	c.polls--
	if c.polls < 0 {
		return context.Canceled
	}
	return nil
}

func TestASearchAmongChoicesStopsWhenCancelled(t *testing.T) {
	infeasible := subsetSum(solver.Held, 60, 1<<34)
	infeasible.Links[0].Cost = solver.Choices{{Budget: solver.MaxValue}}
	for i, p := range []solver.Problem{subsetSum(solver.Held, 60, 1<<34), subsetSum(solver.WorkConserving, 60, 1<<34), infeasible} {
		if _, err := solver.Solve(&endsAfter{t.Context(), 3}, p); !errors.Is(err, context.Canceled) {
			t.Errorf("problem %d: got %v", i, err)
		}
	}
}

func TestBadChoicesNameTheirFault(t *testing.T) {
	for _, c := range []struct {
		choices solver.Choices
		joins   bool
		want    string
	}{
		{solver.Choices{{Budget: 5}, {Budget: -1}}, false, "t->a: choice 2: its budget is -1"},
		{solver.Choices{{Budget: 5, Cost: math.NaN()}}, false, "t->a: choice 1: its cost is NaN"},
		{solver.Choices{{Budget: 5, Cost: -math.MaxFloat64}}, false, "sum overflows"},
		{solver.Choices{{Budget: 5}}, true, "t->b joins a run, but a problem with choices cannot"},
	} {
		p := fork()
		p.Model = solver.WorkConserving
		p.Links[1].Cost = c.choices
		p.Links[2].JoinsRun = c.joins
		_, solveErr := solver.Solve(t.Context(), p)
		for _, err := range []error{solveErr, p.Validate(), paper.WriteLP(&strings.Builder{}, p)} {
			if err == nil || !strings.Contains(err.Error(), c.want) {
				t.Errorf("got %v, want %q", err, c.want)
			}
		}
	}
}

// The verifier's verdict on every allocation must be brute force's, so it can neither prove a worse answer
// nor doubt a best one.
func TestVerifyJudgesChoicesAsBruteForceDoes(t *testing.T) {
	outcomes := map[string]int{}
	seeded(500, func(seed uint64, rng *rand.Rand) {
		p := randomChoices(rng, 2+rng.IntN(4), 4, 0.7)
		l := newLiteral(p)
		best := bruteForceChoices(p)
		judge := func(claim solver.Solution, holds bool) {
			outcomes[fmt.Sprint(claim.Status, " ", holds)]++
			if err := verify.Answer(p, claim); (err == nil) != holds {
				t.Fatalf("seed %d: %+v holds: %v, but the verdict is %v", seed, claim, holds, err)
			}
		}
		judge(solver.Solution{Status: solver.Infeasible, Conflict: &solver.Conflict{Destinations: p.Destinations}}, math.IsInf(best, 1))
		l.eachAllocation(func(budgets []int64) {
			var stated float64
			for i, link := range p.Links {
				stated += link.Cost.At(budgets[i])
			}
			cost := l.cost(budgets)
			feasible := !math.IsInf(cost, 1)
			judge(solver.Solution{Status: solver.Feasible, Budgets: budgets, Cost: stated}, feasible)
			judge(solver.Solution{Status: solver.Optimal, Budgets: budgets, Cost: stated}, feasible && cost <= best*(1+1e-9))
		})
	})
	wantVariety(t, outcomes, "optimal true", "optimal false", "feasible true", "feasible false", "infeasible true", "infeasible false")
}

func TestVerifySaysWhenItCannotProveChoicesOptimal(t *testing.T) {
	p := subsetSum(solver.WorkConserving, 60, 1<<34)
	best := solver.Solution{Status: solver.Optimal, Budgets: make([]int64, len(p.Links))}
	for i := 0; i < len(p.Links); i += 2 {
		best.Budgets[i] = p.Links[i].Cost.(solver.Choices)[1].Budget
	}
	if err := verify.Answer(p, best); !errors.Is(err, verify.ErrWorkLimit) || !strings.Contains(err.Error(), "keep the bounds and have the stated cost") {
		t.Errorf("got %v", err)
	}
}

func BenchmarkChoices(b *testing.B) {
	run := func(name string, recipe modagen.Recipe, convexEvery int) {
		b.Run(fmt.Sprintf("%s/%v/links=%d/unit=%d", name, recipe.Model, recipe.Nodes-1, recipe.Unit), func(b *testing.B) {
			problems := make([]solver.Problem, 10)
			for i := range problems {
				problems[i] = recipe.Classes(rand.New(rand.NewPCG(uint64(i), 0)), 0.05+0.1*float64(i))
				for j := 0; convexEvery > 0 && j < len(problems[i].Links); j += convexEvery {
					problems[i].Links[j].Cost = solver.Power{Scale: float64(10 * recipe.Unit), Exponent: 1}
				}
			}
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				if solution, err := solver.Solve(b.Context(), problems[i%len(problems)]); err != nil || solution.Status != solver.Optimal {
					b.Fatal(solution.Status, err)
				}
			}
		})
	}
	deep := func(rng *rand.Rand, node int) int { return max(0, node-1-rng.IntN(8)) }
	for _, links := range []int{60, 150, 1000} {
		run("random", modagen.Recipe{Nodes: links + 1, Shape: modagen.Random, Model: solver.WorkConserving, Unit: 1000}, 0)
	}
	for _, links := range []int{60, 150} {
		run("deep", modagen.Recipe{Nodes: links + 1, Shape: deep, Model: solver.WorkConserving, Unit: 1000}, 0)
	}
	for _, unit := range []int64{1, 1000} {
		run("random", modagen.Recipe{Nodes: 61, Shape: modagen.Random, Model: solver.Held, Unit: unit}, 0)
	}
	for _, unit := range []int64{1, 100} {
		run("mixed", modagen.Recipe{Nodes: 61, Shape: modagen.Random, Model: solver.WorkConserving, Unit: unit}, 2)
	}
	run("mixed", modagen.Recipe{Nodes: 61, Shape: modagen.Random, Model: solver.Held, Unit: 1}, 2)
}

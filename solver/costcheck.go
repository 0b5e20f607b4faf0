package solver

import (
	"errors"
	"fmt"
	"math"
)

const (
	// evenSamples is the number of evenly spaced budgets at which a caller's own Cost is checked.
	evenSamples = 32
	// costNoise is the relative error that the values of a caller's own Cost may have.
	costNoise = 1e-12
)

// checkCost validates a cost, and returns its greatest magnitude between the budgets.
func checkCost(cost Cost, least, most int64) (magnitude float64, err error) {
	switch c := cost.(type) {
	case nil:
		return 0, errors.New("it is missing")
	case Power:
		err = c.check(least)
	case Exponential:
		return c.Scale, c.check()
	case Choices:
		return c.check()
	case Piecewise:
		if err = c.check(least); err == nil {
			magnitude = math.Abs(c[len(c)-1].Cost)
		}
	default:
		magnitude, err = sampleCost(cost, least, max(least, most))
	}
	if err != nil {
		return 0, err
	}
	first := cost.At(least)
	return max(magnitude, math.Abs(first)), checkFinite(first, least)
}

// sampleCost checks a cost at sample budgets. The samples are dense at first, where
// costs bend most, and then evenly spaced. It returns the magnitude of the last cost.
func sampleCost(cost Cost, least, most int64) (float64, error) {
	before := sample{least, cost.At(least)}
	if err := checkFinite(before.cost, least); err != nil {
		return 0, err
	}
	widest := max(1, (most-least)/evenSamples)
	for earlier, step := before, int64(1); before.budget < most; step = min(2*step, widest) {
		budget := min(before.budget+step, most)
		next := sample{budget, cost.At(budget)}
		if err := checkShape(earlier, before, next); err != nil {
			return 0, err
		}
		earlier, before = before, next
	}
	return math.Abs(before.cost), nil
}

type sample struct {
	budget int64
	cost   float64
}

// checkShape checks that three samples are finite, non-increasing and convex. The
// samples are in order of rising budget, and the first two may be the same.
func checkShape(a, b, c sample) error {
	// Testing the sum is quicker. It is finite only if every cost is.
	if sum := a.cost + b.cost + c.cost; !(math.Abs(sum) <= math.MaxFloat64) {
		if err := errors.Join(checkFinite(a.cost, a.budget), checkFinite(b.cost, b.budget), checkFinite(c.cost, c.budget)); err != nil {
			return err
		}
	}
	noise := costNoise*larger(math.Abs(a.cost), math.Abs(c.cost)) + 0x1p-1000
	if c.cost > b.cost+noise {
		return fmt.Errorf("it increases between budgets %d and %d", b.budget, c.budget)
	}
	if a.budget < b.budget && b.cost > a.cost+(c.cost-a.cost)*float64(b.budget-a.budget)/float64(c.budget-a.budget)+noise {
		return fmt.Errorf("it is not convex: it falls faster after budget %d than before", b.budget)
	}
	return nil
}

func checkFinite(cost float64, budget int64) error {
	if !finite(cost) {
		return fmt.Errorf("it is %g at budget %d", cost, budget)
	}
	return nil
}

// finalCost returns the cost of a chosen budget. A caller's own Cost is checked again
// around that budget, because optimality depends on its shape there.
func finalCost(link *Link, budget, most int64) (float64, error) {
	at := func(budget int64) sample { return sample{budget, link.Cost.At(budget)} }
	chosen := at(budget)
	switch link.Cost.(type) {
	case Power, Exponential, Piecewise, Choices:
		return chosen.cost, nil
	}
	return chosen.cost, checkShape(at(max(budget-1, link.LeastBudget())), chosen, at(min(budget+1, most)))
}

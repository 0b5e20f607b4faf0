package solver

import (
	"errors"
	"fmt"
	"math"
	"sort"
)

// Cost prices a link's budget. It must be finite, non-increasing and convex from the
// link's least budget to the problem's MaxDelay. The solver asks about no other
// budget. A Cost from outside this package is checked at sample budgets.
//
// [Choices] is the exception: it lists the only budgets that a link may take.
type Cost interface {
	At(budget int64) float64
}

// CostFunc makes a function a [Cost].
type CostFunc func(budget int64) float64

// At calls f.
func (f CostFunc) At(budget int64) float64 { return f(budget) }

// Power costs Scale / (budget - Shift)^Exponent.
type Power struct{ Scale, Shift, Exponent float64 }

// At returns the cost of a budget.
func (p Power) At(budget int64) float64 {
	switch base := float64(budget) - p.Shift; p.Exponent {
	case 1:
		return p.Scale / base
	case 2:
		return p.Scale / (base * base)
	default:
		return p.Scale / math.Pow(base, p.Exponent)
	}
}

func (p Power) check(least int64) error {
	switch {
	case !finite(p.Scale, p.Shift, p.Exponent):
		return errors.New("scale, shift and exponent must be finite")
	case p.Scale < 0 || p.Exponent < 0:
		return fmt.Errorf("scale %g and exponent %g must not be negative", p.Scale, p.Exponent)
	case p.Shift >= float64(least) && p.Exponent != 0:
		return fmt.Errorf("shift %g must be below the least budget, %d", p.Shift, least)
	}
	return nil
}

// Exponential costs Scale * exp(-budget / Decay).
type Exponential struct{ Scale, Decay float64 }

// At returns the cost of a budget.
func (e Exponential) At(budget int64) float64 { return e.Scale * math.Exp(-float64(budget)/e.Decay) }

func (e Exponential) check() error {
	switch {
	case !finite(e.Scale, e.Decay):
		return errors.New("scale and decay must be finite")
	case e.Scale < 0:
		return fmt.Errorf("scale %g must not be negative", e.Scale)
	case e.Decay <= 0:
		return fmt.Errorf("decay %g must be positive", e.Decay)
	}
	return nil
}

// Point is a corner of a [Piecewise] cost.
type Point struct{ Budget, Cost float64 }

// Piecewise is a piecewise-linear cost. Its points are in order of rising budget.
// The first segment extends backwards, and the cost is flat after the last point.
type Piecewise []Point

// At returns the cost of a budget.
func (p Piecewise) At(budget int64) float64 {
	d := float64(budget)
	next := p.lineAt(d)
	if next == len(p) {
		return p[next-1].Cost
	}
	return p[next].Cost + p.slope(next)*(d-p[next].Budget)
}

// lineAt returns the index of the first point past a budget, but at least 1.
func (p Piecewise) lineAt(budget float64) int {
	return 1 + sort.Search(len(p)-1, func(i int) bool { return budget < p[i+1].Budget })
}

// slope returns the slope of the segment that ends at point i.
func (p Piecewise) slope(i int) float64 {
	return (p[i].Cost - p[i-1].Cost) / (p[i].Budget - p[i-1].Budget)
}

func (p Piecewise) check(least int64) error {
	if len(p) == 0 {
		return errors.New("it has no points")
	}
	for i, point := range p {
		switch {
		case !finite(point.Budget, point.Cost):
			return fmt.Errorf("point %d is not finite", i+1)
		case i == 0:
		case point.Budget <= p[i-1].Budget:
			return fmt.Errorf("points must go by rising budget, but %g follows %g", point.Budget, p[i-1].Budget)
		case point.Budget <= float64(least):
			// No allowed budget lies on this line.
		case point.Cost > p[i-1].Cost:
			return fmt.Errorf("it increases between budgets %g and %g", p[i-1].Budget, point.Budget)
		case i >= 2 && p[i-1].Budget > float64(least) && p.slope(i) < p.slope(i-1)*(1+1e-9):
			return fmt.Errorf("it is not convex: it falls faster after budget %g than before", p[i-1].Budget)
		}
	}
	return nil
}

func finite(values ...float64) bool {
	for _, value := range values {
		if !(math.Abs(value) <= math.MaxFloat64) {
			return false
		}
	}
	return true
}

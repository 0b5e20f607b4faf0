package verify

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"maps"
	"math"
	"slices"

	"github.com/modacast/modacast/solver"
)

// ErrWorkLimit is wrapped by the error for a claim that could be neither proved nor refuted.
var ErrWorkLimit = errors.New("the search for other budgets reached its work limit")

const (
	// maxSteps bounds the time of a search, and maxOutcomes bounds its memory.
	maxSteps    = 1 << 30
	maxOutcomes = 1 << 20
	// Looking at a pair of outcomes is one step. Recording an outcome counts for this many.
	stepsPerRecord = 16
)

// leastBudget returns the smallest budget that a link may take. If it may take none, the
// result is over the bound on delay.
func (t *tree) leastBudget(link solver.Link) int64 {
	floor := max(link.Propagation+link.Variation, link.MinBudget)
	choices, listed := link.Cost.(solver.Choices)
	if !listed {
		return floor
	}
	least := t.MaxDelay + 1
	for _, choice := range choices {
		if choice.Budget >= floor {
			least = min(least, choice.Budget)
		}
	}
	return least
}

// checkCheapest proves that no budgets cost less than an answer's. A problem with choices has no
// certificate, so this takes a search.
func (t *tree) checkCheapest(s solver.Solution) error {
	least, err := t.leastCost(func(v *vertex) bool { return v.isDestination })
	if err != nil {
		return fmt.Errorf("the budgets keep the bounds and have the stated cost, but may not be optimal: %w", err)
	}
	if least < s.Cost-t.tolerance {
		return fmt.Errorf("the cost is %v, but other budgets keep the bounds and cost %v", s.Cost, least)
	}
	return nil
}

// checkNoChoiceFits proves by a search that no budgets keep the bounds of some destinations.
func (t *tree) checkNoChoiceFits(members []*vertex, names []string) error {
	isMember := map[*vertex]bool{}
	for _, v := range members {
		isMember[v] = true
	}
	least, err := t.leastCost(func(v *vertex) bool { return isMember[v] })
	if err != nil {
		return fmt.Errorf("the conflict may not be real: %w", err)
	}
	if len(members) == 0 || !math.IsInf(least, 1) {
		return noConflict(names)
	}
	return nil
}

// arrivals are the earliest and the latest arrival among a subtree's destinations, counted from its top.
type arrivals struct{ earliest, latest int64 }

// outcome is what some budgets for a subtree achieve.
type outcome struct {
	arrivals
	cost float64
}

// search is a plain dynamic program. It tries every budget of a link on every outcome below it, and every pair of
// outcomes at a fork.
type search struct {
	*tree
	// found holds the least cost of each pair of arrivals, for the subtree in hand.
	found map[arrivals]float64
	// held counts the outcomes of the finished subtrees that are still in memory.
	steps, held int
}

// leastCost returns the least cost of the links that lead to the counted destinations, under those destinations'
// bounds. It is +Inf if no budgets keep them.
func (t *tree) leastCost(counted func(*vertex) bool) (float64, error) {
	s := &search{tree: t}
	room := map[*vertex]int64{t.order[0]: t.MaxDelay}
	below := map[*vertex][]outcome{}
	for _, v := range t.order {
		if v.parent != nil {
			room[v] = room[v.parent] - t.leastBudget(t.Links[v.link])
		}
		if counted(v) {
			below[v] = []outcome{{}}
			s.held++
		}
	}
	for _, v := range slices.Backward(t.order[1:]) {
		if below[v] == nil {
			continue
		}
		outcomes, err := s.throughLink(t.Links[v.link], below[v], room[v.parent])
		if others := below[v.parent]; err == nil && others != nil {
			outcomes, err = s.atFork(outcomes, others)
		}
		if err != nil || len(outcomes) == 0 {
			return math.Inf(1), err
		}
		s.held += len(outcomes) - len(below[v]) - len(below[v.parent])
		below[v.parent] = outcomes
		delete(below, v)
	}
	least := math.Inf(1)
	for _, o := range below[t.order[0]] {
		least = min(least, o.cost)
	}
	return least, nil
}

// throughLink returns the outcomes at the upper end of a link, whose latest arrival may be at most room.
func (s *search) throughLink(link solver.Link, below []outcome, room int64) ([]outcome, error) {
	s.found = map[arrivals]float64{}
	for choice := range s.budgetsOf(link, room) {
		soonest := link.Propagation
		if s.Model == solver.Held && s.MaxSkew != nil {
			soonest = choice.Budget - link.Variation
		}
		for _, o := range below {
			if o.latest+choice.Budget <= room {
				s.record(arrivals{o.earliest + soonest, o.latest + choice.Budget}, o.cost+choice.Cost)
			}
		}
		if err := s.spend(stepsPerRecord + len(below)); err != nil {
			return nil, err
		}
	}
	return s.useful(), nil
}

// budgetsOf iterates over the budgets up to room that a link may take.
func (s *search) budgetsOf(link solver.Link, room int64) iter.Seq[solver.Choice] {
	least := s.leastBudget(link)
	if choices, listed := link.Cost.(solver.Choices); listed {
		return slices.Values(slices.DeleteFunc(slices.Clone(choices), func(c solver.Choice) bool { return c.Budget < least || c.Budget > room }))
	}
	return func(yield func(solver.Choice) bool) {
		for budget := least; budget <= room; budget++ {
			if !yield(solver.Choice{Budget: budget, Cost: link.Cost.At(budget)}) {
				return
			}
		}
	}
}

// atFork returns the outcomes of two groups of destinations whose paths part at one vertex.
func (s *search) atFork(left, right []outcome) ([]outcome, error) {
	s.found = map[arrivals]float64{}
	for _, a := range left {
		for _, b := range right {
			if s.MaxSkew == nil || a.latest-b.earliest <= *s.MaxSkew && b.latest-a.earliest <= *s.MaxSkew {
				s.record(arrivals{min(a.earliest, b.earliest), max(a.latest, b.latest)}, a.cost+b.cost)
			}
		}
		if err := s.spend(len(right)); err != nil {
			return nil, err
		}
	}
	return s.useful(), nil
}

func (s *search) record(times arrivals, cost float64) {
	s.steps += stepsPerRecord
	known, seen := s.found[times]
	if !seen {
		// A new outcome must also be sorted.
		s.steps += 8 * stepsPerRecord
	}
	if !seen || cost < known {
		s.found[times] = cost
	}
}

func (s *search) spend(steps int) error {
	s.steps += steps
	if s.steps > maxSteps || s.held+len(s.found) > maxOutcomes {
		return ErrWorkLimit
	}
	return nil
}

// useful lists what was found. Among outcomes with the same earliest arrival, it leaves out those that are later
// than another and no cheaper.
func (s *search) useful() (outcomes []outcome) {
	inOrder := func(a, b arrivals) int {
		return cmp.Or(cmp.Compare(a.earliest, b.earliest), cmp.Compare(a.latest, b.latest))
	}
	for _, times := range slices.SortedFunc(maps.Keys(s.found), inOrder) {
		last := len(outcomes) - 1
		if last < 0 || outcomes[last].earliest != times.earliest || s.found[times] < outcomes[last].cost {
			outcomes = append(outcomes, outcome{times, s.found[times]})
		}
	}
	return outcomes
}

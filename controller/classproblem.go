package controller

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"

	"github.com/modacast/modacast/solver"
)

// Choosing classes is MODA with a few allowed budgets for each link, except that the links are not independent: a
// slower class makes the burst larger on every link below. So each problem has a slowest class that links may take,
// and offers a class only if it has room for the largest burst that this, and the delay bound, allow. Every solution
// then fits. One problem is solved exactly for each slowest class, and the cheapest solution is booked at its real bursts.

// classProblem states a draft as a MODA problem.
type classProblem struct {
	*chooser
	draft   *draft
	problem solver.Problem
	// slack is, for each node, by how much the slowest path through it is within the delay bound at its least delays.
	slack []float64
	// offered backs the links' choices.
	offered solver.Choices
}

// solved returns the solutions of the problems, and the fastest choice as the last resort.
func (c *chooser) solved(ctx context.Context, d *draft, fastest choice) ([]choice, error) {
	p := c.newProblem(d)
	fastest.rateCost = p.leastDelayRateCost()
	choices := []choice{fastest}
	best := fastest
	for slowest := range c.mostClasses() {
		if !p.offer(slowest, &best) {
			continue
		}
		solution, err := solver.Solve(ctx, p.problem)
		if errors.Is(err, solver.ErrWorkLimit) {
			break
		}
		if err != nil {
			return nil, fmt.Errorf("choose classes: %w", err)
		}
		if solution.Status != solver.Optimal {
			continue
		}
		chosen := p.read(solution.Budgets)
		choices = append(choices, chosen)
		if chosen.total() < best.total() {
			best = chosen
		}
	}
	return choices, nil
}

func (c *chooser) newProblem(d *draft) *classProblem {
	p := &classProblem{chooser: c, draft: d, slack: make([]float64, len(c.nodes))}
	p.problem = solver.Problem{Source: "0", Model: solver.WorkConserving, MaxDelay: int64(c.room), Links: make([]solver.Link, len(c.nodes)-1)}
	if !math.IsInf(c.skew, 1) {
		p.problem.MaxSkew = new(int64(c.skew))
	}
	left := make([]float64, len(c.nodes))
	left[0] = c.room
	for i := 1; i < len(c.nodes); i++ {
		n := &c.nodes[i]
		left[i] = left[n.parent] - n.least
		p.slack[i] = left[i] - n.delayBelow
		p.problem.Links[i-1] = solver.Link{From: strconv.Itoa(int(n.parent)), To: strconv.Itoa(i), Propagation: int64(n.arc.earliest)}
		if n.index == none {
			p.problem.Destinations = append(p.problem.Destinations, p.problem.Links[i-1].To)
		}
	}
	return p
}

// offer gives each link its choices, up to the slowest class. It reports whether every link has one.
//
// Classes are priced at the bursts of an earlier choice. A class also pays for the growth that it causes, at the
// prices which the links below it have in that choice.
func (p *classProblem) offer(slowest int, earlier *choice) bool {
	priceBelow := make([]float64, len(p.nodes))
	for i := len(p.nodes) - 1; i > 0; i-- {
		n := &p.nodes[i]
		priceBelow[n.parent] += priceBelow[i]
		if n.arc.menu != nil {
			priceBelow[n.parent] += n.arc.menu.offers[earlier.classes[i]].price
		}
	}
	// grown is the most that slower classes can add to the burst which leaves each link.
	grown := make([]float64, len(p.nodes))
	p.offered = p.offered[:0]
	for i := 1; i < len(p.nodes); i++ {
		n := &p.nodes[i]
		first := len(p.offered)
		grown[i] = grown[n.parent]
		if n.arc.menu == nil {
			p.offerRates(i, earlier.bursts[i])
		} else {
			grown[i] += p.offerClasses(i, slowest, grown[n.parent], earlier.bursts[i], priceBelow[i])
		}
		if len(p.offered) == first {
			return false
		}
		p.problem.Links[i-1].Cost = p.offered[first:len(p.offered):len(p.offered)]
	}
	return true
}

// offerClasses offers a link's classes, and returns the most that they add to the burst beyond the fastest class.
func (p *classProblem) offerClasses(index, slowest int, grown, pricedBurst, priceBelow float64) (growth float64) {
	n := &p.nodes[index]
	offers := n.arc.menu.offers
	for class := n.class; class < len(offers) && class <= max(slowest, n.class); class++ {
		offer := &offers[class]
		slackAbove := p.slack[index] - (offer.limit - offers[n.class].limit)
		if slackAbove < 0 {
			break
		}
		if offer.room >= n.burst+min(grown, p.rate*slackAbove) {
			growth = offer.growth - offers[n.class].growth
			budget := int64(math.Ceil(n.arc.fixed + offer.limit))
			p.offered = append(p.offered, solver.Choice{Budget: budget, Cost: offer.cost(pricedBurst) + growth*priceBelow})
		}
	}
	return growth
}

// offerRates offers a few waits for a link on which the session has its own queue. A run waits only once, so its
// first link chooses for all of them. The rates are set exactly later, once the classes are known.
func (p *classProblem) offerRates(index int, burst float64) {
	n := &p.nodes[index]
	budget := n.least
	if n.parent != 0 && p.continuesRun(p.draft, n) {
		p.offered = append(p.offered, solver.Choice{Budget: int64(budget)})
		return
	}
	price := p.priceOfRun(index)
	longest := burst / p.rate
	for wait := max(n.waited, 1); ; wait = min(max(2*wait, p.room/32), longest) {
		p.offered = append(p.offered, solver.Choice{Budget: int64(budget + max(0, wait-n.waited)), Cost: price * max(p.rate, burst/wait)})
		if wait >= longest || wait > p.room {
			return
		}
	}
}

// priceOfRun returns the price of a unit of rate on all the links of the run that starts at a node.
func (p *classProblem) priceOfRun(first int) float64 {
	inRun := make([]bool, len(p.nodes))
	inRun[first] = true
	price := p.nodes[first].arc.price
	for i := first + 1; i < len(p.nodes); i++ {
		if n := &p.nodes[i]; inRun[n.parent] && p.continuesRun(p.draft, n) {
			inRun[i] = true
			price += n.arc.price
		}
	}
	return price
}

// leastDelayRateCost returns the most that the session's own queues can cost, which is with all of their links' free rates.
func (p *classProblem) leastDelayRateCost() (cost float64) {
	for _, n := range p.nodes[1:] {
		if n.arc.menu == nil {
			cost += n.arc.price * n.arc.free
		}
	}
	return cost
}

// read turns a solution's budgets into a choice.
func (p *classProblem) read(budgets []int64) choice {
	chosen := p.choose(func(i int, _, _ float64) int {
		n := &p.nodes[i]
		class := n.class
		for int64(math.Ceil(n.arc.fixed+n.arc.menu.offers[class].limit)) < budgets[i-1] {
			class++
		}
		return class
	})
	for i, link := range p.problem.Links {
		if p.nodes[i+1].arc.menu == nil {
			chosen.rateCost += link.Cost.At(budgets[i])
		}
	}
	return chosen
}

package modagen

import (
	"math/rand/v2"

	"github.com/modacast/modacast/solver"
)

// Classes makes a problem like that of admitting a session to fixed priority queues. Each
// link has 1 to 8 choices, whose waits double from a quarter of a millisecond and whose
// costs fall. Both bounds lie the share looseness of the way from what the least choices
// give to what the greatest give. The recipe must have no Joins.
func (r Recipe) Classes(rng *rand.Rand, looseness float64) solver.Problem {
	p := r.Tree(rng)
	least := make([]int64, len(p.Links))
	most := make([]int64, len(p.Links))
	for i := range p.Links {
		link := &p.Links[i]
		choices := make(solver.Choices, 1+rng.IntN(8))
		wait := max(r.Unit/4, 1)
		// Ports differ a little, so that few sums of budgets are the same.
		wait += rng.Int64N(wait/4 + 1)
		for class := range choices {
			choices[class] = solver.Choice{Budget: link.LeastBudget() + wait<<class, Cost: (1 + rng.Float64()) / float64(int(1)<<class)}
		}
		link.Cost = choices
		least[i] = choices[0].Budget
		most[i] = choices[len(choices)-1].Budget
	}
	extremes := func(budgets []int64) (delay, skew int64) {
		delay, skew, err := solver.Extremes(p, budgets)
		if err != nil {
			panic("modagen: " + err.Error())
		}
		return delay, skew
	}
	between := func(low, high int64) int64 { return low + int64(looseness*float64(max(0, high-low))) }
	leastDelay, leastSkew := extremes(least)
	mostDelay, mostSkew := extremes(most)
	p.MaxDelay = between(leastDelay, mostDelay)
	p.MaxSkew = new(between(leastSkew, mostSkew))
	return p
}

package solver

// convolution puts a link with a convex cost on top of some ways to give budgets to
// the subtree below it. It finds the cheapest way to reach each height.
//
// Because the cost is convex, a greater height never prefers a lower way. So solving
// the middle height splits the ways in two, and h heights over w ways take
// O((h + w) log h) time.
type convolution struct {
	*effort
	// below rises in height.
	below []step
	link  *Link
	// reach is called for each height in rising order, with an index into below.
	reach func(best step, under int) error
}

// run covers the heights from low to high that the link's least budget allows.
func (c *convolution) run(low, high int64) error {
	return c.split(max(low, c.below[0].height+c.link.LeastBudget()), high, 0, len(c.below)-1)
}

// split covers the heights from low to high, whose best ways are from first to last.
func (c *convolution) split(low, high int64, first, last int) error {
	if low > high {
		return nil
	}
	if err := c.spend(stepsPerCost*int64(last-first+1), 0); err != nil {
		return err
	}
	best := step{height: low + (high-low)/2, cost: infinity}
	under := first
	for i := first; i <= last && c.below[i].height+c.link.LeastBudget() <= best.height; i++ {
		budget := best.height - c.below[i].height
		own := c.link.Cost.At(budget)
		if err := checkFinite(own, budget); err != nil {
			return costError(c.link, err)
		}
		if cost := c.below[i].cost + own; cost < best.cost {
			best.budget = budget
			best.cost = cost
			under = i
		}
	}
	if err := c.split(low, best.height-1, first, under); err != nil {
		return err
	}
	if err := c.reach(best, under); err != nil {
		return err
	}
	return c.split(best.height+1, high, under, last)
}

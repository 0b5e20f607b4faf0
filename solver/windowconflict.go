package solver

import (
	"errors"
	"slices"
)

// diagnosis explains why no choices keep the bounds in the held model. The least
// budgets are not the best there, so each fact takes a search of its own.
type diagnosis struct {
	*tree
	*effort
	// err is the first error of a search. No search runs after it.
	err error
}

// explainWindows returns the conflict of an infeasible problem. relaxed is the conflict that
// the problem has even if its links may take any budget, or nil. At the work limit the
// conflict may name more destinations than it needs, and leaves out bounds not yet found.
func explainWindows(t *tree, e *effort, relaxed *Conflict) (*Conflict, error) {
	d := &diagnosis{tree: t, effort: e}
	conflict := &Conflict{}
	if relaxed != nil {
		conflict.Destinations = relaxed.Destinations
		conflict.Links = relaxed.Links
	} else {
		d.nameDestinations(conflict)
	}
	horizon := d.horizon()
	conflict.LeastMaxSkew = d.leastSkew(t.MaxDelay)
	conflict.LeastMaxDelay = d.leastDelay(Bounds{horizon, t.maxSkew()}, t.Destination)
	if conflict.LeastMaxSkew == nil && conflict.LeastMaxDelay == nil {
		if skew := d.leastSkew(horizon); skew != nil {
			if delay := d.leastDelay(Bounds{horizon, *skew}, t.Destination); delay != nil {
				conflict.Both = &Bounds{MaxDelay: *delay, MaxSkew: *skew}
			}
		}
	}
	if d.err != nil && !errors.Is(d.err, ErrWorkLimit) {
		return nil, d.err
	}
	return conflict, nil
}

// leastDelay returns the least delay of budgets that keep the bounds for the counted
// destinations. It returns nil if there are none, or if a search has failed.
func (d *diagnosis) leastDelay(bounds Bounds, counted []bool) *int64 {
	if d.err != nil {
		return nil
	}
	w := windows{tree: d.tree, effort: d.effort, bounds: bounds, counted: counted, free: true}
	var whole extent
	whole, d.err = w.search()
	if whole.empty() {
		return nil
	}
	return new(w.best(whole).late)
}

// leastSkew returns the least bound on skew that works with a bound on delay. The
// problem's own bound on skew must be too low for it.
func (d *diagnosis) leastSkew(maxDelay int64) *int64 {
	// The least budgets have no more skew than delay.
	enough := d.leastHeight(0)
	if enough > maxDelay {
		return nil
	}
	tooLow := func(more int64) bool { return d.leastDelay(Bounds{maxDelay, d.maxSkew() + more}, d.Destination) == nil }
	least := d.maxSkew() + farthestTrue(enough-d.maxSkew(), tooLow) + 1
	if d.err != nil {
		return nil
	}
	return &least
}

// horizon returns a delay within which any bound on skew can be kept, if it can be at all.
//
// Lay some budgets out in time. Mark each listed budget, the least part of every other
// budget, and the variation from the source before each destination's latest arrival.
// Cutting out an unmarked instant breaks no bound, so the marks' total length is enough.
func (d *diagnosis) horizon() (total int64) {
	for node := int32(1); node < d.Size(); node++ {
		marked := d.least[node]
		choices, _ := d.link(node).Cost.(Choices)
		for _, choice := range choices {
			marked = max(marked, choice.Budget)
		}
		if d.Destination[node] {
			marked += d.earlySum[node]
		}
		total = min(total+marked, unbounded)
	}
	return total
}

// nameDestinations finds destinations that are infeasible by themselves, and of which
// none can be left out. It tries to drop them in ever smaller groups.
func (d *diagnosis) nameDestinations(conflict *Conflict) {
	var needed []int32
	for node, is := range d.Destination {
		if is {
			needed = append(needed, int32(node))
		}
	}
	counted := make([]bool, d.Size())
	infeasible := func(nodes []int32) bool {
		clear(counted)
		for _, node := range nodes {
			counted[node] = true
		}
		return len(nodes) > 0 && d.leastDelay(Bounds{d.MaxDelay, d.maxSkew()}, counted) == nil && d.err == nil
	}
	for group := len(needed) / 2; group > 0; group /= 2 {
		for i := 0; i < len(needed) && d.err == nil; {
			if rest := slices.Concat(needed[:i], needed[min(i+group, len(needed)):]); infeasible(rest) {
				needed = rest
			} else {
				i += group
			}
		}
	}

	listed := make([]bool, d.Size())
	for _, node := range needed {
		conflict.Destinations = append(conflict.Destinations, d.name(node))
		for ; node != 0 && !listed[node]; node = d.Parent[node] {
			listed[node] = true
			conflict.Links = append(conflict.Links, int(d.Link[node]))
		}
	}
	slices.Sort(conflict.Links)
}

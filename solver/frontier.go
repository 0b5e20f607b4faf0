package solver

import (
	"cmp"
	"math"
	"slices"
	"sort"
)

// step is a way to give budgets to a subtree: its height, its cost, and the budget of
// the link at its top.
type step struct {
	height, budget int64
	cost           float64
}

// frontier is a Pareto frontier: its steps rise in height and fall in cost.
type frontier []step

// within returns the index of the cheapest step that is no higher than height, or -1.
func (f frontier) within(height int64) int {
	return sort.Search(len(f), func(i int) bool { return f[i].height > height }) - 1
}

// frontiers solves a problem with choices in which the bounds only cap heights, as in
// the work-conserving model. It builds the frontier of each link's subtree from the
// leaves up, and then reads the budgets from the source down. A frontier has at most
// one step for each height, so the time is pseudo-polynomial.
type frontiers struct {
	*tree
	*effort
	links []branch
	// kept holds the links' frontiers, one after another.
	kept frontier
	// The rest is scratch space.
	below, merged, spare frontier
	useful               []Choice
}

// branch describes the subtree that begins with a link.
type branch struct {
	// The subtree may never be higher than room. It may always be as high as
	// assured, whatever budgets the links above it take.
	room, assured int64
	// The link's frontier is kept[first:end].
	first, end int32
}

// solveFrontiers returns the optimal budgets of a feasible problem.
func solveFrontiers(w *conserving, e *effort) ([]int64, error) {
	const stepsPerLink, scratch = 4, 64
	size := w.Size()
	space := make(frontier, 3*scratch+stepsPerLink*int(size))
	f := frontiers{
		tree: w.tree, effort: e, links: make([]branch, size), kept: space[3*scratch:][:0],
		below: space[:0:scratch], merged: space[scratch:][:0:scratch], spare: space[2*scratch:][:0:scratch],
	}
	f.setRooms(w)
	for node := size - 1; node > 0; node-- {
		if err := f.joinChildren(node); err != nil {
			return nil, err
		}
		if err := f.addLink(node); err != nil {
			return nil, err
		}
	}
	return f.budgets(), nil
}

func (f *frontiers) of(node int32) frontier { return f.kept[f.links[node].first:f.links[node].end] }

// setRooms sets each link's room and assured height, from the source down.
func (f *frontiers) setRooms(w *conserving) {
	for node := range f.Size() {
		room, assured := f.MaxDelay, f.MaxDelay
		if node > 0 {
			room = f.links[node].room - f.least[node]
			assured = f.links[node].assured - f.mostUseful(node)
		}
		for child := range f.Children(node) {
			limit := w.cap(node, w.early(child))
			f.links[child] = branch{room: min(room, limit), assured: min(assured, limit)}
		}
	}
}

// mostUseful returns a bound on the budget that an optimum gives to a link.
func (f *frontiers) mostUseful(node int32) int64 {
	most := f.links[node].room - f.leastHeight(node)
	choices, listed := f.link(node).Cost.(Choices)
	if !listed {
		return most
	}
	cheapest := Choice{Cost: math.Inf(1)}
	for _, choice := range choices {
		if choice.Budget >= f.least[node] && choice.Budget <= most && choice.Cost < cheapest.Cost {
			cheapest = choice
		}
	}
	return cheapest.Budget
}

// joinChildren sets f.below to the frontier of everything below a node.
func (f *frontiers) joinChildren(node int32) error {
	f.below = append(f.below[:0], step{})
	for child := range f.Children(node) {
		other := f.of(child)
		if err := f.spend(int64(len(f.below)+len(other)), int64(len(f.kept))); err != nil {
			return err
		}
		f.below, f.spare = sideBySide(f.spare[:0], f.below, other), f.below
	}
	return nil
}

// sideBySide appends to out the frontier of two subtrees that hang from one node.
func sideBySide(out, a, b frontier) frontier {
	i, j := 0, 0
	for height := max(a[0].height, b[0].height); height < unbounded; {
		for i+1 < len(a) && a[i+1].height <= height {
			i++
		}
		for j+1 < len(b) && b[j+1].height <= height {
			j++
		}
		out = append(out, step{height: height, cost: a[i].cost + b[j].cost})
		height = unbounded
		if i+1 < len(a) {
			height = a[i+1].height
		}
		if j+1 < len(b) {
			height = min(height, b[j+1].height)
		}
	}
	return out
}

// addLink puts the link into a node on top of f.below, and keeps the frontier.
func (f *frontiers) addLink(node int32) (err error) {
	f.merged = f.merged[:0]
	if choices, listed := f.link(node).Cost.(Choices); listed {
		err = f.mergeChoices(node, choices)
	} else {
		err = f.mergeConvex(node)
	}
	if err != nil {
		return err
	}
	link := &f.links[node]
	link.first = int32(len(f.kept))
	f.kept = append(f.kept, f.merged[max(0, f.merged.within(link.assured)):]...)
	link.end = int32(len(f.kept))
	return nil
}

// mergeChoices sets f.merged to the frontier of a link with choices.
func (f *frontiers) mergeChoices(node int32, choices Choices) error {
	link := f.links[node]
	for _, choice := range f.usefulChoices(choices, f.least[node]) {
		first := max(0, f.below.within(link.assured-choice.Budget))
		end := f.below.within(link.room-choice.Budget) + 1
		if end == 0 {
			break
		}
		size := int64(len(f.merged) + end - first)
		if err := f.spend(size, int64(len(f.kept))+size); err != nil {
			return err
		}
		f.merged, f.spare = eitherOf(f.spare[:0], f.merged, f.below[first:end], choice), f.merged
	}
	return nil
}

// mergeConvex sets f.merged to the frontier of a link that may take any budget.
func (f *frontiers) mergeConvex(node int32) error {
	// The callback uses copies, so that f can stay on the stack.
	merged := f.merged
	work := f.effort
	kept := len(f.kept)
	c := convolution{effort: work, below: f.below, link: f.link(node)}
	c.reach = func(best step, _ int) error {
		if len(merged) == 0 || best.cost < merged[len(merged)-1].cost {
			merged = append(merged, best)
		}
		return work.spend(stepsPerOffer, int64(kept+len(merged)))
	}
	err := c.run(f.links[node].assured, f.links[node].room)
	f.merged = merged
	return err
}

// usefulChoices returns, by rising budget, the allowed choices that are cheaper than all smaller ones.
func (f *frontiers) usefulChoices(choices Choices, least int64) []Choice {
	f.useful = append(f.useful[:0], choices...)
	slices.SortFunc(f.useful, func(a, b Choice) int { return cmp.Compare(a.Budget, b.Budget) })
	useful := f.useful[:0]
	for _, choice := range f.useful {
		if choice.Budget >= least && (len(useful) == 0 || choice.Cost < useful[len(useful)-1].Cost) {
			useful = append(useful, choice)
		}
	}
	return useful
}

// eitherOf appends to out the frontier of the steps of a, and of those of below with a choice on top.
func eitherOf(out, a, below frontier, choice Choice) frontier {
	cheapest := math.Inf(1)
	i := 0
	for _, under := range below {
		next := step{height: under.height + choice.Budget, budget: choice.Budget, cost: under.cost + choice.Cost}
		for ; i < len(a) && (a[i].height < next.height || a[i].height == next.height && a[i].cost <= next.cost); i++ {
			if a[i].cost < cheapest {
				cheapest = a[i].cost
				out = append(out, a[i])
			}
		}
		if next.cost < cheapest {
			cheapest = next.cost
			out = append(out, next)
		}
	}
	for i < len(a) && a[i].cost >= cheapest {
		i++
	}
	return append(out, a[i:]...)
}

// budgets gives each link, from the source down, the cheapest step that fits the height left for it.
func (f *frontiers) budgets() []int64 {
	budgets := make([]int64, len(f.Links))
	left := make([]int64, f.Size())
	left[0] = f.MaxDelay
	for node := int32(1); node < f.Size(); node++ {
		steps := f.of(node)
		chosen := steps[steps.within(left[f.Parent[node]])]
		budgets[f.Link[node]] = chosen.budget
		left[node] = chosen.height - chosen.budget
	}
	return budgets
}

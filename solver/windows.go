package solver

import (
	"cmp"
	"iter"
	"slices"
	"sort"
)

// arrivalWindow is a way to give budgets to a subtree in the held model. Its destinations get
// a packet between early and late, counted from the subtree's top.
type arrivalWindow struct {
	early, late int64
	cost        float64
	// A window is the window under with a budget on the link into node. If node is 0,
	// it is the windows under and beside, side by side. Both are indexes into
	// windows.kept. Index 0 is the window of a destination by itself.
	budget              int64
	node, under, beside int32
}

// windows solves a problem with choices in the held model. There a larger budget can
// lessen skew, so a subtree's Pareto frontier has three coordinates: a window is
// better if it opens later, closes sooner and costs less.
type windows struct {
	*tree
	*effort
	bounds Bounds
	// counted marks the destinations whose bounds must be kept.
	counted []bool
	// free ignores the costs, which leaves fewer windows when only feasibility matters.
	free bool

	// kept holds every frontier, one after another.
	kept []arrivalWindow
	// offered holds the candidates for the next frontier, and place indexes them by early and late.
	offered []arrivalWindow
	place   map[[2]int64]int
}

// extent locates a frontier in windows.kept. Its windows are in order of falling early.
type extent struct{ first, end int32 }

func (e extent) empty() bool { return e.first == e.end }

// search returns the frontier of the whole tree, which is empty if no budgets keep the
// bounds. Some destination must be counted.
func (w *windows) search() (extent, error) {
	if err := w.spend(stepsPerOffer*int64(w.Size()), 0); err != nil {
		return extent{}, err
	}
	w.kept = []arrivalWindow{{}}
	w.place = map[[2]int64]int{}
	room := w.rooms()
	// below is empty for a node until it has a counted destination at or below it.
	below := make([]extent, w.Size())
	for node, counted := range w.counted {
		if counted {
			below[node] = extent{0, 1}
		}
	}
	for node := w.Size() - 1; node > 0; node-- {
		if below[node].empty() {
			continue
		}
		parent := w.Parent[node]
		joined, err := w.addLink(node, below[node], room[parent])
		if err == nil && !below[parent].empty() {
			joined, err = w.join(below[parent], joined)
		}
		if err != nil || joined.empty() {
			return extent{}, err
		}
		below[parent] = joined
	}
	return below[0], nil
}

// rooms returns how late a window may close at each node.
func (w *windows) rooms() []int64 {
	room := make([]int64, w.Size())
	room[0] = w.bounds.MaxDelay
	for node := range w.Size() {
		if node > 0 {
			room[node] = room[w.Parent[node]] - w.least[node]
		}
		if w.counted[node] {
			room[node] = min(room[node], w.bounds.MaxSkew)
		}
	}
	return room
}

// addLink returns the frontier of the link into a node, on top of the frontier below it.
func (w *windows) addLink(node int32, below extent, room int64) (extent, error) {
	link := w.link(node)
	choices, listed := link.Cost.(Choices)
	if !listed {
		return w.addConvexLink(node, below, room)
	}
	for _, choice := range choices {
		if err := w.spend(int64(below.end-below.first), 0); err != nil {
			return extent{}, err
		}
		for under := below.first; under < below.end; under++ {
			if choice.Budget < w.least[node] || w.kept[under].late+choice.Budget > room {
				continue
			}
			if err := w.offerOnTop(node, under, choice.Budget, w.kept[under].cost+choice.Cost); err != nil {
				return extent{}, err
			}
		}
	}
	return w.keepBest(), nil
}

// addConvexLink is addLink for a link that may take any budget. A budget shifts a
// window, so the windows of each width are a convolution of their own.
func (w *windows) addConvexLink(node int32, below extent, room int64) (extent, error) {
	link := *w.link(node)
	if w.free {
		link.Cost = Power{}
	}
	c := convolution{effort: w.effort, link: &link}
	width := func(own *arrivalWindow) [2]int64 { return [2]int64{own.late - own.early} }
	for group := range w.groups(below, width) {
		slices.Reverse(group)
		c.below = c.below[:0]
		for _, i := range group {
			c.below = append(c.below, step{height: w.kept[i].late, cost: w.kept[i].cost})
		}
		c.reach = func(best step, under int) error { return w.offerOnTop(node, group[under], best.budget, best.cost) }
		if err := c.run(0, room); err != nil {
			return extent{}, err
		}
	}
	return w.keepBest(), nil
}

func (w *windows) offerOnTop(node, under int32, budget int64, cost float64) error {
	below := &w.kept[under]
	early := below.early + budget - w.link(node).Variation
	return w.offer(arrivalWindow{early: early, late: below.late + budget, cost: cost, budget: budget, node: node, under: under})
}

// join returns the frontier of two subtrees that hang from one node. Either may be the one that closes last.
func (w *windows) join(a, b extent) (extent, error) {
	for _, sides := range [][2]extent{{a, b}, {b, a}} {
		for group := range w.groups(sides[0], w.needs) {
			if err := w.offerBeside(group, sides[1]); err != nil {
				return extent{}, err
			}
		}
	}
	return w.keepBest(), nil
}

// needs returns the times between which a window beside this one must lie, if it is to
// close no later and keep the bound on skew.
func (w *windows) needs(own *arrivalWindow) [2]int64 {
	return [2]int64{own.late - w.bounds.MaxSkew, min(own.late, own.early+w.bounds.MaxSkew)}
}

// groups iterates over the sets of a frontier's windows that have the same key. Each set is in order of falling early.
func (w *windows) groups(frontier extent, key func(*arrivalWindow) [2]int64) iter.Seq[[]int32] {
	compare := func(a, b int32) int {
		keyA := key(&w.kept[a])
		keyB := key(&w.kept[b])
		return slices.Compare(keyA[:], keyB[:])
	}
	order := make([]int32, 0, frontier.end-frontier.first)
	for i := frontier.first; i < frontier.end; i++ {
		order = append(order, i)
	}
	slices.SortFunc(order, func(a, b int32) int { return cmp.Or(compare(a, b), cmp.Compare(a, b)) })
	return func(yield func([]int32) bool) {
		first := 0
		for end := 1; end <= len(order); end++ {
			if end < len(order) && compare(order[first], order[end]) == 0 {
				continue
			}
			if !yield(order[first:end]) {
				return
			}
			first = end
		}
	}
}

// offerBeside pairs windows that have the same needs with those of another frontier. It
// goes through both by falling early, and pairs each with the cheapest so far on the other side.
func (w *windows) offerBeside(group []int32, others extent) error {
	needs := w.needs(&w.kept[group[0]])
	opensBy := func(time int64) int32 {
		frontier := w.kept[others.first:others.end]
		return others.first + int32(sort.Search(len(frontier), func(i int) bool { return frontier[i].early <= time }))
	}
	next := opensBy(needs[1])
	end := opensBy(needs[0] - 1)
	if err := w.spend(stepsPerSort*int64(len(group))+int64(max(0, end-next)), 0); err != nil {
		return err
	}
	own := int32(-1)
	other := int32(-1)
	cheapest := infinity
	for {
		for next < end && (w.kept[next].late > needs[1] || w.kept[next].cost >= cheapest) {
			next++
		}
		switch {
		case next < end && (len(group) == 0 || w.kept[next].early >= w.kept[group[0]].early):
			other = next
			cheapest = w.kept[other].cost
		case len(group) > 0:
			// The windows of a group close together, so one that opens sooner is cheaper.
			own = group[0]
			group = group[1:]
		default:
			return nil
		}
		if own < 0 || other < 0 {
			continue
		}
		a, b := &w.kept[own], &w.kept[other]
		if err := w.offer(arrivalWindow{early: min(a.early, b.early), late: a.late, cost: a.cost + b.cost, under: own, beside: other}); err != nil {
			return err
		}
	}
}

// best returns the cheapest window of a frontier. Of several, it returns one that closes soonest.
func (w *windows) best(frontier extent) arrivalWindow {
	return slices.MinFunc(w.kept[frontier.first:frontier.end], func(a, b arrivalWindow) int {
		return cmp.Or(cmp.Compare(a.cost, b.cost), cmp.Compare(a.late, b.late))
	})
}

// budgets returns the budgets that make up a window of the whole tree.
func (w *windows) budgets(whole arrivalWindow) []int64 {
	budgets := make([]int64, len(w.Links))
	for parts := []arrivalWindow{whole}; len(parts) > 0; parts = parts[1:] {
		part := parts[0]
		if part.node != 0 {
			budgets[w.Link[part.node]] = part.budget
		}
		for _, i := range [2]int32{part.under, part.beside} {
			if i != 0 {
				parts = append(parts, w.kept[i])
			}
		}
	}
	return budgets
}

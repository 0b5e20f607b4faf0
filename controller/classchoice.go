package controller

import (
	"cmp"
	"context"
	"math"
	"slices"
)

// choice gives each link of a draft a class.
type choice struct {
	// classes has an index into each node's menu, and bursts has the burst that reaches each node's link.
	classes []int
	bursts  []float64
	// cost is that of the classes alone. rateCost is an estimate for the links on which the session has its own queue.
	cost, rateCost float64
}

func (c *choice) total() float64 { return c.cost + c.rateCost }

// chooser chooses the classes of one draft, which must meet the bounds.
type chooser struct {
	*drafter
	nodes []node
	// room is the delay that the bound leaves after the source's link.
	room float64
}

// allocateClasses turns a draft that has links with fixed queues into a session.
func (p *planner) allocateClasses(ctx context.Context, t *drafter, d *draft) (session *Session, err error) {
	c := chooser{drafter: t, nodes: d.nodes, room: t.delay - t.entry - t.entryWait}
	choices, err := c.choices(ctx, d, p.Baseline, p.trial)
	if err != nil {
		return nil, err
	}
	err = refuse(CauseCapacity, "no one class has room on every link within the bounds")
	for _, chosen := range choices {
		links := p.assembleWith(d, chosen.classes)
		if session, err = p.allocateRates(ctx, t, d, links); err == nil {
			session.Cost += chosen.cost
			break
		}
	}
	return session, err
}

// choices returns the choices to try, the cheapest first.
func (c *chooser) choices(ctx context.Context, d *draft, baseline Baseline, trial bool) (choices []choice, err error) {
	fastest := c.choose(func(i int, _, _ float64) int { return c.nodes[i].class })
	switch {
	case baseline&OneClass != 0:
		choices = c.oneClass()
	case baseline&GreedyClasses != 0:
		choices = []choice{c.greedy(false), c.greedy(true), fastest}
	case trial:
		return []choice{fastest}, nil
	default:
		choices, err = c.solved(ctx, d, fastest)
	}
	choices = slices.DeleteFunc(choices, func(chosen choice) bool { return math.IsInf(chosen.cost, 1) })
	slices.SortStableFunc(choices, func(a, b choice) int { return cmp.Compare(a.total(), b.total()) })
	return choices, err
}

// choose calls classOf for each link with fixed queues, from the source on. It passes the burst that reaches the link,
// and the delay that remains for that link and those below it.
// The cost is infinite if a class has no room, or if the classes break a bound.
func (c *chooser) choose(classOf func(node int, burst, room float64) int) choice {
	chosen := choice{classes: make([]int, len(c.nodes)), bursts: make([]float64, len(c.nodes))}
	// onward is the burst that leaves each link, and left is the delay that remains for the links below it.
	onward := make([]float64, len(c.nodes))
	left := make([]float64, len(c.nodes))
	onward[0] = c.burst
	left[0] = c.room
	for i := 1; i < len(c.nodes); i++ {
		n := &c.nodes[i]
		burst := onward[n.parent]
		chosen.bursts[i] = burst
		onward[i] = burst + n.arc.growth
		room := min(left[n.parent], n.cap)
		left[i] = room - n.least
		if n.arc.menu == nil {
			continue
		}
		class := classOf(i, burst, room)
		if class == none || n.arc.menu.offers[class].room < burst {
			chosen.cost = math.Inf(1)
			return chosen
		}
		offer := &n.arc.menu.offers[class]
		chosen.classes[i] = class
		chosen.cost += offer.cost(burst)
		onward[i] = burst + offer.growth
		left[i] += n.least - math.Ceil(n.arc.fixed+offer.limit)
	}
	if slices.Min(left) < 0 {
		chosen.cost = math.Inf(1)
	}
	return chosen
}

// oneClass returns a choice for each class, in which every link has that class.
func (c *chooser) oneClass() (choices []choice) {
	for class := range c.mostClasses() {
		choices = append(choices, c.choose(func(i int, _, _ float64) int { return min(class, len(c.nodes[i].arc.menu.offers)-1) }))
	}
	return choices
}

func (c *chooser) mostClasses() (most int) {
	for _, n := range c.nodes[1:] {
		if n.arc.menu != nil {
			most = max(most, len(n.arc.menu.offers))
		}
	}
	return most
}

// greedy gives each link in turn the cheapest class that leaves the links below it enough time. If sharing,
// a link takes no more than an equal share of the slack that is left.
func (c *chooser) greedy(sharing bool) choice {
	return c.choose(func(i int, burst, room float64) int {
		n := &c.nodes[i]
		slack := room - n.least - n.delayBelow
		if sharing {
			slack /= 1 + n.linksBelow
		}
		offers := n.arc.menu.offers
		best := n.arc.menu.fastest(burst)
		for class := best + 1; best != none && class < len(offers); class++ {
			if offers[class].room >= burst && offers[class].limit-offers[n.class].limit <= slack && offers[class].cost(burst) < offers[best].cost(burst) {
				best = class
			}
		}
		return best
	})
}

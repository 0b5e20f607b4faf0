package controller

import (
	"math"
	"slices"
)

// draft is a tree under consideration. Its cost is an estimate that takes linear
// time, where solving MODA would take a hundred times as long.
type draft struct {
	// stops start with the source's link, and end with the exits in order.
	stops []stop
	// delay and skew are the least that spare capacity allows.
	delay, skew float64
	// cost is infinite unless those keep the bounds.
	cost float64
}

// stop is a link of a draft.
type stop struct {
	arc    *arc
	index  int32
	parent int32
	// forks counts the links that it feeds.
	forks int32

	burst, least float64
	// rise is the least delay from its far end to the farthest receiver below.
	rise float64
	// nearest and second are how soon a packet can get from there to a receiver,
	// by the best two of the links that it feeds.
	nearest, second float64
	// cap is the most delay through it that skew allows.
	cap float64

	// weight is the cost of a unit of slack for all below it; fixed is their delay
	// without any, and usable the most that could still save anything.
	weight, fixed, usable float64
	budget, arrival, room float64
	// urgency is what a unit of delay on it costs.
	urgency float64
}

// bounds are a request's, in microseconds. No bound on skew is infinite.
type bounds struct{ delay, skew float64 }

func (b bounds) keptBy(d *draft) bool { return d.delay <= b.delay && d.skew <= b.skew }

// drafter makes drafts on a mesh.
type drafter struct {
	*mesh
	bounds
	// stopAt is scratch space: each switch's stop, or zero.
	stopAt []int32
}

// lay makes d the tree that joins the routes to the exits, and works out its least
// delay and skew.
func (t *drafter) lay(d *draft, into routes) {
	d.stops = append(d.stops[:0], stop{index: none, parent: none, least: t.entry})
	for i := range t.exits {
		branch := len(d.stops)
		for sw := t.exits[i].from; sw != t.root && t.stopAt[sw] == 0; sw = t.arcs[into[sw]].from {
			d.stops = append(d.stops, stop{arc: &t.arcs[into[sw]], index: into[sw]})
		}
		slices.Reverse(d.stops[branch:])
		for at := branch; at < len(d.stops); at++ {
			t.stopAt[d.stops[at].arc.to] = int32(at)
		}
	}
	inner := len(d.stops)
	for i := range t.exits {
		d.stops = append(d.stops, stop{arc: &t.exits[i], index: none})
	}
	t.work -= 3 * len(d.stops)

	d.stops[0].nearest, d.stops[0].second = math.Inf(1), math.Inf(1)
	for i := 1; i < len(d.stops); i++ {
		s := &d.stops[i]
		if s.parent, s.burst = t.stopAt[s.arc.from], t.burst; s.parent != 0 {
			s.burst = d.stops[s.parent].burst + d.stops[s.parent].arc.growth
		}
		if s.least = s.arc.least(s.burst); i < inner {
			s.nearest, s.second = math.Inf(1), math.Inf(1)
		}
	}
	for i := 1; i < inner; i++ {
		t.stopAt[d.stops[i].arc.to] = 0
	}
	t.measure(d)
}

func (t *drafter) measure(d *draft) {
	for i := len(d.stops) - 1; i > 0; i-- {
		s := &d.stops[i]
		parent, soonest := &d.stops[s.parent], s.arc.earliest+s.nearest
		parent.forks++
		parent.rise = max(parent.rise, s.least+s.rise)
		parent.nearest, parent.second = min(parent.nearest, soonest), min(parent.second, max(parent.nearest, soonest))
	}
	d.delay, d.skew, d.cost = t.entry+d.stops[0].rise, t.leastSkew, math.Inf(1)
	for i := 1; i < len(d.stops); i++ {
		s := &d.stops[i]
		rival := d.stops[s.parent].nearest
		if rival == s.arc.earliest+s.nearest {
			rival = d.stops[s.parent].second
		}
		s.cap, d.skew = t.skew+rival, max(d.skew, s.least+s.rise-rival)
	}
}

// estimate prices a draft that keeps the bounds, by budgets that keep them too.
// Where cost goes by one over slack, links in series share slack by the roots of
// their weights. That would be exact if all paths had the same fixed delay.
func (t *drafter) estimate(d *draft) {
	if !t.keptBy(d) {
		return
	}
	t.work -= 3 * len(d.stops)
	for i := len(d.stops) - 1; i > 0; i-- {
		s := &d.stops[i]
		parent, root := &d.stops[s.parent], math.Sqrt(s.arc.price*s.burst)+math.Sqrt(s.weight)
		parent.weight += root * root
		parent.fixed = max(parent.fixed, s.arc.fixed+s.fixed)
		parent.usable = max(parent.usable, min(s.cap, s.arc.fixed+s.burst/t.rate+s.usable))
	}
	d.cost, d.stops[0].room = 0, t.delay-t.entry
	for i := 1; i < len(d.stops); i++ {
		s := &d.stops[i]
		parent := &d.stops[s.parent]
		room, own, loosest := min(parent.room, s.cap), math.Sqrt(s.arc.price*s.burst), s.burst/t.rate
		slack := max((room-s.arc.fixed-s.fixed)*own/(own+math.Sqrt(s.weight)), room-s.arc.fixed-s.usable)
		slack = max(s.burst/s.arc.free, min(slack, loosest, room-s.rise-s.arc.fixed))
		s.budget = s.arc.fixed + slack
		s.arrival, s.room = parent.arrival+s.budget, room-s.budget
		if d.cost += own * own / slack; slack < loosest {
			s.urgency = own * own / (slack * slack)
		}
	}
}

// splitEqually gives each link an equal share of the slack on the tightest path
// through it, and passes on what a link cannot use.
func (t *drafter) splitEqually(d *draft) {
	type path struct {
		links, fixed float64
	}
	paths := make([]path, len(t.exits))
	through := make([][]*path, len(d.stops))
	for i := range paths {
		p := &paths[i]
		for at := int32(len(d.stops) - len(paths) + i); at != 0; at = d.stops[at].parent {
			p.links, p.fixed, through[at] = p.links+1, p.fixed+d.stops[at].arc.fixed, append(through[at], p)
		}
	}
	d.stops[0].room = t.delay - t.entry
	for i := 1; i < len(d.stops); i++ {
		s := &d.stops[i]
		room := min(d.stops[s.parent].room, s.cap)
		slack := min(s.burst/t.rate, room-s.rise-s.arc.fixed)
		for _, p := range through[i] {
			slack = min(slack, (room-p.fixed)/p.links)
			p.links, p.fixed = p.links-1, p.fixed-s.arc.fixed
		}
		s.budget = max(s.least, math.Floor(s.arc.fixed+slack))
		s.room = room - s.budget
	}
}

// follow makes the routes those of a draft, on its switches.
func (d *draft) follow(into routes) {
	for _, s := range d.stops {
		if s.index != none {
			into[s.arc.to] = s.index
		}
	}
}

package controller

import (
	"math"
	"slices"
)

// classRule is the searchRule for a network in which some ports have fixed queues. The cost that it gives a draft is an estimate.
type classRule struct {
	// plain is the rule for links on which the session has its own queue, and for drafts that have no other links.
	plain searchRule
}

// classNode is what classRule keeps for each node of a draft.
type classNode struct {
	// class is the index of the link's class in its menu. It is none if no class has room.
	class int
	// onward is the burst as it leaves the link.
	onward float64
	// On a link with the session's own queue, runBurst is the burst as it entered the run, and waited is the run's longest wait so far.
	runBurst, waited float64
	// alone is the least delay of the link if it were a run by itself, and aloneBelow is the sum of those
	// delays to the farthest receiver. They bound the skew, for which a run's wait counts again from each fork.
	alone, aloneBelow float64
	// extraBurst is how much larger than onward the burst is estimated to be, once the links have taken their slack.
	extraBurst float64
	// linksBelow is the most links between the node and a receiver.
	linksBelow float64
}

func (d *draft) hasClasses() bool {
	return slices.ContainsFunc(d.nodes[1:], func(n node) bool { return n.arc.menu != nil })
}

// continuesRun reports whether a node's link pays for its burst together with the link before it.
func (t *drafter) continuesRun(d *draft, n *node) bool {
	return t.burstOnce && n.arc.menu == nil && (n.parent == 0 || d.nodes[n.parent].arc.menu == nil)
}

func (classRule) quickest(cg *costGraph) routes { return cg.shortestPaths((*arc).least) }

func (classRule) costEffort(cg *costGraph) int { return cg.effort() }

// measure gives each link the fastest class that has room. That also keeps the burst as small as it can be for the links below.
func (r classRule) measure(t *drafter, d *draft) {
	if !d.hasClasses() {
		r.plain.measure(t, d)
		return
	}
	d.nodes[0].classNode = classNode{onward: t.burst, runBurst: t.burst, waited: t.entryWait}
	for i := 1; i < len(d.nodes); i++ {
		t.measureLink(d, &d.nodes[i])
	}
	d.gather()
	d.delay = t.entry + t.entryWait + d.nodes[0].delayBelow
	d.skew = t.leastSkew
	for i := len(d.nodes) - 1; i > 0; i-- {
		n := &d.nodes[i]
		parent := &d.nodes[n.parent]
		parent.aloneBelow = max(parent.aloneBelow, n.alone+n.aloneBelow)
		parent.linksBelow = max(parent.linksBelow, 1+n.linksBelow)
		sibling := d.siblingDelay(n)
		n.cap = t.skew + sibling
		d.skew = max(d.skew, n.alone+n.aloneBelow-sibling)
	}
}

func (t *drafter) measureLink(d *draft, n *node) {
	parent := &d.nodes[n.parent]
	n.burst = parent.onward
	n.alone = n.arc.least(n.burst)
	n.least = n.alone
	n.onward = n.burst + n.arc.growth
	switch {
	case n.arc.menu != nil:
		n.class = n.arc.menu.fastest(n.burst)
		n.onward = n.burst + n.arc.menu.offers[max(n.class, 0)].growth
	case t.continuesRun(d, n):
		n.runBurst = parent.runBurst
		n.waited = max(parent.waited, n.arc.wait(n.runBurst))
		n.least = math.Ceil(n.arc.fixed) + n.waited - parent.waited
	default:
		n.runBurst = n.burst
		n.waited = n.arc.wait(n.burst)
	}
}

// estimate shares each path's slack equally among its links. A link whose share lies between two classes is
// priced between them, so that the search sees every gain in slack.
func (r classRule) estimate(t *drafter, d *draft) {
	if !d.hasClasses() {
		r.plain.estimate(t, d)
		return
	}
	if !t.metBy(d) {
		return
	}
	t.work -= 4 * len(d.nodes)
	d.cost = 0
	d.nodes[0].room = t.delay - t.entry - t.entryWait
	for i := 1; i < len(d.nodes); i++ {
		n := &d.nodes[i]
		parent := &d.nodes[n.parent]
		room := min(parent.room, n.cap)
		share := max(0, room-n.least-n.delayBelow) / (1 + n.linksBelow)
		var use slackUse
		n.extraBurst = parent.extraBurst
		if n.arc.menu != nil {
			use = n.arc.menu.spend(n.class, n.burst+parent.extraBurst, share)
			n.extraBurst += t.rate * use.slack
		} else {
			use = t.spendOnRate(n.arc, n.burst+parent.extraBurst, share)
		}
		n.rate = t.rate
		n.delayPrice = use.delayPrice
		n.arrival = parent.arrival + n.least + use.slack
		n.room = room - n.least - use.slack
		d.cost += use.cost
	}
}

// slackUse is what a link costs, how much of its share of slack it takes, and what one microsecond less of that would cost.
type slackUse struct{ cost, slack, delayPrice float64 }

// spend prices a link that may wait for slack longer than in its fastest class.
func (m *classMenu) spend(fastest int, burst, slack float64) slackUse {
	least := m.offers[fastest].limit
	use := slackUse{cost: m.offers[fastest].cost(burst)}
	for i := fastest + 1; i < len(m.offers); i++ {
		offer := &m.offers[i]
		saving := use.cost - offer.cost(burst)
		if offer.room < burst || saving <= 0 {
			continue
		}
		if offer.limit-least > slack {
			perMicro := saving / (offer.limit - least - use.slack)
			return slackUse{use.cost - perMicro*(slack-use.slack), slack, perMicro}
		}
		use = slackUse{cost: offer.cost(burst), slack: offer.limit - least}
	}
	return use
}

func (cg *costGraph) spendOnRate(a *arc, burst, slack float64) slackUse {
	wait := burst/a.free + slack
	if wait >= burst/cg.rate {
		return slackUse{cost: a.price * cg.rate, slack: max(0, burst/cg.rate-burst/a.free)}
	}
	return slackUse{a.price * burst / wait, slack, a.price * burst / (wait * wait)}
}

// arcCost returns the cost of the arc's cheapest class, counting the price of its delay.
func (classRule) arcCost(cg *costGraph, a *arc, place *node) float64 {
	if a.menu == nil {
		return additiveRule{}.arcCost(cg, a, place)
	}
	// An arc with no room is very dear, but stays in the graph so that a refusal can name it.
	cost := 1e6
	for i := range a.menu.offers {
		if offer := &a.menu.offers[i]; offer.room >= place.burst {
			cost = min(cost, offer.cost(place.burst)+place.delayPrice*(a.fixed+offer.limit))
		}
	}
	return cost
}

package controller

import (
	"maps"
	"math/bits"
	"slices"
	"sync"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Recipe is one session's desired state on one switch. It is small and immutable, and can be used without the
// controller. The zero value is the empty state.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
type Recipe struct {
	sw openflow.DatapathID
	// plans has at most one tree for each label, in the order of precedence that desiredState describes.
	plans [2]*qos.Plan
	// local has bit i%64 set if branch i of the first plan enters or leaves the switch. It spares
	// each switch's reconciler from reading the whole plan.
	local uint64
	// open says that the source's packets take the first of those trees.
	open bool
	// settled says that the session is active and is not being changed.
	settled bool
	// shared has the queues of all the session's trees together. It is nil unless there are several.
	shared map[topology.PortID]qos.Queue
}

// localBits returns [Recipe.local] for a plan. crosses says that the plan's tree has the switch.
func localBits(plan *qos.Plan, sw openflow.DatapathID) (local uint64, crosses bool) {
	for i := range plan.Branches {
		if touches(&plan.Branches[i], sw) {
			local |= 1 << (i % 64)
		}
	}
	return local, local != 0 || plan.Ingress.Switch == sw
}

func touches(branch *qos.Branch, sw openflow.DatapathID) bool {
	return branch.From.Switch == sw || branch.To.Number != 0 && branch.To.Switch == sw
}

// localBranches yields the first plan's branches that enter or leave the switch, in their order.
func (r Recipe) localBranches(yield func(*qos.Branch) bool) {
	branches := r.plans[0].Branches
	for base := 0; base < len(branches); base += 64 {
		for left := r.local; left != 0; left &= left - 1 {
			i := base + bits.TrailingZeros64(left)
			if i < len(branches) && touches(&branches[i], r.sw) && !yield(&branches[i]) {
				return
			}
		}
	}
}

// localPlans holds scratch plans for firstRules.
var localPlans = sync.Pool{New: func() any { return new(qos.Plan) }}

// firstRules returns the rules of the first plan. It builds them from a copy that has only the local branches.
func (r Recipe) firstRules() openflow.Rules {
	plan := localPlans.Get().(*qos.Plan)
	defer localPlans.Put(plan)
	branches := plan.Branches[:0]
	for branch := range r.localBranches {
		branches = append(branches, *branch)
	}
	*plan = *r.plans[0]
	plan.Branches = branches
	return plan.Rules(r.sw, r.open)
}

// desiredState returns the entry's desired state on a switch. Trees with the same label share a group,
// so only one of them can be installed there. The precedence is Opening, Active, Preparing, Closing. A
// Preparing tree is therefore installed only on switches that the active tree does not reach, and
// takes over the shared switches when it is Opening.
func (e *entry) desiredState(sw openflow.DatapathID) Recipe {
	r := Recipe{sw: sw, settled: e.idle(), shared: e.sharedQueues()}
	fed := e.at(Opening)
	if fed == nil {
		fed = e.at(Active)
	}
	for _, stage := range []Stage{Opening, Active, Preparing, Closing} {
		for _, t := range slices.Backward(e.trees) {
			if t.stage != stage {
				continue
			}
			switch local, crosses := localBits(&t.Plan, sw); {
			case !crosses:
			case r.plans[0] == nil:
				r.plans[0] = &t.Plan
				r.local = local
				r.open = t == fed
			case r.plans[1] == nil && r.plans[0].Labelled != t.Plan.Labelled:
				r.plans[1] = &t.Plan
			}
		}
	}
	return r
}

// Empty reports whether the session needs nothing on the switch.
func (r Recipe) Empty() bool { return r.plans[0] == nil }

// Same reports whether two desired states are certainly equal, without building their rules. It may
// return false for equal states.
func (r Recipe) Same(other Recipe) bool {
	// Only the first switch has a rule that depends on open.
	return r.plans == other.plans && (r.open == other.open || !r.Metered()) && maps.Equal(r.shared, other.shared)
}

// Metered reports whether the session is policed at the switch.
func (r Recipe) Metered() bool { return r.MeterID() != 0 }

// MeterID returns the session's meter on the switch, or zero if it has none there.
func (r Recipe) MeterID() openflow.MeterID {
	for _, plan := range r.plans {
		if plan != nil && plan.Ingress.Switch == r.sw {
			return plan.MeterID()
		}
	}
	return 0
}

// Rules returns the session's rules for the switch.
func (r Recipe) Rules() (rules openflow.Rules) {
	if r.Empty() {
		return rules
	}
	rules = r.firstRules()
	if r.plans[1] == nil {
		return rules
	}
	// Both trees have the same guard and meter.
	second := r.plans[1].Rules(r.sw, false)
	rules.Groups = append(rules.Groups, second.Groups...)
	if len(rules.Meters) == 0 {
		rules.Meters = second.Meters
	}
	for _, flow := range second.Flows {
		if !slices.ContainsFunc(rules.Flows, func(other openflow.Flow) bool { return other.Match == flow.Match }) {
			rules.Flows = append(rules.Flows, flow)
		}
	}
	return rules
}

// Promised returns the rules that a guarantee depends on, and that no change in progress can take back.
func (r Recipe) Promised() openflow.Rules {
	if !r.settled || !r.open {
		return openflow.Rules{}
	}
	return r.firstRules()
}

// Queues yields the session's queue on each port of the switch.
func (r Recipe) Queues(yield func(openflow.PortNo, qos.Queue) bool) {
	for port, queue := range r.shared {
		if port.Switch == r.sw && !yield(port.Number, queue) {
			return
		}
	}
	if r.shared != nil || r.Empty() {
		return
	}
	for branch := range r.localBranches {
		if branch.From.Switch == r.sw && !yield(branch.From.Number, branch.Queue) {
			return
		}
	}
}

// Duties returns the session's desired state on the switch's hold agent.
func (r Recipe) Duties() (duties []qos.Duty) {
	for _, plan := range r.plans {
		if plan == nil {
			break
		}
		if duty, has := plan.Duty(r.sw); has {
			duties = append(duties, duty)
		}
	}
	if len(duties) == 2 {
		// Frames leave in the order of their stamps, so those with the shorter hold can wait as long as the others.
		duties[0].Buffer = max(duties[0].Buffer, duties[1].Buffer)
		duties[1].Buffer = duties[0].Buffer
	}
	return duties
}

// Changes returns, by session id, the desired states on a switch that have changed since the last call. If all is
// true, it instead returns every desired state that is not empty.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (c *Controller) Changes(sw openflow.DatapathID, all bool) map[uint32]Recipe {
	states := make(map[uint32]Recipe, len(c.changed[sw]))
	if all {
		for id, e := range c.bySwitch[sw] {
			states[id] = e.desiredState(sw)
		}
	} else {
		for id := range c.changed[sw] {
			states[id] = (Recipe{})
			if e := c.bySwitch[sw][id]; e != nil {
				states[id] = e.desiredState(sw)
			}
		}
	}
	if len(c.changed[sw]) > 0 {
		c.changed[sw] = emptied(c.changed[sw])
	}
	return states
}

// Touched returns the switches whose desired state has changed since the last call.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (c *Controller) Touched() []openflow.DatapathID {
	switches := make([]openflow.DatapathID, 0, len(c.touched))
	for sw := range c.touched {
		switches = append(switches, sw)
	}
	clear(c.touched)
	return switches
}

// markChanged records that an entry's desired state on a switch has changed.
func (c *Controller) markChanged(e *entry, sw openflow.DatapathID) {
	c.touched[sw] = true
	c.markChangedLazily(e, sw)
}

// markChangedLazily records a change that can wait until the switch is next reconciled, and so is not
// reported by [Controller.Touched].
func (c *Controller) markChangedLazily(e *entry, sw openflow.DatapathID) {
	if c.changed[sw] == nil {
		c.changed[sw] = map[uint32]struct{}{}
	}
	c.changed[sw][e.id] = struct{}{}
}

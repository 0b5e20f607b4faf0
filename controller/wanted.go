package controller

import (
	"maps"
	"slices"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
)

// Wanted returns the rules and the queues that a switch should have.
func (c *Controller) Wanted(sw openflow.DatapathID) (openflow.Rules, map[openflow.PortNo][]qos.Queue) {
	rules, queues := c.config.Layout.BaseRules(), map[openflow.PortNo][]qos.Queue{}
	for _, id := range slices.Sorted(maps.Keys(c.bySwitch[sw])) {
		e := c.bySwitch[sw][id]
		rules.Include(e.rules(sw))
		for port, queue := range e.booking.Queues {
			if port.Switch == sw {
				queues[port.Number] = append(queues[port.Number], queue)
			}
		}
	}
	return rules, queues
}

// RulesOf returns those of a switch's wanted rules that belong to one name.
func (c *Controller) RulesOf(name string, sw openflow.DatapathID) openflow.Rules {
	if e := c.byName[name]; e != nil {
		return e.rules(sw)
	}
	return openflow.Rules{}
}

// Promised returns those of a switch's wanted rules that discovery and the
// sessions that are not being changed rest on.
func (c *Controller) Promised(sw openflow.DatapathID) openflow.Rules {
	rules := c.config.Layout.BaseRules()
	for _, e := range c.bySwitch[sw] {
		if live := e.at(Active); e.idle() {
			if _, crosses := live.Plan.Arrival(sw); crosses {
				rules.Include(live.Plan.Rules(sw, true))
			}
		}
	}
	return rules
}

// rules gives each label on a switch to the tree with the best claim to it. A tree
// that is Preparing thus gets only switches that the one in force does not feed,
// and takes over the forks when it is Opening.
func (e *entry) rules(sw openflow.DatapathID) (rules openflow.Rules) {
	fed := e.at(Opening)
	if fed == nil {
		fed = e.at(Active)
	}
	taken := map[bool]bool{}
	for _, stage := range []Stage{Opening, Active, Preparing, Closing} {
		for _, t := range slices.Backward(e.trees) {
			if t.stage != stage || taken[t.Plan.Labelled] {
				continue
			}
			if _, crosses := t.Plan.Arrival(sw); crosses {
				taken[t.Plan.Labelled] = true
				rules = merge(rules, t.Plan.Rules(sw, t == fed))
			}
		}
	}
	return rules
}

// merge adds a second tree's rules, less the guard and meter that both have.
func merge(first, second openflow.Rules) openflow.Rules {
	if len(first.Flows) == 0 {
		return second
	}
	if len(first.Meters) == 0 {
		first.Meters = second.Meters
	}
	first.Groups = append(first.Groups, second.Groups...)
	for _, flow := range second.Flows {
		if !slices.ContainsFunc(first.Flows, func(other openflow.Flow) bool { return other.Match == flow.Match }) {
			first.Flows = append(first.Flows, flow)
		}
	}
	return first
}

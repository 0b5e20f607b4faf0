package controller

import (
	"fmt"
	"slices"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// labelAndCheck chooses a new tree's label (see [qos.Plan.Labelled]), and checks that there is room for the new
// tree beside the entry's other trees.
//
// A tree that enters each switch by the same port as the active tree, in the same classes, keeps that tree's label,
// and is installed by changing its groups. Any other tree gets the other label, and rules of its own.
func (c *Controller) labelAndCheck(req treeRequest, next *Session) error {
	e := req.entry
	live := req.entry.at(Active)
	if ingress := next.Plan.Ingress; e.id == 0 && c.freeID(req.network.Switches[ingress.Switch].Policer) == 0 {
		return refuse(CauseCapacity, "switch %s has no free meter, or all %d session ids are in use", next.Links[0].To, c.config.Layout.Sessions).of(meters, ingress)
	}
	needsCheck := func(l Link) bool { return l.Hop.Egress.MaxDepth > 0 || l.Hop.Unread() > 0 || l.inClass() }
	if live == nil && next.Plan.Hold == nil && !slices.ContainsFunc(next.Links, needsCheck) {
		return nil
	}
	if live != nil {
		if err := chooseLabel(req.network, e, live, next); err != nil {
			return err
		}
	}
	if live != nil && next.MaxSkew != nil && newReceiverIsEarly(next, live.Session) {
		return refuse(CauseSkew, "the hold must become shorter, and meanwhile a new receiver would be ahead of the others; change the bounds first, and then add it")
	}
	if slices.ContainsFunc(e.trees, func(t *tree) bool { return t.stage == Closing && newReceiverIsEarly(next, t.Session) }) {
		return fmt.Errorf("%w: %q still has packets with a longer hold", ErrBusy, e.name)
	}
	if refusal := c.checkRoom(req.network, append(slices.Clone(e.trees), &tree{Session: next}), req.booked); refusal != nil {
		return refusal
	}
	return nil
}

// chooseLabel sets the label of a tree that is to replace the active one.
//
// A switch that cannot rewrite addresses can neither add a label nor take it off. A tree that would need it to
// goes without, and replaces the active tree in place. That is harmless only where the active tree is already cut.
func chooseLabel(network Network, e *entry, live *tree, next *Session) error {
	next.Plan.Labelled = live.Plan.Labelled
	if !graftsOnto(next, live.Session, nil) {
		next.Plan.Labelled = !live.Plan.Labelled
	}
	if sw, fault := rewriteFault(network, next); fault != nil {
		next.Plan.Labelled = false
		if !live.Plan.Labelled && !graftsOnto(next, live.Session, live.cut) {
			return refuse(CauseUnenforceable, "the change needs other links or classes, and so a second tree beside the first, which switch %s cannot mark: %v; "+
				"remove the session and add it again", network.Graph.Name(sw), fault)
		}
	}
	inUse := slices.ContainsFunc(e.trees, func(t *tree) bool { return t.Plan.Labelled == next.Plan.Labelled })
	if next.Plan.Labelled != live.Plan.Labelled && inUse {
		return fmt.Errorf("%w: %q still has packets on its last tree", ErrBusy, e.name)
	}
	return nil
}

// rewriteFault finds a switch that would have to add a tree's label or take it off, and cannot.
func rewriteFault(network Network, s *Session) (openflow.DatapathID, error) {
	for i := 1; i < len(s.Links) && s.Plan.Labelled; i++ {
		link := &s.Links[i]
		rewrites := (link.parent == 0) != (len(link.Hosts) > 0)
		if fault := network.Switches[link.Out.Switch].RewriteFault; rewrites && fault != nil {
			return link.Out.Switch, fault
		}
	}
	return 0, nil
}

// newReceiverIsEarly reports whether a new receiver would get packets after the new, shorter hold, while the other
// receivers' packets still wait behind an old tree's longer hold.
func newReceiverIsEarly(next, old *Session) bool {
	if next.Plan.Hold == nil || old.Plan.Hold == nil || next.Plan.Hold.Target >= old.Plan.Hold.Target {
		return false
	}
	served := old.windowsByReceiver()
	return slices.ContainsFunc(next.Windows, func(window Window) bool {
		_, has := served[window.Receiver]
		return !has
	})
}

// graftsOnto reports whether a new tree can be installed by changing the active tree's groups. The active
// tree's links that leave by the ignored ports do not count.
func graftsOnto(next, live *Session, ignored map[topology.PortID]bool) bool {
	arrivals := make(map[openflow.DatapathID]topology.PortID, len(live.Links))
	classes := make(map[topology.PortID]int, len(live.Links))
	for i := range live.Links {
		link := &live.Links[i]
		if ignored[link.Out] {
			continue
		}
		classes[link.Out] = link.Hop.Class
		if link.In.Number != 0 {
			arrivals[link.In.Switch] = link.In
		}
	}
	if ignored != nil && len(ignored) == len(live.Links)-1 {
		// Nothing is left to protect, so even the source may have moved.
		return true
	}
	return next.Plan.Ingress == live.Plan.Ingress && sameHold(&next.Plan, &live.Plan) && !slices.ContainsFunc(next.Links, func(link Link) bool {
		arrival, sharesSwitch := arrivals[link.In.Switch]
		class, sharesPort := classes[link.Out]
		return link.In.Number != 0 && sharesSwitch && arrival != link.In || sharesPort && class != link.Hop.Class
	})
}

// sameHold reports whether two plans treat a packet alike wherever they overlap: with the same agent
// ports and the same release times.
func sameHold(next, live *qos.Plan) bool {
	if next.Hold == nil || live.Hold == nil {
		return next.Hold == live.Hold
	}
	for sw, agent := range live.Hold.Agents {
		if other, shared := next.Hold.Agents[sw]; shared && other.Port != agent.Port {
			return false
		}
	}
	return !slices.ContainsFunc(live.Branches, func(old qos.Branch) bool {
		return slices.ContainsFunc(next.Branches, func(b qos.Branch) bool { return b.From == old.From && b.After != old.After })
	})
}

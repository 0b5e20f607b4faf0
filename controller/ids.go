package controller

import (
	"cmp"

	"github.com/modacast/modacast/qos"
)

// lastMeter returns the highest session id whose meter a switch has.
func (c *Controller) lastMeter(policer qos.Policer) uint32 {
	layout := c.config.Layout
	return min(layout.Sessions, uint32(max(policer.MaxMeter, layout.FirstMeter)-layout.FirstMeter))
}

// freeID returns an unused session id, or zero if there is none. It prefers an id whose meter the first switch has.
func (c *Controller) freeID(policer qos.Policer) uint32 {
	last := c.lastMeter(policer)
	if id := c.freeIDUpTo(last); id != 0 || last == 0 {
		return id
	}
	return c.freeIDUpTo(c.config.Layout.Sessions)
}

// freeIDUpTo uses ids in rotation, so that a switch which has missed a removal does not mistake the old rules for a new session's.
func (c *Controller) freeIDUpTo(last uint32) uint32 {
	id := c.lastID
	for range last {
		id = id%last + 1
		if c.byID[id] == nil {
			return id
		}
	}
	return 0
}

// chooseMeter sets [qos.Plan.MeterSlot] for a session's new tree. Session ids are unique in the whole network, but a
// hardware switch has few meters. So a session borrows another number if its own is out of range or is taken there.
func (c *Controller) chooseMeter(network Network, e *entry, plan *qos.Plan) {
	sw := plan.Ingress.Switch
	for _, t := range e.trees {
		if t.Plan.Ingress.Switch == sw {
			plan.MeterSlot = t.Plan.MeterSlot
			return
		}
	}
	plan.MeterSlot = 0
	last := c.lastMeter(network.Switches[sw].Policer)
	if e.id <= last && !c.metersBorrowed {
		return
	}
	taken := map[uint32]bool{}
	for _, other := range c.bySwitch[sw] {
		for _, t := range other.trees {
			if t.Plan.Ingress.Switch == sw {
				taken[cmp.Or(t.Plan.MeterSlot, t.Plan.ID)] = true
			}
		}
	}
	if e.id <= last && !taken[e.id] {
		return
	}
	// Starting from the session's id spreads the numbers out, so that one is seldom used again at once.
	for step := range last {
		if slot := (e.id+step)%last + 1; !taken[slot] {
			plan.MeterSlot = slot
			c.metersBorrowed = true
			return
		}
	}
}

package controller

import (
	"maps"
	"net/netip"

	"github.com/modacast/modacast/topology"
)

// View is a snapshot of a session. It is immutable, and any goroutine may read it.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
type View struct {
	// Session is the active tree, or else the newest.
	*Session
	// Stage is that tree's stage, or Closing once the session is withdrawn.
	Stage Stage

	// active says that the tree is Active, even if the session is withdrawn.
	active   bool
	members  []netip.Addr
	promised addrSet
	absences map[netip.Addr]absence
}

func (e *entry) view() *View {
	t := e.current()
	v := &View{Session: t.Session, Stage: t.stage, active: t.stage == Active, members: e.members, promised: e.promised}
	if e.withdrawn {
		v.Stage = Closing
	}
	if len(e.absences) > 0 {
		v.absences = maps.Clone(e.absences)
	}
	return v
}

// View returns a snapshot of a session, or nil if there is no such session.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (c *Controller) View(name string) *View {
	if e := c.byName[name]; e != nil {
		return e.view()
	}
	return nil
}

// ChangedViews returns, by name, the views that have changed since the last call, with nil for
// a session that is gone. The first call returns them all.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (c *Controller) ChangedViews() map[string]*View {
	if c.changedViews == nil {
		c.changedViews = setOf(c.Names())
	}
	views := make(map[string]*View, len(c.changedViews))
	for name := range c.changedViews {
		views[name] = c.View(name)
	}
	c.changedViews = emptied(c.changedViews)
	return views
}

// Status returns the session's state on a network. Unlike [Controller.Status], it does not know what other
// sessions have booked, so it sees an overbooked port only after [Controller.Review].
func (v *View) Status(network Network) Status { return v.status(network, nil) }

// Fault returns the first fault that the network has on the tree, or nil.
func (v *View) Fault(network Network) error { return firstFault(network, v.Session) }

// Cut returns the egress ports of the links that lead only to receivers with a fault. It is nil if the tree has no fault.
func (v *View) Cut(network Network) map[topology.PortID]bool {
	inspect := inspector{network: network}
	return inspect.examine(v.Session).cut
}

// noteView records that an entry's view has changed.
func (c *Controller) noteView(e *entry) {
	if c.changedViews != nil {
		c.changedViews[e.name] = true
	}
}

// noteChange records a change to an entry's trees or receivers. The entry's view and record become stale, and so
// does any decision about it that is under way.
func (c *Controller) noteChange(e *entry) {
	e.revision++
	c.noteView(e)
	c.Resave(e.name)
}

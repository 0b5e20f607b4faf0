package controller

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/modacast/modacast/qos"
)

// Record is what a controller needs to restore a session after a restart.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
type Record struct {
	// Live is the tree that is to carry the source's packets. Draining are older trees that may still have packets in flight.
	Live     *Session
	Draining []*Session
	// Members are the receivers that have joined by IGMP or MLD. Promised are the receivers that have been served
	// at some time. The caller must not modify either list.
	Members, Promised []netip.Addr
}

// Unsaved returns, by name, the records that have changed since the last call. A record with no live tree means
// that the stored record is to be deleted.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (c *Controller) Unsaved() map[string]Record {
	records := make(map[string]Record, len(c.unsaved))
	for name := range c.unsaved {
		records[name] = Record{}
		if c.byName[name] != nil {
			records[name] = c.byName[name].record()
		}
	}
	c.unsaved = emptied(c.unsaved)
	return records
}

// Resave makes the next call of [Controller.Unsaved] return a session's record again.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (c *Controller) Resave(name string) {
	if c.unsaved != nil {
		c.unsaved[name] = true
	}
}

// Pledge commits a tree that is not yet active. From now on, the session's record has it as the live
// tree, which a restart would restore.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (c *Controller) Pledge(session *Session) {
	if e, t := c.find(session); t != nil {
		t.pledged = true
		if len(e.trees) == 1 {
			e.syncReceivers(t.Session)
		}
		c.noteChange(e)
	}
}

// record returns what to store for the entry. It is empty if a restart should not restore the session.
func (e *entry) record() Record {
	live := e.at(Active)
	if first := e.at(Opening); live == nil && first != nil && first.pledged {
		live = first
	}
	if live == nil || e.withdrawn {
		return Record{}
	}
	for _, t := range e.trees {
		if t.stage == Opening || t.stage == Preparing && t.pledged {
			live = t
		}
	}
	r := Record{Live: live.Session, Members: e.members, Promised: e.promised}
	for _, t := range e.trees {
		if t != live && t.stage != Preparing {
			r.Draining = append(r.Draining, t.Session)
		}
	}
	return r
}

// Restore recreates a session from its record. The session keeps its ids, so that its rules and queues can stay as
// they are. The caller must remove the draining trees once their packets have been delivered.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (c *Controller) Restore(r Record) error {
	if err := c.checkRecord(r); err != nil {
		return fmt.Errorf("session %q: %w", r.Live.Name, err)
	}
	e := &entry{name: r.Live.Name, id: r.Live.Plan.ID, admitted: c.lastVersion, members: r.Members, promised: newAddrSet(r.Promised)}
	for _, session := range append(slices.Clone(r.Draining), r.Live) {
		c.lastVersion++
		session.version = c.lastVersion
		c.metersBorrowed = c.metersBorrowed || session.Plan.MeterSlot != 0
		e.trees = append(e.trees, &tree{Session: session, stage: Closing})
		// Two records that were written at different times may name the same queue.
		for i := range session.Plan.Branches {
			if branch := &session.Plan.Branches[i]; !session.Links[i+1].inClass() && c.ledger.HasQueue(branch.From, branch.Queue.ID) {
				branch.Queue.ID = c.ledger.NextQueue(branch.From)
			}
		}
	}
	e.trees[len(e.trees)-1].stage = Active
	c.lastID = max(c.lastID, e.id)
	c.byName[e.name] = e
	c.byStream[r.Live.Stream()] = e
	c.byID[e.id] = e
	c.rebook(e, qos.Booking{})
	e.syncReceivers(r.Live)
	c.updateDegraded(e)
	delete(c.unsaved, e.name)
	return nil
}

func (c *Controller) checkRecord(r Record) error {
	if err := c.Screen(r.Live.Request); err != nil {
		return err
	}
	if id := r.Live.Plan.ID; id == 0 || id > c.config.Layout.Sessions || c.byID[id] != nil {
		return fmt.Errorf("its id, %d, is taken, or is not among the %d of the layout", id, c.config.Layout.Sessions)
	}
	for _, session := range append(slices.Clone(r.Draining), r.Live) {
		if session.Plan.Layout != c.config.Layout {
			return fmt.Errorf("it was installed with the layout %+v; start with that one, or purge with it first", session.Plan.Layout)
		}
		if session.Plan.MeterSlot > c.config.Layout.Sessions {
			return fmt.Errorf("its meter, %d, is outside the layout", session.Plan.MeterID())
		}
		if err := session.relink(); err != nil {
			return err
		}
	}
	return nil
}

// relink recomputes what a record does not store: each link's parent, run and deadline. It returns an
// error unless the links form a tree.
func (s *Session) relink() error {
	if len(s.Links) == 0 || len(s.Plan.Branches) != len(s.Links)-1 || s.Links[0].In != s.Plan.Ingress {
		return errors.New("its links and queues do not match")
	}
	if uplink := s.Links[0]; len(uplink.Hosts) == 0 || uplink.Hop.Egress.Rate <= 0 || uplink.Hop.Class != 0 {
		return errors.New("its source's link has no host or no rate")
	}
	for i := 1; i < len(s.Links); i++ {
		link := &s.Links[i]
		link.parent = slices.IndexFunc(s.Links[:i], func(l Link) bool { return l.In.Number != 0 && l.In.Switch == link.Out.Switch })
		if queue := s.Plan.Branches[i-1].Queue; link.parent < 0 || queue.ID == 0 || queue.Rate <= 0 || link.Reserved <= 0 || link.Budget <= link.Hop.Fixed() {
			return fmt.Errorf("its link %s is fed by no other, or has no queue or budget", link.Name())
		}
		if link.Hop.Class < 0 || link.Hop.Class > qos.MaxClasses || link.inClass() != (link.Hop.Limit > 0) {
			return fmt.Errorf("its link %s has the class %d, with a limit of %v", link.Name(), link.Hop.Class, link.Hop.Limit)
		}
	}
	markRuns(s.Links, s.Rule, s.Plan.Hold != nil)
	setDeadlines(s.Links, arrivals(s.Links), s.Plan.Hold != nil)
	return nil
}

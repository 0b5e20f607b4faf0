package controller

import (
	"slices"
	"time"
)

// Stage is how far a tree's installation or removal has come. The caller advances a tree only when its switches
// have confirmed the present stage.
type Stage int

const (
	// Preparing installs a tree's queues and rules, but no packet takes the tree yet.
	Preparing Stage = iota
	// Opening sends the source's packets down the tree, in place of any older tree.
	Opening
	// Active is the tree that carries the session.
	Active
	// Closing takes no new packets. Packets in flight are delivered until the tree is removed.
	Closing
)

// Advance moves a session's tree to a stage. A tree that becomes Active replaces the previous active tree, which
// Advance moves to Closing and returns.
func (c *Controller) Advance(session *Session, stage Stage) (replaced *Session) {
	e, t := c.find(session)
	if t == nil {
		return nil
	}
	// The record of a pledged first tree does not change when the tree becomes active, so it need not be stored again.
	recorded := stage == Active && t.pledged && t.stage == Opening && len(e.trees) == 1 && !c.unsaved[e.name]
	if old := e.at(Active); stage == Active && old != nil && old != t {
		old.stage = Closing
		replaced = old.Session
	}
	t.stage = stage
	if stage == Active {
		e.syncReceivers(t.Session)
		c.updateDegraded(e)
	}
	for _, other := range e.trees {
		c.markChanged(e, other.Plan.Ingress.Switch)
		for i := range other.Plan.Branches {
			// For a lone tree, only the ingress switch has different rules at each stage.
			if sw := other.Plan.Branches[i].From.Switch; len(e.trees) > 1 {
				c.markChanged(e, sw)
			} else if stage == Active {
				c.markChangedLazily(e, sw)
			}
		}
	}
	c.noteChange(e)
	if recorded {
		delete(c.unsaved, e.name)
	}
	return replaced
}

// Remove frees what one tree of a session has booked. The session's name becomes free when its last tree is removed.
func (c *Controller) Remove(session *Session) {
	e, t := c.find(session)
	if t == nil {
		return
	}
	old := e.booking()
	e.trees = slices.DeleteFunc(e.trees, func(other *tree) bool { return other == t })
	c.capacityFreed = true
	c.rebook(e, old)
	if len(e.trees) == 0 {
		delete(c.byName, e.name)
		delete(c.byStream, t.Plan.Stream)
		delete(c.byID, e.id)
		delete(c.degraded, e)
	}
}

// Close starts to remove a session. It moves the active tree to the stage Closing, and returns all the session's
// trees, with that one first.
func (c *Controller) Close(name string) ([]*Session, error) {
	e, live, err := c.idle(name)
	if err != nil {
		return nil, err
	}
	sessions := []*Session{live.Session}
	for _, t := range e.trees {
		if t != live {
			sessions = append(sessions, t.Session)
		}
	}
	delete(c.degraded, e)
	c.Advance(live.Session, Closing)
	return sessions, nil
}

// Withdraw marks a session as about to be closed, or removes the mark. A withdrawn session has no record, so that
// it leaves the store before it leaves the network. Its view has the stage Closing, but its tree stays active.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (c *Controller) Withdraw(name string, withdrawn bool) {
	if e := c.byName[name]; e != nil {
		e.withdrawn = withdrawn
		c.noteChange(e)
	}
}

// Lead returns how long a Preparing tree's queues must have been installed before packets may take the tree. It is zero
// unless the tree raises a queue's rate, declares less traffic than the active tree, or takes room in a class that has just been freed.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (c *Controller) Lead(session *Session) time.Duration {
	return max(c.rateLead(session), c.drainTime(session))
}

func (c *Controller) rateLead(session *Session) (lead time.Duration) {
	e, next := c.find(session)
	if next == nil || e.at(Active) == nil {
		return 0
	}
	live := e.at(Active)
	if next.Traffic.Rate < live.Traffic.Rate || next.Traffic.Burst < live.Traffic.Burst {
		// Packets that were sent under the larger traffic declaration must be delivered before the meter and the buffers shrink.
		return live.Delay
	}
	queues := e.sharedQueues()
	if !slices.ContainsFunc(live.Links[1:], func(l Link) bool { return !l.inClass() && queues[l.Out].Rate > l.Reserved }) {
		return 0
	}
	segments := newOverlap(e.trees).segments[slices.Index(e.trees, live)]
	for i := 1; i < len(live.Links); i++ {
		link := &live.Links[i]
		raised := queues[link.Out].Rate
		switch {
		case raised <= link.Reserved, link.inClass():
		case segments[i].count > 1:
			// A packet that has already waited at the old rate has no time left for the other tree's burst.
			lead = max(lead, live.Delay)
		case len(live.cut) == 0 && live.Unheld == nil:
			// HTB still charges the last frame at the old rate. The repair of a faulty tree does not wait for that.
			frame := min(link.Hop.Egress.MaxFrame, link.Hop.Traffic.Burst)
			lead = max(lead, link.Reserved.TimeFor(frame)-raised.TimeFor(frame))
		}
	}
	return lead
}

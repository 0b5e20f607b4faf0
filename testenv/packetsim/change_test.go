package packetsim_test

import (
	"slices"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// This file takes sessions through changes under traffic, in the plugin's order of stages.

// aim is the moment of a change at which a source's burst is aimed.
type aim int

const (
	// beforePreparing has the burst on its way, at the old rates, when the change begins.
	beforePreparing aim = iota
	// duringLead starts the burst while the new tree waits to be opened.
	duringLead
	// atOpening has the burst reach the first switch as the source is moved, so that each tree gets a part.
	atOpening
)

// changeUnderTraffic ends one or two sessions in three to make room, and changes the rest for some rounds.
func (s *scenario) changeUnderTraffic(with setup) (verdict, tally) {
	const rounds, changesPerRound = 4, 4
	for i, tree := range s.controller.Sessions() {
		if i%3 > int(s.seed/6%2) {
			s.controller.Remove(tree)
		}
	}
	r := s.newRun(with)
	for range rounds {
		// A round starts when every bucket is full, and leaves time for a burst ahead of the change.
		start := r.sim.Now()
		var longest time.Duration
		for _, session := range r.sessions {
			start = max(start, session.source.next, session.source.fullAt)
			longest = max(longest, session.tree().Delay)
		}
		for i, index := range r.rng.Perm(len(r.sessions)) {
			r.schedule(r.sessions[index], start+min(longest, time.Second), i < changesPerRound)
		}
		r.sim.Run()
	}
	return r.judge(), r.changes
}

// schedule has a session burst near a time, and perhaps change then.
func (r *run) schedule(s *session, when time.Duration, changes bool) {
	if !changes {
		s.source.restUntil(when)
		s.source.sendUntil(when + 20*ms)
		return
	}
	target := pick(r.rng, beforePreparing, duringLead, atOpening, atOpening)
	if target == beforePreparing {
		s.source.restUntil(when - upTo(r.rng, min(s.tree().Delay, time.Second)))
		s.source.sendUntil(when)
	}
	r.sim.At(when, func() { r.change(s, target, 1+r.rng.IntN(2)) })
}

// change makes one change, and then as many more as are asked for, each as soon as the last is in force.
func (r *run) change(s *session, target aim, count int) {
	if count == 0 {
		s.source.sendUntil(r.sim.Now() + min(s.tree().Delay, 100*ms))
		return
	}
	r.tick()
	next, kind := r.propose(s)
	if next == nil {
		// A leave takes its links away even if it needs no new tree.
		r.sim.At(r.reconcileSoon(), func() { r.change(s, target, count-1) })
		return
	}
	r.note(kind, s.tree(), next)
	r.prepare(s, next, target, func() { r.change(s, beforePreparing, count-1) })
}

// reconcileSoon has the switches that are out of date catch up, in any order, and returns when all have.
func (r *run) reconcileSoon() time.Duration {
	spread := pick(r.rng, 0, 5*ms)
	switches := r.controller.Touched()
	slices.Sort(switches)
	for _, sw := range switches {
		r.sim.At(r.sim.Now()+upTo(r.rng, spread), func() { r.reconcile(sw, false) })
	}
	return r.sim.Now() + spread
}

// prepare installs a tree that is Preparing, and opens it after its lead.
func (r *run) prepare(s *session, next *controller.Session, target aim, done func()) {
	now := r.sim.Now()
	s.next = next
	s.source.keepTo(s.tree(), next)
	opening := r.reconcileSoon()
	if lead := r.controller.Lead(next); lead > 0 && !r.skipsLead {
		r.changes["waits for a lead"]++
		opening += lead
	}
	switch target {
	case duringLead:
		s.source.restUntil(now + upTo(r.rng, opening-now))
	case atOpening:
		// The plugin may take any time longer, as when it stores the change.
		entry := next.Links[0].Budget
		opening = max(opening, now+entry)
		s.source.restUntil(opening - upTo(r.rng, entry))
	}
	s.source.sendUntil(opening)
	r.sim.At(opening, func() { r.open(s, next, done) })
}

func (r *run) open(s *session, next *controller.Session, done func()) {
	old := s.tree()
	r.controller.Advance(next, controller.Opening)
	s.take(next, r.sim.Now())
	confirmed := r.reconcileSoon()
	if shortensHold(old, next) {
		taken := &s.versions[len(s.versions)-1]
		if taken.longerUntil < confirmed || shortensHold(old, taken.longer) {
			taken.longer = old
		}
		taken.longerUntil = max(taken.longerUntil, confirmed+old.Delay)
	}
	s.source.sendUntil(confirmed)
	r.sim.At(confirmed, func() {
		r.activate(s, next)
		done()
	})
}

// activate puts a tree in force, and removes the old one after its Delay, with no margin.
func (r *run) activate(s *session, next *controller.Session) {
	old := r.controller.Advance(next, controller.Active)
	r.reconcileSoon()
	s.promiseAll(r.sim.Now())
	s.source.keepTo(next, next)
	r.sim.At(r.sim.Now()+old.Delay, func() {
		r.tick()
		r.controller.Remove(old)
		r.reconcileSoon()
	})
}

func shortensHold(old, next *controller.Session) bool {
	return old.Plan.Hold != nil && next.Plan.Hold != nil && next.Plan.Hold.Target < old.Plan.Hold.Target
}

// note counts a change by what was asked, and by what it does to the tree.
func (r *run) note(kind string, old, next *controller.Session) {
	var raises, lowers, meets, meetsEarly bool
	for _, link := range next.Links[1:] {
		at := slices.IndexFunc(old.Links, func(l controller.Link) bool { return l.Out == link.Out })
		if at < 0 {
			continue
		}
		raises = raises || link.Reserved > old.Links[at].Reserved
		lowers = lowers || link.Reserved < old.Links[at].Reserved
		if !slices.Equal(pathTo(old, link.Out.Switch), pathTo(next, link.Out.Switch)) {
			meets = true
			meetsEarly = meetsEarly || len(link.Hosts) == 0
		}
	}
	r.changes["all"]++
	r.changes[kind]++
	r.changes.count("join that raises a rate", kind == "join" && raises)
	r.changes.count("leave that lowers a rate", kind == "leave" && lowers)
	r.changes.count("shorter hold", shortensHold(old, next))
	r.changes.count("hold begun or ended", (old.Plan.Hold == nil) != (next.Plan.Hold == nil))
	r.changes.count("other class", changesClass(old, next))
	r.changes.count("second tree", old.Plan.Labelled != next.Plan.Labelled)
	r.changes.count("trees meet again", meets)
	r.changes.count("trees meet again between switches", meetsEarly)
}

// pathTo returns the ports by which a tree leads to a switch.
func pathTo(tree *controller.Session, sw openflow.DatapathID) (ports []topology.PortID) {
	for _, link := range linksTo(tree, sw) {
		ports = append(ports, link.Out)
	}
	return ports
}

package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/protocol/event"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/journal"
	"github.com/modacast/modacast/plugin/internal/membership"
	"github.com/modacast/modacast/plugin/internal/switchsync"
)

// Installation makes before it breaks: no packet takes a new tree until all its switches
// have confirmed it. The functions here run on the goroutine of a request or of a repair.

// drainMargin is how long after its barrier a switch may still forward by its old
// rules, as Open vSwitch does until its cache has been gone through.
const drainMargin = 200 * time.Millisecond

// confirm waits for some of a tree's switches, and returns the first failure.
func (e *Engine) confirm(tree *controller.Session, switches []openflow.DatapathID, urgent bool) error {
	if failures := e.config.Switches.Confirm(switchsync.Request{Switches: switches, Session: tree.Plan.ID, Urgent: urgent}); failures != nil {
		return failures[0]
	}
	return nil
}

// ifFaultless has the owner run a job, unless the network now has a fault on the tree. It then returns that fault.
func (e *Engine) ifFaultless(tree *controller.Session, job func()) (err error) {
	e.owner.do(func() {
		if !tree.Unbounded() {
			err = e.controller.Check(e.Network(), tree)
		}
		if err == nil {
			job()
		}
	})
	return err
}

// open installs a session's first tree, all or nothing. If durable, the session is not in force until it is stored.
func (e *Engine) open(first booking, durable bool) error {
	tree := first.Session
	if err := e.installFirst(tree, first.lead, durable); err != nil {
		e.owner.do(func() { e.controller.Advance(tree, controller.Closing) })
		e.uninstall([]*controller.Session{tree}, err)
		return fmt.Errorf("session %q was not installed: %w", tree.Name, err)
	}
	e.owner.do(func() {
		e.controller.Advance(tree, controller.Active)
		e.progress.end(tree, nil)
		if tree.Open {
			e.groups.pending[membership.GroupOf(tree.Stream())] = true
			e.config.Changed.Ring()
		}
		e.config.Journal.Add(journal.Event{Kind: event.Admitted, Session: tree.Name, Receivers: tree.Receivers, Text: termsOf(tree.Request)})
	})
	return nil
}

// installFirst takes a first tree up to the point where it can be put in force. The tree is stored
// only once it carries packets, so a crash before that leaves only rules that no session owns.
func (e *Engine) installFirst(tree *controller.Session, lead time.Duration, durable bool) error {
	if err := e.confirm(tree, tree.Plan.Switches(), false); err != nil {
		return err
	}
	if err := e.awaitLead(lead); err != nil {
		return err
	}
	if err := e.ifFaultless(tree, func() { e.controller.Advance(tree, controller.Opening) }); err != nil {
		return err
	}
	if err := e.confirm(tree, []openflow.DatapathID{tree.Plan.Ingress.Switch}, false); err != nil {
		return err
	}
	var alone bool
	err := e.ifFaultless(tree, func() {
		alone = len(e.groups.sessions) == 0
		e.groups.add(e.sessions[tree.Name])
		e.controller.Pledge(tree)
	})
	if err != nil {
		return err
	}
	if alone {
		e.config.Switches.RecheckPorts()
	}
	e.config.Discovery.Watch(tree.Hosts(), tree.VLAN)
	if durable {
		return e.flush()
	}
	return nil
}

// replace takes a session from its present tree to another, and returns when the tree that is
// given up will be gone. After an error the session still has its present tree.
//
// A change that a caller asked for is stored before any packet takes it, since after that it
// is too late to say that it failed. A join or a repair does not wait for the store.
func (e *Engine) replace(next booking, asked bool) (drained time.Time, err error) {
	tree := next.Session
	switches := tree.Plan.Switches()
	err = e.confirm(tree, switches, !asked)
	if err == nil {
		err = e.awaitLead(next.lead)
	}
	if err == nil && asked {
		e.owner.do(func() { e.controller.Pledge(tree) })
		err = e.flush()
	}
	if err == nil {
		err = e.ifFaultless(tree, func() { e.controller.Advance(tree, controller.Opening) })
	}
	opened := err == nil
	if opened {
		// Once packets take the tree, a new fault on it is for the next repair.
		err = e.confirm(tree, switches, !asked)
	}
	e.owner.do(func() {
		if err == nil {
			drained = e.putInForce(tree)
		} else {
			e.undo(tree, opened, err)
		}
		e.progress.end(tree, err)
		e.config.Changed.Ring()
	})
	return drained, err
}

// awaitLead waits until the rates that a new tree has raised are in full effect, and the room that it takes in classes has drained.
func (e *Engine) awaitLead(lead time.Duration) error {
	if lead == 0 {
		return nil
	}
	select {
	case <-time.After(lead):
		return nil
	case <-e.stopping:
		return ErrStopped
	}
}

// putInForce makes a second tree the session's own, and returns when the old tree will be gone.
func (e *Engine) putInForce(tree *controller.Session) (drained time.Time) {
	if old := e.controller.Advance(tree, controller.Active); old != nil {
		wait := old.Delay
		if old.Plan.Hold != nil && tree.Plan.Hold == nil {
			// The new packets have caught up with the held ones, and that backlog needs the old tree's rates.
			wait = max(wait, tree.Delay)
		}
		drained = e.drain(old, wait)
		e.config.Discovery.Watch(tree.Hosts(), tree.VLAN)
		e.reportReroute(old, tree)
	}
	e.reportReceivers(e.Network(), tree.Name)
	return drained
}

// undo gives up a second tree that could not be installed. If it was opened, it may have packets on it.
func (e *Engine) undo(tree *controller.Session, opened bool, cause error) {
	var failed []openflow.DatapathID
	if failure, ok := errors.AsType[switchsync.Failure](cause); ok {
		failed = append(failed, failure.Switch)
	}
	e.controller.Advance(tree, controller.Closing)
	e.controller.Setback(tree.Name, time.Now(), failed...)
	if !opened {
		e.release(tree)
		return
	}
	e.drain(tree, tree.Delay)
	e.reportReceivers(e.Network(), tree.Name)
}

// drain has the supervisor remove a closing tree once its last packet has arrived, and returns when that is.
func (e *Engine) drain(tree *controller.Session, longestDelay time.Duration) time.Time {
	empty := time.Now().Add(longestDelay + drainMargin)
	e.draining.Push(empty.UnixNano(), tree)
	return empty
}

// retire takes a session whose trees are all closing off the network, and names the switches that did not confirm.
func (e *Engine) retire(trees []*controller.Session, why string) (unconfirmed []string) {
	live := trees[0]
	for _, failure := range e.uninstall(trees, nil) {
		e.config.Log.Warn("a switch did not confirm a removal", "name", live.Name, "error", failure)
		unconfirmed = append(unconfirmed, live.SwitchName(failure.Switch))
	}
	e.config.Journal.Add(journal.Event{Kind: event.Removed, Session: live.Name, Text: why})
	return unconfirmed
}

// uninstall shuts the source out before it frees anything. It does not wait for a switch
// that has just failed to answer, as in cause. What is left on that switch goes when it recovers.
func (e *Engine) uninstall(trees []*controller.Session, cause error) (failures []switchsync.Failure) {
	var switches []openflow.DatapathID
	for _, tree := range trees {
		switches = append(switches, tree.Plan.Switches()...)
	}
	slices.Sort(switches)
	switches = slices.Compact(switches)
	skipIfStuck := func(err error) bool {
		failure, named := errors.AsType[switchsync.Failure](err)
		stuck := named && errors.Is(err, context.DeadlineExceeded)
		switches = slices.DeleteFunc(switches, func(id openflow.DatapathID) bool { return stuck && id == failure.Switch })
		return stuck
	}
	skipIfStuck(cause)
	if ingress := trees[0].Plan.Ingress.Switch; slices.Contains(switches, ingress) {
		failed := e.config.Switches.Confirm(switchsync.Request{Switches: []openflow.DatapathID{ingress}})
		if failed != nil && skipIfStuck(failed[0]) {
			failures = failed
		}
	}
	e.owner.do(func() {
		for _, tree := range trees {
			e.release(tree)
		}
		e.groups.remove(e.sessions[trees[0].Name])
		delete(e.sessions, trees[0].Name)
		e.progress.end(trees[0], cause)
		e.config.Changed.Ring()
	})
	return append(failures, e.config.Switches.Confirm(switchsync.Request{Switches: switches})...)
}

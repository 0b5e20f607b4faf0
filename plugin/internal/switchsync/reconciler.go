package switchsync

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/reconcile"
	"github.com/modacast/modacast/plugin/internal/snapshot"
	"github.com/modacast/modacast/qos"
)

const (
	// A switch has answerTimeout to confirm a round of changes, and timePerSession more for each session that it has.
	answerTimeout, timePerSession = 3 * time.Second, 10 * time.Millisecond
	// An audit compares a switch's rules and queues with the desired ones, and reads its counters.
	// The interval grows by 1 s for every further queuesPerAudit queues or switchesPerAudit switches in the network.
	auditInterval, queuesPerAudit, switchesPerAudit = time.Second, 5000, 100
	// Between audits a switch is checked for a wipe, so that no wipe lasts a whole second.
	wipeCheckInterval = auditInterval / 2
	// settlingRetry is how soon a port that is being set up is asked about again.
	settlingRetry = 100 * time.Millisecond
	// While many confirmations are awaited, a round waits batchDelayEach for each of them, so that more
	// changes share its messages. That is about the processor time that they need in any case.
	batchDelayEach, shortestBatchDelay, longestBatchDelay = 20 * time.Microsecond, 2 * time.Millisecond, 60 * time.Millisecond
)

// SetQueueCount says how many queues are booked in all, which paces the audits. It returns their interval.
func (p *Pool) SetQueueCount(queues int) time.Duration {
	stretch := 1 + queues/queuesPerAudit + len(p.States())/switchesPerAudit
	p.shared.auditStretch.Store(int64(stretch))
	return time.Duration(stretch) * auditInterval
}

// reconciler keeps one switch in its desired state. All but inbox and lent belongs to its goroutine.
type reconciler struct {
	*shared
	id    openflow.DatapathID
	inbox *Inbox
	// lent says that the switch has a borrower. See [Pool.Borrow].
	lent atomic.Bool

	desired desiredState
	connectionState
	// state is what the switch can enforce. Its map of ports is replaced, and never changed.
	state controller.SwitchState
	// software says that the switch was Open vSwitch when it last described itself.
	software bool
	// ports are those that the queue back end has been given.
	ports map[openflow.PortNo]managedPort
	// duties are as the holding agent was last asked for them. hasHolder says that it has been asked.
	duties    []qos.Duty
	hasHolder bool

	// roundEnding is the pool's ending, as of the start of this round.
	roundEnding Ending
	// graphIsStale says that the last round had a graph from before the last change to the switch's ports.
	graphIsStale bool
	wipeChecks   int
	// auditProgress is the share of the wait for the next audit that has passed. The wait grows
	// with the network, and counting in shares keeps the switches' audits apart while it does.
	auditProgress float64
}

func newReconciler(s *shared, id openflow.DatapathID) *reconciler {
	return &reconciler{shared: s, id: id, inbox: newInbox(), ports: map[openflow.PortNo]managedPort{}, auditProgress: float64(id*157%256) / 256}
}

// run takes rounds until ctx ends, or until the switch has gone and has left nothing to look after.
func (r *reconciler) run(ctx context.Context) {
	ticker := time.NewTicker(wipeCheckInterval)
	defer ticker.Stop()
	for audit := false; ctx.Err() == nil; audit = r.awaitRound(ctx, ticker.C) {
		r.round(ctx, audit)
		if len(r.ports) == 0 && !r.hasHolder && r.inbox.stopIfIdle(len(r.desired.sessions) > 0) {
			return
		}
	}
	r.roundEnding = Ending(r.ending.Load())
	r.releaseAll()
	for _, waiter := range r.inbox.stop() {
		waiter.answer(r.shared, r.id, errDisconnected)
	}
}

// awaitRound returns when a round is due, and whether that round is to be an audit.
func (r *reconciler) awaitRound(ctx context.Context, ticks <-chan time.Time) (audit bool) {
	var retry, batched <-chan time.Time
	if snapshot.Settling(r.state) || r.graphIsStale {
		retry = time.After(settlingRetry)
	}
	for ordinary := r.inbox.ordinary; ; {
		select {
		case <-ctx.Done():
		case <-retry:
		case <-batched:
		case <-r.inbox.urgent:
		case <-ordinary:
			if delay := time.Duration(r.unconfirmed.Load()) * batchDelayEach; delay >= shortestBatchDelay {
				batched = time.After(min(delay, longestBatchDelay))
				ordinary = nil
				continue
			}
		case <-ticks:
			if r.auditIsDue() {
				return true
			}
			if !r.wasWiped(ctx) {
				continue
			}
		}
		return false
	}
}

// auditIsDue counts one tick. A switch that is out of step is audited every second, however large the network is.
func (r *reconciler) auditIsDue() bool {
	r.wipeChecks++
	r.auditProgress += float64(wipeCheckInterval) / float64(auditInterval) / float64(r.auditStretch.Load())
	if r.auditProgress < 1 && (r.synced || r.wipeChecks%2 == 1) {
		return false
	}
	_, r.auditProgress = math.Modf(r.auditProgress)
	return true
}

// round reconciles the switch once: its queues first, then its holding agent, and then its rules.
func (r *reconciler) round(ctx context.Context, audit bool) {
	w := r.inbox.take()
	r.roundEnding = Ending(r.ending.Load())
	if r.roundEnding >= KeepForwarding {
		w.changes = r.desired.removalOfAll()
	}
	r.noteConnection(w, audit)
	view := r.Discovery.View()
	r.graphIsStale = view.Changes < w.portChanges
	if w.connection != nil && (audit || !r.synced) {
		defer r.awaitTurn(ctx, len(r.desired.sessions)+len(w.changes), audit)()
	}
	changes := r.desired.apply(w.changes, r.synced)
	if r.roundEnding == running && r.InCharge() == nil {
		// The wait for a turn may have been long.
		g := r.Discovery.View().Graph
		r.syncPorts(ctx, g, audit || w.recheckPorts)
		r.syncDuties(g, audit || w.recheckHolder)
	}
	ctx, cancel := context.WithTimeout(ctx, answerTimeout+timePerSession*time.Duration(len(r.desired.sessions)))
	defer cancel()
	err := errDisconnected
	if w.connection != nil && r.roundEnding != KeepAll {
		err = r.syncRules(ctx, &changes, w.changes, audit)
		r.judgeDeletions()
	}
	if reconcile.Refused(err) {
		// A switch refuses a flow whose meter or group has just been deleted.
		err = r.blameDeletions(err)
	}
	r.publish(err)
	for _, waiter := range w.waiters {
		if reconcile.Refused(err) && waiter.session != 0 && r.table.Holds(r.desired.sessions[waiter.session].Rules()) {
			waiter.answer(r.shared, r.id, nil)
		} else {
			waiter.answer(r.shared, r.id, err)
		}
	}
	// The rules that were read take far more memory than the desired state does.
	r.table.Forget()
	if audit && (err == nil || reconcile.Refused(err)) {
		r.readCounters(ctx)
	}
}

// publish records the outcome of a round. It blames the whole switch, unless all that the
// switch refused is the rules of a change that can be undone.
func (r *reconciler) publish(err error) {
	if reconcile.Refused(err) && r.table.Holds(r.Layout.BaseRules()) && r.table.Holds(r.desired.promisedRules()) {
		err = nil
	}
	if err != nil && r.connection != nil && r.state.Fault == nil && r.roundEnding == running && r.InCharge() == nil {
		r.Log.Warn("a switch does not take our rules", "switch", r.id, "error", err)
	}
	if err != nil && !errors.Is(err, errTooOld) {
		err = fmt.Errorf("its switch does not take our rules: %w", err)
	}
	r.state.Fault = err
	r.state.Allowance = r.Allowance(r.id, r.Discovery.View().Graph.Name(r.id))
	if r.connection != nil && r.states.setState(r.id, r.connection, r.withDeletions(r.withLimits(r.state))) {
		r.Changed.Ring()
	}
}

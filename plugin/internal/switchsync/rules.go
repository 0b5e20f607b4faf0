package switchsync

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/forward"
	"github.com/modacast/modacast/plugin/internal/reconcile"
	"github.com/modacast/modacast/plugin/internal/switchcheck"
	"github.com/modacast/modacast/qos"
)

const (
	// A switch whose meters failed their trial is tried again, each time after twice as many
	// audits, up to maxTrialGap. Another controller may have spoilt the trial.
	maxTrialGap = 32
	// A switch with largeSwitch sessions takes turns with others to be read in full, for at most longestTurn.
	largeSwitch, longestTurn = 300, time.Second
	// turnsPerCore is more than one, since a turn also waits for the switch.
	turnsPerCore = 3
)

// connectionState is what a reconciler knows of one connection.
type connectionState struct {
	// connection is nil while the switch is not connected.
	connection Connection
	table      *reconcile.Table
	checker    *switchcheck.Checker
	// synced says that the switch has just the desired rules and the standing ones, so that only changes need be sent.
	synced bool
	// standing are the rules that belong to no session, and hostRules is the generation of the [HostRules] among them.
	standing  openflow.Rules
	hostRules int
	// flowCounters are as of the last read of the flows.
	flowCounters Counters
	// examined says that discovery has the switch. introduced says that it has been given the switch, if only as a mute one.
	examined, introduced bool
	audits               int
	// metersPassed says that the meters passed their trial, and trialAt at which audit to try them otherwise.
	metersPassed bool
	trialAt      int
	// confirmed says that the switch had all the desired rules at the end of the last round. Unlike synced, no doubt clears it.
	confirmed bool
	deletions deletionHistory
}

// noteConnection forgets what may no longer be true of the switch.
func (r *reconciler) noteConnection(w work, audit bool) {
	if w.connection != r.connection || r.table == nil {
		r.connectionState = connectionState{connection: w.connection, table: reconcile.New(w.connection, reconcile.Scope{
			Cookie: r.Layout.CookieOf(0), CookieMask: qos.CookieMask, Exempt: r.isLent, OwnsMeter: r.ownsMeter, OwnsGroup: r.Layout.OwnsGroup,
			Seen: func(pages [][]openflow.FlowStats) { r.flowCounters = countFlows(pages, len(r.desired.sessions)) },
		})}
		r.checker = switchcheck.New(w.connection, r.Layout)
	}
	if audit {
		r.audits++
	}
	// A flow that we removed ourselves is no longer desired. If any other has gone, more may have.
	r.synced = r.synced && len(w.removedFlows) < maxRemovedFlows && !slices.ContainsFunc(w.removedFlows, r.desires)
}

func (r *reconciler) desires(gone openflow.Flow) bool {
	same := func(f openflow.Flow) bool { return f.Priority == gone.Priority && f.Match == gone.Match }
	return slices.ContainsFunc(r.standing.Flows, same) || slices.ContainsFunc(r.desired.sessions[uint32(gone.Cookie)].Rules().Flows, same)
}

// wasWiped asks for one of our meters, and reports whether it has gone. OpenFlow 1.3 has
// no report for the flows that go with a meter, so a wipe of the meters shows no other way.
func (r *reconciler) wasWiped(ctx context.Context) bool {
	if !r.synced {
		return false
	}
	for _, meter := range r.desired.metered {
		r.synced = r.hasMeter(ctx, meter)
		break
	}
	return !r.synced
}

func (r *reconciler) hasMeter(ctx context.Context, id openflow.MeterID) bool {
	ctx, cancel := context.WithTimeout(ctx, auditInterval)
	defer cancel()
	meters, err := openflow.Read(ctx, r.connection, openflow.Query[openflow.Meter]{ID: uint32(id)})
	// Silence is no sign of a wipe. If every slow switch were read in full, they would all get slower.
	return err == nil && len(meters) == 1 || errors.Is(err, context.DeadlineExceeded)
}

// syncRules sends only what has changed if it can. In an audit, and after any doubt, it reads the switch too.
func (r *reconciler) syncRules(ctx context.Context, changes *reconcile.Batch, changed map[uint32]controller.Recipe, audit bool) (err error) {
	wasConfirmed := r.confirmed
	r.confirmed = false
	if !r.metersPassed && r.audits >= r.trialAt && r.roundEnding == running {
		if err := r.measureFeatures(ctx); err != nil {
			r.synced = false
			r.introduce(false)
			return err
		}
	}
	oldStanding, renewed := r.renewStanding()
	if r.synced {
		if renewed {
			changes.Replace(oldStanding, r.standing)
		}
		err = r.table.Send(ctx, changes)
	}
	if err == nil && (audit || !r.synced) || reconcile.Refused(err) {
		err = r.compareAll(ctx, func(standing []openflow.Flow, same bool) {
			if wasConfirmed && (r.lostStandingFlow(oldStanding, renewed, standing) || !same && r.lostSessionRule(changed)) {
				r.deletions.record(time.Now())
			}
		})
	}
	r.synced = err == nil
	r.confirmed = err == nil
	if r.synced && r.roundEnding == KeepNothing {
		return forward.Clear(ctx, r.connection)
	}
	r.introduce(err == nil || r.table.Holds(r.Layout.BaseRules()))
	if !r.examined {
		return r.checker.Explain(ctx, err, r.software)
	}
	return err
}

// compareAll reads the switch's rules. It compares the sessions' rules one by one only if their digest is not the desired one.
// It shows inspect the result of [reconcile.Table.Verify] before it repairs anything.
func (r *reconciler) compareAll(ctx context.Context, inspect func(standing []openflow.Flow, same bool)) error {
	standing, same, err := r.table.Verify(ctx, r.desired.digest, r.isStanding)
	if err != nil {
		return err
	}
	inspect(standing, same)
	if same {
		var changes reconcile.Batch
		changes.Replace(openflow.Rules{Flows: standing}, r.standing)
		if err := r.table.Send(ctx, &changes); !reconcile.Refused(err) {
			return err
		}
	}
	all := r.desired.rules()
	all.Include(r.standing)
	return r.table.Apply(ctx, all)
}

// isStanding reports whether one of our cookies has an id that no session can have.
func (r *reconciler) isStanding(cookie uint64) bool {
	id := uint32(cookie)
	return id == 0 || id > r.Layout.Sessions
}

// awaitTurn has large switches take turns to be read, since that takes some megabytes each.
// A turn ends after a while in any case, so that a stuck switch holds up no other.
func (r *reconciler) awaitTurn(ctx context.Context, sessions int, audit bool) (done func()) {
	if sessions < largeSwitch {
		return func() {}
	}
	if !audit && r.roundEnding == running {
		// The switch may have been wiped, and its links must not seem down for as long as it waits.
		for _, flow := range r.Layout.BaseRules().Flows {
			_ = r.connection.Send(&openflow.FlowMod{Command: openflow.FlowAdd, Flow: flow})
		}
	}
	select {
	case r.turns <- struct{}{}:
	case <-ctx.Done():
		return func() {}
	}
	end := sync.OnceFunc(func() { <-r.turns })
	timer := time.AfterFunc(longestTurn, end)
	return func() {
		timer.Stop()
		end()
	}
}

// renewStanding brings the standing rules up to date, and returns those that it replaced.
func (r *reconciler) renewStanding() (old openflow.Rules, changed bool) {
	generation := r.HostRules.Generation(r.id)
	if r.roundEnding == running && len(r.standing.Flows) > 0 && generation == r.hostRules {
		return old, false
	}
	old = r.standing
	r.standing = openflow.Rules{}
	r.hostRules = generation
	if r.roundEnding == running || len(r.desired.sessions) > 0 {
		r.standing = r.Layout.BaseRules()
	}
	// Once we stop, nobody hears the hosts' reports, and they are better left to other forwarding.
	if r.roundEnding == running {
		r.standing.Include(r.HostRules.Rules(r.id))
	}
	return old, true
}

// introduce hands the switch to discovery. It is a mute one unless it has the flows for probes.
func (r *reconciler) introduce(hasProbeFlows bool) {
	if !r.examined && r.roundEnding == running && (hasProbeFlows || !r.introduced) {
		r.examined = hasProbeFlows
		r.introduced = true
		r.Discovery.Examine(r.connection, !hasProbeFlows)
	}
}

// measureFeatures finds out how the switch's meters behave, and how many groups it has.
func (r *reconciler) measureFeatures(ctx context.Context) error {
	r.state.Policer, r.state.MeterFault = qos.MeasurePolicer(ctx, r.connection, r.Layout)
	features, err := openflow.Read(ctx, r.connection, openflow.Query[openflow.GroupFeatures]{})
	if err != nil && !reconcile.Refused(err) {
		return err
	}
	if err := r.readDescription(ctx); err != nil {
		return err
	}
	r.metersPassed = r.state.MeterFault == nil
	r.trialAt = r.audits + min(r.audits+1, maxTrialGap)
	if len(features) == 1 {
		// One group is left for the host's own use.
		r.state.Groups = max(1, int(features[0].MaxGroups[openflow.GroupAll])-1)
	}
	return nil
}

package plugin

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/forward"
	"github.com/modacast/modacast/plugin/internal/gauge"
	"github.com/modacast/modacast/plugin/internal/reconcile"
	"github.com/modacast/modacast/qos"
)

// A switch whose meters failed their trial is tried again, each time after twice
// as many audits, up to this many. Another controller may have spoilt the trial.
const maxTrialGap = 32

// A switch is full if it has this many sessions.
const fullSwitch, longestTurn = 300, time.Second

// visit is what an agent knows of one connection.
type visit struct {
	served Switch
	table  *reconcile.Table
	// synced says that the switch has just the order's rules and the standing ones, so
	// that only changes need be sent.
	synced bool
	// standing are the rules that belong to no session, and edition that of the edge's among them.
	standing openflow.Rules
	edition  int
	// counts has the flows' counters as of the last read.
	counts gauge.Counts
	// examined says that discovery has the switch, and muted that it has it only as
	// one that does not take our rules.
	examined, muted bool
	audits          int
	// trialAt is the audit at which to try the meters, and tried that they passed.
	trialAt int
	tried   bool
}

// catchUp forgets what may no longer be true of the switch.
func (a *agent) catchUp(sw Switch, audit bool) {
	if layout := a.plugin.config.Layout; sw != a.served || a.table == nil {
		a.visit = visit{served: sw, table: reconcile.New(sw, reconcile.Scope{
			Cookie: layout.CookieOf(0), CookieMask: qos.CookieMask, OwnsMeter: layout.OwnsMeter, OwnsGroup: layout.OwnsGroup,
			Seen: func(flows []openflow.FlowStats) { a.counts = gauge.CountFlows(flows) },
		})}
	}
	if audit {
		a.audits++
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	// A flow that we removed is no longer expected. With any other, more may have gone.
	a.synced = a.synced && !audit && !slices.ContainsFunc(a.lost, func(gone openflow.Flow) bool {
		return slices.ContainsFunc(slices.Concat(a.standing.Flows, a.order.recipes[uint32(gone.Cookie)].Rules().Flows), func(f openflow.Flow) bool {
			return f.Priority == gone.Priority && f.Match == gone.Match
		})
	})
	a.lost = nil
}

// glance asks for one of our meters, and reports whether it has gone. OpenFlow 1.3
// has no report for the flows that go with a meter, so a wipe shows no other way.
func (a *agent) glance(ctx context.Context) (changed bool) {
	if !a.synced {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, auditInterval)
	defer cancel()
	for id := range a.order.meters {
		meters, err := openflow.Read(ctx, a.served, openflow.Query[openflow.Meter]{ID: uint32(a.plugin.config.Layout.FirstMeter) + id})
		// Silence is no sign of a wipe. If every slow switch were read in full, they would all get slower.
		a.synced = err == nil && len(meters) == 1 || errors.Is(err, context.DeadlineExceeded)
		break
	}
	return !a.synced
}

// applyRules sends only what has changed if it can. After any doubt it reads the
// switch, and compares everything.
func (a *agent) applyRules(ctx context.Context, before, after openflow.Rules) (err error) {
	if !a.tried && a.audits >= a.trialAt && a.ending == running {
		if err := a.measure(ctx); err != nil {
			a.introduce(false)
			return err
		}
	}
	if old, changed := a.renewStanding(); changed {
		before.Include(old)
		after.Include(a.standing)
	}
	if a.synced {
		err = a.table.Change(ctx, before, after)
	}
	if !a.synced || reconcile.Refused(err) {
		all := a.order.rules()
		all.Include(a.standing)
		err = a.table.Apply(ctx, all)
	}
	if a.synced = err == nil; a.synced && a.ending == keepNothing {
		return forward.Clear(ctx, a.served)
	}
	a.introduce(err == nil || a.table.Holds(a.plugin.config.Layout.BaseRules()))
	return err
}

// awaitTurn has full switches take turns to be compared, since that takes some megabytes
// each. A turn ends after a while in any case, so that a stuck switch holds up no other.
func (a *agent) awaitTurn(ctx context.Context, audit bool) (done func()) {
	turns := a.plugin.turns
	if len(a.order.recipes) < fullSwitch {
		return func() {}
	}
	if !audit && a.ending == running {
		// It may have been wiped, and its links must not seem down for as long as it waits.
		for _, flow := range a.plugin.config.Layout.BaseRules().Flows {
			_ = a.served.Send(&openflow.FlowMod{Command: openflow.FlowAdd, Flow: flow})
		}
	}
	select {
	case turns <- struct{}{}:
	case <-ctx.Done():
		return func() {}
	}
	end := sync.OnceFunc(func() { <-turns })
	timer := time.AfterFunc(longestTurn, end)
	return func() {
		timer.Stop()
		end()
	}
}

// renewStanding returns the rules that it replaced.
func (a *agent) renewStanding() (old openflow.Rules, changed bool) {
	p := a.plugin
	edition := p.edge.Edition(a.id)
	if a.ending == running && len(a.standing.Flows) > 0 && edition == a.edition {
		return old, false
	}
	old, a.standing, a.edition = a.standing, openflow.Rules{}, edition
	// With nobody to hear them, reports are better left to other forwarding.
	if a.ending == running || len(a.order.recipes) > 0 {
		a.standing = p.config.Layout.BaseRules()
	}
	if a.ending == running {
		a.standing.Include(p.edge.Rules(a.id))
	}
	return old, true
}

// introduce hands the switch to discovery, as a mute one unless it has the flows for probes.
func (a *agent) introduce(ready bool) {
	if !a.examined && a.ending == running && (ready || !a.muted) {
		a.examined, a.muted = ready, true
		a.plugin.scout.examine(a.served, !ready)
	}
}

// measure finds out what meters and groups the switch has.
func (a *agent) measure(ctx context.Context) error {
	a.state.Policer, a.state.MeterFault = qos.MeasurePolicer(ctx, a.served, a.plugin.config.Layout)
	features, err := openflow.Read(ctx, a.served, openflow.Query[openflow.GroupFeatures]{})
	if err != nil && !reconcile.Refused(err) {
		return err
	}
	if a.tried, a.trialAt = a.state.MeterFault == nil, a.audits+min(a.audits+1, maxTrialGap); len(features) == 1 {
		// One is left for the host's own use.
		a.state.Groups = max(1, int(features[0].MaxGroups[openflow.GroupAll])-1)
	}
	return nil
}

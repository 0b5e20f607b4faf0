package plugin

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/bell"
	"github.com/modacast/modacast/plugin/internal/legacy"
	"github.com/modacast/modacast/plugin/internal/reconcile"
	"github.com/modacast/modacast/qos"
)

const (
	// answerTimeout is how long a switch has to confirm a round of changes.
	answerTimeout = 3 * time.Second
	// auditInterval is how often rules and queues are compared with the real ones.
	auditInterval = time.Second
	// Between audits a switch gets a glance, so that no wipe lasts a whole second.
	glancesPerAudit = 2
	settlingRetry   = 100 * time.Millisecond
	// A switch whose meters failed their trial is tried again, each time after twice
	// as many audits, up to this many. Another controller may have spoilt the trial.
	maxTrialGap = 32
)

var (
	errDisconnected = errors.New("it is not connected")
	errUnfit        = legacy.ErrTooOld
)

// agent keeps one switch as the controller wants it. Each switch has its own,
// so that none waits for another. It outlives a connection while sessions have
// queues on the switch, since a switch goes on forwarding without us.
type agent struct {
	plugin *Plugin
	id     openflow.DatapathID
	kick   bell.Bell

	// sw and waiters are guarded by the plugin's lock.
	sw      Switch
	waiters []waiter

	mu sync.Mutex
	// lost holds the flows that the switch has said are gone.
	lost []openflow.Flow

	// The rest belongs to run.
	visit
	ticks int
	state controller.SwitchState
	ports map[openflow.PortNo]keptPort
}

// visit is what an agent knows of one connection.
type visit struct {
	served Switch
	table  *reconcile.Table
	// examined says that discovery has the switch, and muted that it has it only as
	// one that does not take our rules.
	examined, muted bool
	audits          int
	// trialAt is the audit at which to try the meters, and tried that they passed.
	trialAt int
	tried   bool
}

// waiter wants the outcome of the next round. If it names a session, only that
// one's rules matter.
type waiter struct {
	session string
	outcome chan<- error
}

func newAgent(p *Plugin, id openflow.DatapathID) *agent {
	return &agent{plugin: p, id: id, kick: bell.New()}
}

func (a *agent) lose(flow openflow.Flow) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.lost = append(a.lost, flow)
	a.kick.Ring()
}

func (a *agent) run(ctx context.Context) {
	ticker := time.NewTicker(auditInterval / glancesPerAudit)
	defer ticker.Stop()
	for audit := false; a.round(ctx, audit); {
		if audit = a.await(ctx, ticker.C); ctx.Err() != nil {
			a.keepPorts(nil, nil, false)
			return
		}
	}
}

// await returns when a round is due, and whether that is to be an audit.
func (a *agent) await(ctx context.Context, ticks <-chan time.Time) (audit bool) {
	var retry <-chan time.Time
	if settling(a.state) {
		retry = time.After(settlingRetry)
	}
	for {
		select {
		case <-ctx.Done():
		case <-retry:
		case <-a.kick:
		case <-ticks:
			if a.ticks++; a.ticks%glancesPerAudit == 0 {
				return true
			}
			glance, cancel := context.WithTimeout(ctx, auditInterval)
			changed := a.table.Glance(glance)
			if cancel(); !changed {
				continue
			}
		}
		return false
	}
}

// round reconciles the switch once, and reports whether the agent is still needed.
func (a *agent) round(ctx context.Context, audit bool) bool {
	p := a.plugin
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	p.mu.Lock()
	sw, waiters, withdrawn := a.sw, a.waiters, p.withdrawn
	a.waiters = nil
	rules, queues := p.controller.Wanted(a.id)
	needed := make([]openflow.Rules, len(waiters))
	for i, w := range waiters {
		needed[i] = p.controller.RulesOf(w.session, a.id)
	}
	p.mu.Unlock()

	a.catchUp(sw, audit)
	if withdrawn {
		rules = openflow.Rules{}
		a.keepPorts(nil, nil, false)
	} else {
		rules.Include(p.edge.Rules(a.id))
		a.keepPorts(a.portsInUse(queues), queues, audit)
	}
	err := errDisconnected
	if sw != nil {
		err = a.applyRules(ctx, rules, withdrawn)
	}
	alive := a.publish(sw, err)
	for i, w := range waiters {
		if reconcile.Refused(err) && w.session != "" && a.table.Holds(needed[i]) {
			w.outcome <- nil
		} else {
			w.outcome <- err
		}
	}
	if audit && (err == nil || reconcile.Refused(err)) {
		a.count(ctx, len(rules.Meters) > 0, queues)
	}
	return alive
}

// catchUp forgets what may no longer be true of the switch.
func (a *agent) catchUp(sw Switch, audit bool) {
	if layout := a.plugin.config.Layout; sw != a.served || a.table == nil {
		scope := reconcile.Scope{Cookie: layout.CookieOf(0), CookieMask: qos.CookieMask, OwnsMeter: layout.OwnsMeter, OwnsGroup: layout.OwnsGroup}
		a.visit = visit{served: sw, table: reconcile.New(sw, scope)}
	}
	if audit {
		a.audits++
		a.table.Forget()
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, flow := range a.lost {
		a.table.Lost(flow)
	}
	a.lost = nil
}

func (a *agent) applyRules(ctx context.Context, rules openflow.Rules, withdrawn bool) (err error) {
	p := a.plugin
	if !a.tried && a.audits >= a.trialAt && !withdrawn {
		err = a.measure(ctx)
	}
	if err == nil {
		err = a.table.Apply(ctx, rules)
	}
	switch {
	case a.examined || withdrawn:
	case a.table.Holds(p.config.Layout.BaseRules()):
		a.examined = true
		p.scout.examine(a.served, false)
	case !a.muted:
		a.muted = true
		p.scout.examine(a.served, true)
	}
	return err
}

// measure finds out what meters and groups the switch has.
func (a *agent) measure(ctx context.Context) error {
	layout := a.plugin.config.Layout
	a.state.Policer, a.state.MeterFault = qos.MeasurePolicer(ctx, a.served, layout)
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

// publish records the outcome of a round, and reports whether the agent is still needed.
func (a *agent) publish(sw Switch, err error) bool {
	p := a.plugin
	p.mu.Lock()
	defer p.mu.Unlock()
	if sw != nil && a.sw == sw {
		a.setFault(err)
		if before := p.switches[a.id]; !sameFaults(before, a.state) {
			p.suspect.Store(true)
			p.alert.Ring()
		}
		p.switches[a.id] = a.state
	}
	if a.sw == nil && len(a.ports) == 0 && len(a.waiters) == 0 {
		delete(p.agents, a.id)
		return false
	}
	return true
}

// setFault blames the whole switch, unless all that it refused is the rules of
// a change that can be undone.
func (a *agent) setFault(err error) {
	if reconcile.Refused(err) && a.table.Holds(a.plugin.controller.Promised(a.id)) {
		err = nil
	}
	if err != nil && a.state.Fault == nil && !errors.Is(err, context.Canceled) {
		a.plugin.log.Warn("a switch does not take our rules", "switch", a.id, "error", err)
	}
	if err != nil && !errors.Is(err, errUnfit) {
		err = fmt.Errorf("its switch does not take our rules: %w", err)
	}
	a.state.Fault = err
}

func sameFaults(a, b controller.SwitchState) bool {
	if (a.Fault == nil) != (b.Fault == nil) || (a.MeterFault == nil) != (b.MeterFault == nil) || len(a.Ports) != len(b.Ports) {
		return false
	}
	for number, port := range a.Ports {
		if other := b.Ports[number]; port.Egress != other.Egress || (port.Fault == nil) != (other.Fault == nil) {
			return false
		}
	}
	return true
}

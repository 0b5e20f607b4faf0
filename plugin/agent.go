package plugin

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/bell"
	"github.com/modacast/modacast/plugin/internal/legacy"
	"github.com/modacast/modacast/plugin/internal/reconcile"
	"github.com/modacast/modacast/qos"
)

const (
	// answerTimeout is how long a switch has to confirm a round of changes. It gets
	// timePerSession more for each session that it has.
	answerTimeout, timePerSession = 3 * time.Second, 10 * time.Millisecond
	// auditInterval is how often rules and queues are compared with the real ones. It
	// grows by as much again for so many queues and for so many switches in the network.
	auditInterval, queuesPerAudit, switchesPerAudit = time.Second, 5000, 100
	// Between audits a switch gets glances, so that no wipe lasts a whole second.
	glanceInterval = auditInterval / 2
	settlingRetry  = 100 * time.Millisecond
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
	// holderLost and reensure say that the back ends must be asked again.
	holderLost, reensure atomic.Bool
	// portNews is the count of discovery's news that has the last change to its ports.
	portNews atomic.Int64

	// sw and waiters are guarded by the plugin's lock.
	sw      Switch
	waiters []waiter

	mu sync.Mutex
	// lost holds the flows that the switch has said are gone.
	lost []openflow.Flow

	// The rest belongs to run.
	order order
	visit
	glances int
	// auditShare is how much of the wait for the next audit has passed. The wait grows with
	// the network, and a share keeps the switches' audits apart while it does.
	auditShare float64
	// behind says that the last round had a graph from before that change.
	behind bool
	ending ending
	state  controller.SwitchState
	ports  map[openflow.PortNo]keptPort
	// duties are as the holding agent was last asked for them. holding says that it has been.
	duties  []qos.Duty
	holding bool
}

// waiter wants the outcome of the next round. If it has a session's id, only that
// one's rules matter.
type waiter struct {
	session uint32
	outcome chan<- error
}

func newAgent(p *Plugin, id openflow.DatapathID) *agent {
	return &agent{plugin: p, id: id, kick: bell.New(), auditShare: float64(id*157%256) / 256}
}

func (a *agent) lose(flow openflow.Flow) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.lost = append(a.lost, flow)
	a.kick.Ring()
}

func (a *agent) run(ctx context.Context) {
	ticker := time.NewTicker(glanceInterval)
	defer ticker.Stop()
	for audit := false; a.round(ctx, audit); {
		if audit = a.await(ctx, ticker.C); ctx.Err() != nil {
			break
		}
	}
	// A switch that is not connected has had no last round.
	a.plugin.mu.Lock()
	a.ending = a.plugin.ending
	a.plugin.mu.Unlock()
	a.letGo()
}

// await returns when a round is due, and whether that is to be an audit.
func (a *agent) await(ctx context.Context, ticks <-chan time.Time) (audit bool) {
	var retry <-chan time.Time
	if settling(a.state) || a.behind {
		retry = time.After(settlingRetry)
	}
	for {
		select {
		case <-ctx.Done():
		case <-retry:
		case <-a.kick:
		case <-ticks:
			// A switch that is at fault is not kept waiting.
			a.glances++
			a.auditShare += float64(glanceInterval) / float64(auditInterval) / float64(a.plugin.auditGap.Load())
			if a.auditShare >= 1 || !a.synced && a.glances%2 == 0 {
				_, a.auditShare = math.Modf(a.auditShare)
				return true
			}
			if !a.glance(ctx) {
				continue
			}
		}
		return false
	}
}

// round reconciles the switch once, and reports whether the agent is still needed.
func (a *agent) round(ctx context.Context, audit bool) bool {
	p := a.plugin
	p.mu.Lock()
	sw, waiters, changes := a.sw, a.waiters, p.controller.Changes(a.id, a.order.recipes == nil)
	a.waiters, a.ending = nil, p.ending
	p.mu.Unlock()
	if a.ending >= keepForwarding {
		changes = a.order.cancellation()
	}

	a.catchUp(sw, audit)
	a.behind = int64(p.scout.view().news) < a.portNews.Load()
	before, after := a.order.take(changes, a.synced)
	if !a.synced && sw != nil {
		defer a.awaitTurn(ctx, audit)()
	}
	ctx, cancel := context.WithTimeout(ctx, answerTimeout+timePerSession*time.Duration(len(a.order.recipes)))
	defer cancel()
	err := errDisconnected
	if a.ending == running && p.InCharge() == nil {
		a.keepPorts(a.portsInUse(), a.reensure.Swap(false) || audit)
		a.keepDuties(audit)
	}
	if sw != nil && a.ending != keepAll {
		err = a.applyRules(ctx, before, after)
	}
	alive := a.publish(sw, err)
	for _, w := range waiters {
		if reconcile.Refused(err) && w.session != 0 && a.table.Holds(a.order.recipes[w.session].Rules()) {
			w.outcome <- nil
		} else {
			w.outcome <- err
		}
	}
	// What was read takes far more memory than the recipes do.
	if a.table.Forget(); audit && (err == nil || reconcile.Refused(err)) {
		a.count(ctx)
	}
	return alive
}

// publish records the outcome of a round, and reports whether the agent is still needed.
func (a *agent) publish(sw Switch, err error) bool {
	p := a.plugin
	a.setFault(sw, err)
	p.mu.Lock()
	defer p.mu.Unlock()
	if sw != nil && a.sw == sw {
		if before := p.switches[a.id]; !sameFaults(before, a.state) {
			p.suspect.Store(true)
			p.alert.Ring()
		}
		p.switches[a.id] = a.state
	}
	if a.sw == nil && len(a.ports) == 0 && !a.holding && len(a.waiters) == 0 {
		delete(p.agents, a.id)
		return false
	}
	return true
}

// setFault blames the whole switch, unless all that it refused is the rules of
// a change that can be undone.
func (a *agent) setFault(sw Switch, err error) {
	if reconcile.Refused(err) && a.table.Holds(a.plugin.config.Layout.BaseRules()) && a.table.Holds(a.order.promised()) {
		err = nil
	}
	if err != nil && sw != nil && a.state.Fault == nil && a.ending == running && a.plugin.InCharge() == nil {
		a.plugin.log.Warn("a switch does not take our rules", "switch", a.id, "error", err)
	}
	if err != nil && !errors.Is(err, errUnfit) {
		err = fmt.Errorf("its switch does not take our rules: %w", err)
	}
	a.state.Fault = err
}

func sameFaults(a, b controller.SwitchState) bool {
	same := func(a, b error) bool { return (a == nil) == (b == nil) }
	return same(a.Fault, b.Fault) && same(a.MeterFault, b.MeterFault) && same(a.HoldFault, b.HoldFault) && a.Holder == b.Holder &&
		maps.EqualFunc(a.Ports, b.Ports, func(a, b controller.PortState) bool { return a.Egress == b.Egress && same(a.Fault, b.Fault) })
}

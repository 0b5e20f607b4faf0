package plugin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/reconcile"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

const (
	// answerTimeout is how long a switch has to confirm a round of changes.
	answerTimeout = 3 * time.Second
	// auditInterval is how often rules and queues are compared with the real ones.
	auditInterval = time.Second
	settlingRetry = 100 * time.Millisecond
)

var (
	errDisconnected = errors.New("it is not connected")
	ourRules        = reconcile.Scope{Cookie: qos.Cookie, CookieMask: qos.CookieMask, OwnsMeter: qos.OwnsMeter, OwnsGroup: qos.OwnsGroup}
)

// agent keeps one switch as the controller wants it. Each switch has its own,
// so that none waits for another. It outlives a connection while sessions have
// queues on the switch, since a switch goes on forwarding without us.
type agent struct {
	plugin *Plugin
	id     openflow.DatapathID
	kick   chan struct{}

	// sw and waiters are guarded by the plugin's lock.
	sw      Switch
	waiters []waiter

	// The rest belongs to run.
	served   Switch
	table    *reconcile.Table
	examined bool
	state    controller.SwitchState
	ports    map[openflow.PortNo]topology.Port
}

// waiter wants the outcome of the next round. If it names rules, only they matter.
type waiter struct {
	rules   *openflow.Rules
	outcome chan<- error
}

func newAgent(p *Plugin, id openflow.DatapathID) *agent {
	return &agent{plugin: p, id: id, kick: make(chan struct{}, 1), ports: map[openflow.PortNo]topology.Port{}}
}

func (a *agent) run(ctx context.Context) {
	audit := time.NewTicker(auditInterval)
	defer audit.Stop()
	for a.round(ctx) {
		var retry <-chan time.Time
		if settling(a.state) {
			retry = time.After(settlingRetry)
		}
		select {
		case <-ctx.Done():
			a.keepPorts(nil, nil)
			return
		case <-audit.C:
			if a.table != nil {
				a.table.Forget()
			}
		case <-retry:
		case <-a.kick:
		}
	}
}

// round reconciles the switch once, and reports whether the agent is still needed.
func (a *agent) round(ctx context.Context) bool {
	p := a.plugin
	p.mu.Lock()
	sw, waiters, withdrawn := a.sw, a.waiters, p.withdrawn
	a.waiters = nil
	rules, queues := p.controller.Wanted(a.id)
	p.mu.Unlock()

	if sw != a.served {
		a.served, a.table, a.examined = sw, reconcile.New(sw, ourRules), false
	}
	var ports []topology.Port
	if withdrawn {
		rules = openflow.Rules{}
	} else {
		ports = a.portsInUse(queues)
	}
	a.keepPorts(ports, queues)
	err := errDisconnected
	if sw != nil {
		err = a.applyRules(ctx, rules, withdrawn)
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	if a.sw != sw {
		err = errDisconnected
	} else if sw != nil {
		a.setFault(err)
		p.switches[a.id] = a.state
	}
	for _, w := range waiters {
		if reconcile.Refused(err) && w.rules != nil && a.table.Holds(*w.rules) {
			w.outcome <- nil
		} else {
			w.outcome <- err
		}
	}
	if a.sw == nil && len(a.ports) == 0 && len(a.waiters) == 0 {
		delete(p.agents, a.id)
		return false
	}
	return true
}

func (a *agent) applyRules(ctx context.Context, rules openflow.Rules, withdrawn bool) error {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	if !a.examined && !withdrawn {
		a.state.Policer, a.state.MeterFault = qos.MeasurePolicer(ctx, a.served)
		features, err := openflow.Read(ctx, a.served, openflow.Query[openflow.GroupFeatures]{})
		if err != nil && !reconcile.Refused(err) {
			return err
		}
		if len(features) == 1 {
			// One is left for the host's own use.
			a.state.Groups = max(1, int(min(features[0].MaxGroups[openflow.GroupAll], qos.MaxPlans))-1)
		}
	}
	err := a.table.Apply(ctx, rules)
	if !a.examined && a.table.Holds(qos.BaseRules()) {
		a.examined = true
		a.plugin.scout.examine(a.served)
	}
	return err
}

// setFault blames the whole switch, unless all that it refused is the rules of
// a session that is not admitted yet.
func (a *agent) setFault(err error) {
	if reconcile.Refused(err) && a.table.Holds(a.plugin.controller.Promised(a.id)) {
		err = nil
	}
	if err != nil {
		if a.state.Fault == nil {
			a.plugin.log.Warn("a switch does not take our rules", "switch", a.id, "error", err)
		}
		err = fmt.Errorf("its switch does not take our rules: %w", err)
	}
	a.state.Fault = err
}

// portsInUse lists the ports that are up, and those that sessions still cross.
func (a *agent) portsInUse(queues map[openflow.PortNo][]qos.Queue) []topology.Port {
	g := a.plugin.scout.graph()
	ports := g.PortsOf(a.id)
	for number, port := range a.ports {
		if _, up := g.Port(port.ID); !up && len(queues[number]) > 0 {
			ports = append(ports, port)
		}
	}
	return ports
}

// keepPorts gives these ports their queues, and releases all others.
func (a *agent) keepPorts(ports []topology.Port, queues map[openflow.PortNo][]qos.Queue) {
	p, released := a.plugin, a.ports
	states := make(map[openflow.PortNo]controller.PortState, len(ports))
	a.ports = make(map[openflow.PortNo]topology.Port, len(ports))
	for _, port := range ports {
		number := port.ID.Number
		egress, err := p.queues.Ensure(port, queues[number])
		if p.share != nil {
			egress.Reservable = min(egress.Reservable, topology.Rate(max(0, p.share(port))*float64(egress.Rate)))
		}
		if err == nil {
			p.scout.setRate(port.ID, egress.Rate)
		} else if before := a.state.Ports[number].Fault; !errors.Is(err, qos.ErrSettling) && (before == nil || before.Error() != err.Error()) {
			p.log.Warn("sessions cannot use a port", "switch", a.id, "error", err)
		}
		states[number], a.ports[number] = controller.PortState{Egress: egress, Fault: err}, port
		delete(released, number)
	}
	for _, port := range released {
		if err := p.queues.Release(port.ID); err != nil {
			p.log.Error("cannot put a port back as it was", "switch", a.id, "error", err)
			p.mu.Lock()
			p.damage = cmp.Or(p.damage, err)
			p.mu.Unlock()
		}
	}
	a.state.Ports = states
}

func settling(state controller.SwitchState) bool {
	for _, port := range state.Ports {
		if errors.Is(port.Fault, qos.ErrSettling) {
			return true
		}
	}
	return errors.Is(state.Fault, qos.ErrSettling)
}

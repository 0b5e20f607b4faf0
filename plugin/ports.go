package plugin

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// keptPort is a port as the back end was last asked for it.
type keptPort struct {
	topology.Port
	queues []qos.Queue
}

// is goes by where the lists are, since the order never changes one.
func (k keptPort) is(port topology.Port, queues []qos.Queue) bool {
	return k.Name == port.Name && k.MAC == port.MAC && k.Speed == port.Speed && len(k.queues) == len(queues) && (len(queues) == 0 || &k.queues[0] == &queues[0])
}

// portsInUse lists the ports that are up, and those that sessions still cross.
func (a *agent) portsInUse() (ports []topology.Port) {
	g := a.plugin.scout.graph()
	if a.examined {
		ports = g.PortsOf(a.id)
	}
	for number, kept := range a.ports {
		if _, up := g.Port(kept.ID); (!up || !a.examined) && len(a.order.queues[number]) > 0 {
			ports = append(ports, kept.Port)
		}
	}
	return ports
}

// keepPorts gives these ports their queues, and releases all others. Outside an
// audit it spares the back end the ports for which nothing has changed.
func (a *agent) keepPorts(ports []topology.Port, audit bool) {
	released := a.ports
	states := make(map[openflow.PortNo]controller.PortState, len(ports))
	a.ports = make(map[openflow.PortNo]keptPort, len(ports))
	for _, port := range ports {
		number := port.ID.Number
		kept, known := released[number]
		state, queues := a.state.Ports[number], a.order.queues[number]
		fresh := audit || !known || !kept.is(port, queues) || errors.Is(state.Fault, qos.ErrSettling)
		if fresh {
			state = a.ensure(port, queues)
		}
		if state.Fault == nil && (port.Rate != state.Egress.Rate || !port.Queued) {
			a.plugin.scout.setRate(port.ID, state.Egress.Rate)
		}
		states[number], a.ports[number] = state, keptPort{port, queues}
		delete(released, number)
	}
	for _, port := range released {
		a.noteDamage(a.plugin.config.Queues.Release(port.ID))
	}
	a.state.Ports = states
}

// letGo ends our care of the ports and the holding agent. What sessions need stays as it is.
func (a *agent) letGo() {
	p := a.plugin
	leaver, canLeave := p.config.Queues.(qos.Leaver)
	stays := func(used bool) bool { return a.ending == keepAll || a.ending == keepSessions && used }
	for number, port := range a.ports {
		if !stays(len(a.order.queues[number]) > 0) {
			a.noteDamage(p.config.Queues.Release(port.ID))
		} else if canLeave {
			leaver.Leave(port.ID)
		}
	}
	if !stays(len(a.order.duties) > 0) {
		a.releaseHolder()
	}
}

func (a *agent) noteDamage(err error) {
	if p := a.plugin; err != nil {
		p.log.Error("cannot put a port back as it was", "switch", a.id, "error", err)
		p.mu.Lock()
		defer p.mu.Unlock()
		p.damage = cmp.Or(p.damage, err)
	}
}

func (a *agent) ensure(port topology.Port, queues []qos.Queue) controller.PortState {
	config := &a.plugin.config
	if err := a.plugin.InCharge(); err != nil {
		return controller.PortState{Fault: err}
	}
	egress, err := config.Queues.Ensure(port, slices.Clip(queues))
	if config.Share != nil {
		egress.Reservable = min(egress.Reservable, topology.Rate(max(0, config.Share(port))*float64(egress.Rate)))
	}
	if isNews(a.state.Ports[port.ID.Number].Fault, err) {
		a.plugin.log.Warn("sessions cannot use a port", "switch", a.id, "error", err)
	}
	return controller.PortState{Egress: egress, Fault: err}
}

// isNews reports whether a fault is worth a line in the log.
func isNews(before, fault error) bool {
	return fault != nil && !errors.Is(fault, qos.ErrSettling) && (before == nil || before.Error() != fault.Error())
}

func settling(state controller.SwitchState) bool {
	for _, port := range state.Ports {
		if errors.Is(port.Fault, qos.ErrSettling) {
			return true
		}
	}
	return errors.Is(state.Fault, qos.ErrSettling) || state.Fault == nil && len(state.Ports) > 0 && errors.Is(state.HoldFault, qos.ErrSettling)
}

// engage has the back end look at every port again. One may have left ports alone
// while there was no session, and what taking them over costs is then past when the
// first is confirmed.
func (p *Plugin) engage() {
	p.mu.Lock()
	outcomes := make(chan error, len(p.agents))
	for _, a := range p.agents {
		a.reensure.Store(true)
		a.waiters = append(a.waiters, waiter{outcome: outcomes})
		a.kick.Ring()
	}
	p.mu.Unlock()
	patience := time.After(auditInterval)
	for range cap(outcomes) {
		select {
		case <-outcomes: //nolint:errcheck // A switch's fault is in its state.
		case <-patience:
			return
		}
	}
}

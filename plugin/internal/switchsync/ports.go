package switchsync

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// managedPort is a port as the queue back end was last asked for it, with the answer.
type managedPort struct {
	topology.Port
	queues []qos.Queue
	// offered and described are the back end's answer. state and facts add the check of the port's fixed queues.
	offered, state   controller.PortState
	described, facts qos.PortFacts
	// probeClasses are the fixed queues that discovery has been told of.
	probeClasses *qos.Classes
}

// equal compares the queues' slices by pointer. That is safe because desired state is never modified in place.
func (m managedPort) equal(port topology.Port, queues []qos.Queue) bool {
	sameQueues := len(m.queues) == len(queues) && (len(queues) == 0 || &m.queues[0] == &queues[0])
	return m.Name == port.Name && m.MAC == port.MAC && m.Speed == port.Speed && m.Bridged == port.Bridged && m.Software == port.Software && sameQueues
}

// portsInUse lists the ports that are up, and those that sessions still cross.
func (r *reconciler) portsInUse(g *topology.Graph) (ports []topology.Port) {
	if r.examined {
		ports = slices.Clip(g.PortsOf(r.id))
	}
	for number, managed := range r.ports {
		if _, up := g.Port(managed.ID); (!up || !r.examined) && len(r.desired.queues[number]) > 0 {
			ports = append(ports, managed.Port)
		}
	}
	return ports
}

// syncPorts gives the ports in use their queues, and releases all others. Unless recheck is
// set, it spares the back end the ports for which nothing has changed.
func (r *reconciler) syncPorts(ctx context.Context, g *topology.Graph, recheck bool) {
	ports := r.portsInUse(g)
	for _, port := range ports {
		port.Software = r.software
		number := port.ID.Number
		managed, known := r.ports[number]
		queues := r.desired.queues[number]
		if recheck || !known || !managed.equal(port, queues) || errors.Is(managed.offered.Fault, qos.ErrSettling) {
			managed.offered = r.ensurePort(port, queues)
			managed.described = r.describePort(port)
			// Discovery must know of a netem before any session can use the port.
			r.Discovery.SetNetem(port.ID, managed.described.Delay, managed.described.Jitter)
		}
		managed.Port = port
		managed.queues = queues
		r.ports[number] = managed
	}
	r.checkFixedPorts(ctx, ports, recheck)
	for _, port := range ports {
		r.concludePort(port.ID.Number)
	}
	if len(r.ports) > len(ports) {
		r.releasePortsBut(ports)
	}
	same := func(m managedPort, s controller.PortState) bool {
		return m.state.Egress == s.Egress && sameError(m.state.Fault, s.Fault) && sameFacts(m.facts, r.state.Facts[m.ID.Number])
	}
	if !maps.EqualFunc(r.ports, r.state.Ports, same) {
		r.state.Ports = make(map[openflow.PortNo]controller.PortState, len(r.ports))
		r.state.Facts = make(map[openflow.PortNo]qos.PortFacts, len(r.ports))
		for number, managed := range r.ports {
			r.state.Ports[number] = managed.state
			r.state.Facts[number] = managed.facts
		}
	}
}

// concludePort sets a port's state, and tells discovery of the port's queues.
func (r *reconciler) concludePort(number openflow.PortNo) {
	m := r.ports[number]
	lastFault := m.state.Fault
	m.state, m.facts = r.checked(m)
	if worthLogging(lastFault, m.state.Fault) && r.InCharge() == nil {
		r.Log.Warn("sessions cannot use a port", "switch", r.id, "error", m.state.Fault)
	}
	switch egress := m.state.Egress; {
	case m.state.Fault == nil && r.connection == nil && egress.Classes != nil:
		// Nothing has been checked, and the next connection starts afresh.
	case m.state.Fault == nil && (m.Rate != egress.Rate || !m.Queued || m.probeClasses != egress.Classes):
		r.Discovery.SetClasses(m.ID, egress)
		r.Discovery.SetRate(m.ID, egress.Rate)
		m.probeClasses = egress.Classes
	case m.state.Fault != nil && m.probeClasses != nil:
		// A switch may refuse a probe for a queue that has gone.
		r.Discovery.SetClasses(m.ID, qos.Egress{})
		m.probeClasses = nil
	}
	r.ports[number] = m
}

func (r *reconciler) releasePortsBut(inUse []topology.Port) {
	for number, managed := range r.ports {
		if !slices.ContainsFunc(inUse, func(port topology.Port) bool { return port.ID == managed.ID }) {
			r.noteDamage(r.Queues.Release(managed.ID))
			delete(r.ports, number)
		}
	}
}

func (r *reconciler) ensurePort(port topology.Port, queues []qos.Queue) controller.PortState {
	if err := r.InCharge(); err != nil {
		return controller.PortState{Fault: err}
	}
	egress, err := r.Queues.Ensure(port, slices.Clip(queues))
	if r.Share != nil {
		egress.Reservable = min(egress.Reservable, topology.Rate(max(0, r.Share(port))*float64(egress.Rate)))
	}
	if err == nil && port.Bridged && (r.AllowBridged == nil || !r.AllowBridged(port)) {
		err = fmt.Errorf("the link on %s has another bridge in it, whose queueing no bound covers; "+
			"remove the bridge, or accept the risk with --allow-bridged %[1]s", port.Name)
	}
	return controller.PortState{Egress: egress, Fault: err}
}

func (r *reconciler) describePort(port topology.Port) (facts qos.PortFacts) {
	if describer, describes := r.Queues.(qos.Describer); describes {
		facts = describer.Describe(port.ID)
	}
	if port.Bridged {
		facts.Warnings = append(slices.Clip(facts.Warnings),
			fmt.Sprintf("The link on %s has another bridge in it. The bounds hold only while no frames queue in that bridge.", port.Name))
	}
	return facts
}

// worthLogging reports whether a fault is new, and is more than a port that is being set up.
func worthLogging(before, fault error) bool {
	return fault != nil && !errors.Is(fault, qos.ErrSettling) && !sameError(before, fault)
}

// releaseAll ends our care of the ports and the holding agent. What is to outlast the plugin stays as it is.
func (r *reconciler) releaseAll() {
	leaver, canLeave := r.Queues.(qos.Leaver)
	stays := func(used bool) bool { return r.roundEnding == KeepAll || r.roundEnding == KeepSessions && used }
	for number, port := range r.ports {
		if !stays(len(r.desired.queues[number]) > 0) {
			r.noteDamage(r.Queues.Release(port.ID))
		} else if canLeave {
			leaver.Leave(port.ID)
		}
	}
	if !stays(len(r.desired.duties) > 0) {
		r.releaseHolder()
	}
}

func (r *reconciler) noteDamage(err error) {
	if err != nil {
		r.Log.Error("cannot put a port back as it was", "switch", r.id, "error", err)
		r.damage.CompareAndSwap(nil, &err)
	}
}

package plugin

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/gauge"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// keptPort is a port as the back end was last asked for it.
type keptPort struct {
	topology.Port
	queues []qos.Queue
}

// portsInUse lists the ports that are up, and those that sessions still cross.
func (a *agent) portsInUse(queues map[openflow.PortNo][]qos.Queue) (ports []topology.Port) {
	g := a.plugin.scout.graph()
	if a.examined {
		ports = g.PortsOf(a.id)
	}
	for number, kept := range a.ports {
		if _, up := g.Port(kept.ID); (!up || !a.examined) && len(queues[number]) > 0 {
			ports = append(ports, kept.Port)
		}
	}
	return ports
}

// keepPorts gives these ports their queues, and releases all others. Outside an
// audit it spares the back end the ports for which nothing has changed.
func (a *agent) keepPorts(ports []topology.Port, queues map[openflow.PortNo][]qos.Queue, audit bool) {
	p, released := a.plugin, a.ports
	states := make(map[openflow.PortNo]controller.PortState, len(ports))
	a.ports = make(map[openflow.PortNo]keptPort, len(ports))
	for _, port := range ports {
		number := port.ID.Number
		kept, known := released[number]
		state := a.state.Ports[number]
		same := known && kept.Name == port.Name && kept.MAC == port.MAC && kept.Speed == port.Speed && slices.Equal(kept.queues, queues[number])
		if audit || !same || errors.Is(state.Fault, qos.ErrSettling) {
			state = a.ensure(port, queues[number])
		}
		if state.Fault == nil {
			p.scout.setRate(port.ID, state.Egress.Rate)
		}
		states[number], a.ports[number] = state, keptPort{port, queues[number]}
		delete(released, number)
	}
	for _, port := range released {
		if err := p.config.Queues.Release(port.ID); err != nil {
			p.log.Error("cannot put a port back as it was", "switch", a.id, "error", err)
			p.mu.Lock()
			p.damage = cmp.Or(p.damage, err)
			p.mu.Unlock()
		}
	}
	a.state.Ports = states
}

func (a *agent) ensure(port topology.Port, queues []qos.Queue) controller.PortState {
	config := &a.plugin.config
	egress, err := config.Queues.Ensure(port, queues)
	if config.Share != nil {
		egress.Reservable = min(egress.Reservable, topology.Rate(max(0, config.Share(port))*float64(egress.Rate)))
	}
	before := a.state.Ports[port.ID.Number].Fault
	if err != nil && !errors.Is(err, qos.ErrSettling) && (before == nil || before.Error() != err.Error()) {
		a.plugin.log.Warn("sessions cannot use a port", "switch", a.id, "error", err)
	}
	return controller.PortState{Egress: egress, Fault: err}
}

func settling(state controller.SwitchState) bool {
	for _, port := range state.Ports {
		if errors.Is(port.Fault, qos.ErrSettling) {
			return true
		}
	}
	return errors.Is(state.Fault, qos.ErrSettling)
}

// count reads the counters of our meters and queues. An audit has just read the flows'.
// A switch that does not give one of them simply has none to report.
func (a *agent) count(ctx context.Context, metered bool, queues map[openflow.PortNo][]qos.Queue) {
	p := a.plugin
	counts := gauge.Counts{Flows: a.table.Packets(), Queues: map[openflow.PortNo]map[qos.QueueID]qos.QueueCount{}}
	if metered {
		meters, _ := openflow.Read(ctx, a.served, openflow.Query[openflow.MeterStats]{})
		counts.Meters = make(map[openflow.MeterID]openflow.MeterStats, len(meters))
		for _, meter := range meters {
			counts.Meters[meter.ID] = meter
		}
	}
	for number := range queues {
		counts.Queues[number] = a.countQueues(ctx, number)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if a.sw == a.served {
		p.counts[a.id] = counts
	}
}

func (a *agent) countQueues(ctx context.Context, port openflow.PortNo) map[qos.QueueID]qos.QueueCount {
	if counter, counts := a.plugin.config.Queues.(qos.QueueCounter); counts {
		if byQueue, ok := counter.Count(topology.PortID{Switch: a.id, Number: port}); ok {
			return byQueue
		}
	}
	stats, _ := openflow.Read(ctx, a.served, openflow.Query[openflow.QueueStats]{ID: uint32(port)})
	byQueue := make(map[qos.QueueID]qos.QueueCount, len(stats))
	for _, queue := range stats {
		byQueue[qos.QueueID(queue.Queue)] = qos.QueueCount{Sent: queue.Packets, Dropped: queue.Dropped}
	}
	return byQueue
}

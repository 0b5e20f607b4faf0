package plugin

import (
	"context"
	"maps"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/topology"
)

const monitorInterval = 2 * time.Second

// Status is a session as it stands now.
type Status struct {
	*controller.Session
	Stage controller.Stage
	// Fault says why the network no longer backs an active session's bounds. It
	// is nil while it does.
	Fault error
}

// Session finds a session, or returns an error that wraps [controller.ErrNotFound].
func (p *Plugin) Session(name string) (Status, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.statusLocked(p.networkLocked(), name)
}

// Sessions lists the sessions by name.
func (p *Plugin) Sessions() []Status {
	p.mu.Lock()
	defer p.mu.Unlock()
	network := p.networkLocked()
	var statuses []Status
	for _, session := range p.controller.Sessions() {
		status, _ := p.statusLocked(network, session.Name)
		statuses = append(statuses, status)
	}
	return statuses
}

func (p *Plugin) statusLocked(network controller.Network, name string) (Status, error) {
	session, stage, err := p.controller.Session(name)
	status := Status{Session: session, Stage: stage}
	if stage == controller.Active {
		status.Fault = p.controller.Check(network, session)
	}
	return status, err
}

// Snapshot is the network as it stands now.
type Snapshot struct {
	controller.Network
	// Reserved is the rate that is booked out of each port.
	Reserved map[topology.PortID]topology.Rate
	// Settled says that every connected switch has been fully examined.
	Settled bool
}

// Snapshot returns the network as it stands now.
func (p *Plugin) Snapshot() Snapshot {
	p.mu.Lock()
	defer p.mu.Unlock()
	network := p.networkLocked()
	network.Switches = maps.Clone(network.Switches)
	snapshot := Snapshot{Network: network, Reserved: map[topology.PortID]topology.Rate{}, Settled: settled(network)}
	for _, port := range network.Graph.Ports {
		snapshot.Reserved[port.ID] = p.controller.Reserved(port.ID)
	}
	return snapshot
}

func settled(network controller.Network) bool {
	for id, state := range network.Switches {
		if settling(state) || len(state.Ports) < len(network.Graph.PortsOf(id)) {
			return false
		}
	}
	return network.Graph.Settled
}

// monitor keeps the sessions' hosts under watch, and logs when a session loses
// or regains its backing.
func (p *Plugin) monitor(ctx context.Context) {
	ticker := time.NewTicker(monitorInterval)
	defer ticker.Stop()
	degraded := map[*controller.Session]bool{}
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		before := degraded
		degraded = map[*controller.Session]bool{}
		for _, status := range p.Sessions() {
			p.scout.watch(status.Hosts())
			degraded[status.Session] = status.Fault != nil
			switch was := before[status.Session]; {
			case status.Fault != nil && !was:
				p.log.Warn("session degraded", "name", status.Name, "reason", status.Fault)
			case status.Fault == nil && was && status.Stage == controller.Active:
				p.log.Info("session restored", "name", status.Name)
			}
		}
	}
}

package plugin

import (
	"cmp"
	"maps"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/topology"
)

// Status is a session as it stands now. Its Fault is also set by a bound that is
// measured to be broken.
type Status struct {
	controller.Status
	// Policy names the one that made it, if any.
	Policy string
	// Packets have reached its meter, which dropped Policed of them.
	Packets, Policed uint64
	// Late counts the packets of a held session that reached an agent after their time.
	Late uint64
	// Readings are in the order of the links. The source's own has none.
	Readings []Reading
}

// Reading is what has been measured on a link of a session's tree.
type Reading struct {
	// Probes counts those that have crossed it in the session's queue. Delay is
	// the last one's time, and Worst the slowest's.
	Probes       int
	Delay, Worst time.Duration
	// Sent and Dropped are the queue's counts, probes included.
	Sent, Dropped uint64
	// Alarm is [EventAtRisk], [EventBroken] or empty.
	Alarm EventKind
}

// Session finds a session, or returns an error that wraps [controller.ErrNotFound].
func (p *Plugin) Session(name string) (Status, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.statusLocked(p.networkLocked(), name)
}

// Sessions lists the sessions by name. A long list does not hold up admissions, and so
// need not be all of one moment.
func (p *Plugin) Sessions() (statuses []Status) {
	p.mu.Lock()
	names := p.controller.Names()
	p.mu.Unlock()
	for _, name := range names {
		if status, err := p.Session(name); err == nil {
			statuses = append(statuses, status)
		}
	}
	return statuses
}

func (p *Plugin) statusLocked(network controller.Network, name string) (status Status, err error) {
	if status.Status, err = p.controller.Status(network, name); err != nil {
		return status, err
	}
	status.Readings = make([]Reading, len(status.Links))
	r := p.records[name]
	if r == nil {
		return status, nil
	}
	// What is not yet stored, or is no longer, would not survive a crash.
	if !r.confirmed {
		status.Stage = controller.Opening
	} else if r.leaving > 0 {
		status.Stage = controller.Closing
	}
	status.Policy, status.Packets, status.Policed, status.Late = r.policy, r.gauge.Packets, r.gauge.Policed, r.gauge.Late
	status.Fault = cmp.Or(status.Fault, r.gauge.Fault(status.Session))
	for i, l := range r.gauge.Links(status.Session) {
		status.Readings[i+1] = Reading{int(l.Probes), l.Delay, l.Worst, l.Sent, l.Dropped, EventKind(l.Alarm())}
	}
	return status, nil
}

// Snapshot is the network as it stands now.
type Snapshot struct {
	controller.Network
	// Reserved is the rate that is booked out of each port.
	Reserved map[topology.PortID]topology.Rate
	// Settled says that every connected switch has been fully examined, and that any
	// stored sessions have been taken up.
	Settled bool
}

// Snapshot returns the network as it stands now.
func (p *Plugin) Snapshot() Snapshot {
	p.mu.Lock()
	defer p.mu.Unlock()
	network := p.networkLocked()
	network.Switches = maps.Clone(network.Switches)
	snapshot := Snapshot{Network: network, Reserved: map[topology.PortID]topology.Rate{}, Settled: settled(network) && p.adoption == nil}
	for _, port := range network.Graph.Ports {
		snapshot.Reserved[port.ID] = p.controller.Reserved(port.ID)
	}
	return snapshot
}

func settled(network controller.Network) bool {
	for id, state := range network.Switches {
		if settling(state) || state.Fault == nil && len(state.Ports) < len(network.Graph.PortsOf(id)) {
			return false
		}
	}
	return network.Graph.Settled
}

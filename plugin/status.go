package plugin

import (
	"cmp"
	"fmt"
	"maps"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/plugin/internal/snapshot"
	"github.com/modacast/modacast/qos"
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
	// Bytes is the size of all those packets, in whole Ethernet frames. Offered is the rate at which they have come lately.
	Bytes   uint64
	Offered topology.Rate
	// Short is "rate" or "burst" while the meter is dropping packets, and names the part of the declaration that is too small.
	Short string
	// Late counts the packets of a held session that reached an agent after their time.
	Late uint64
	// Readings are in the order of the links. The source's own has none.
	Readings []Reading
	// Warnings are whole sentences about what may harm the session, or what its bounds do not cover.
	Warnings []string
}

// Reading is what has been measured on a link of a session's tree.
type Reading struct {
	// Probes counts those that have crossed it in the session's queue. Delay is
	// the last one's time, and Worst the slowest's.
	Probes       int
	Delay, Worst time.Duration
	// On a link to receivers, Arrival is the delay of the source's link plus the last probe's time on each
	// link of the path. WorstArrival is the highest that it has been. Each is zero while it is not known.
	Arrival, WorstArrival time.Duration
	// Sent and Dropped are the queue's counts, probes included.
	Sent, Dropped uint64
	// Alarm is [EventAtRisk], [EventBroken] or empty.
	Alarm EventKind
}

// Session finds a session, or returns an error that wraps [controller.ErrNotFound].
func (p *Plugin) Session(name string) (Status, error) {
	session := p.snapshots.Session(name)
	if session == nil {
		return Status{}, fmt.Errorf("%w: %q", controller.ErrNotFound, name)
	}
	return p.statusOf(session, p.engine.Network()), nil
}

// Sessions lists the sessions by name. A long list does not hold up admissions, and so
// need not be all of one moment.
func (p *Plugin) Sessions() (statuses []Status) {
	network := p.engine.Network()
	for _, session := range p.snapshots.Sessions() {
		statuses = append(statuses, p.statusOf(session, network))
	}
	return statuses
}

func (p *Plugin) statusOf(session *snapshot.Session, network controller.Network) Status {
	measured := p.monitor.Readings(session)
	status := Status{
		Status: session.Status(network), Policy: session.Policy, Readings: make([]Reading, len(session.Links)),
		Packets: measured.Packets, Policed: measured.Policed, Late: measured.Late, Warnings: p.risks.Warnings(session.Session, network),
		Bytes: measured.Bytes, Offered: measured.Offered, Short: string(measured.Short),
	}
	if measured.Warning != "" {
		status.Warnings = append(status.Warnings, measured.Warning)
	}
	status.Fault = cmp.Or(status.Fault, measured.Fault)
	for i, link := range measured.Links {
		reading := Reading{Probes: int(link.Probes), Delay: link.Delay, Worst: link.Worst, Sent: link.Sent, Dropped: link.Dropped, Alarm: link.Alarm()}
		reading.Arrival, reading.WorstArrival = link.Arrival()
		status.Readings[i+1] = reading
	}
	return status
}

// Snapshot is the network as it stands now.
type Snapshot struct {
	controller.Network
	// Reserved is the rate that is booked out of each port.
	Reserved map[topology.PortID]topology.Rate
	// Loads is what is booked in the classes of each port with fixed queues. A port with no booking is left out.
	Loads map[topology.PortID]qos.ClassLoads
	// Settled says that every connected switch has been fully examined, and that any
	// stored sessions have been taken up.
	Settled bool
	// Blocked lists the ports that the host blocks to stop loops.
	Blocked []BlockedPort
}

// Snapshot returns the network as it stands now.
func (p *Plugin) Snapshot() Snapshot {
	network := p.engine.Network()
	totals := p.snapshots.Totals()
	found := Snapshot{Network: network, Reserved: map[topology.PortID]topology.Rate{}, Settled: snapshot.Settled(network) && !totals.Adopting}
	found.Loads = map[topology.PortID]qos.ClassLoads{}
	found.Blocked = p.blocked.Ports()
	// The caller may change its copy.
	found.Switches = maps.Clone(network.Switches)
	for _, port := range network.Graph.Ports {
		found.Reserved[port.ID] = totals.Ledger.Reserved(port.ID)
		if loads := totals.Ledger.Loads(port.ID); loads != (qos.ClassLoads{}) {
			found.Loads[port.ID] = loads
		}
	}
	return found
}

// Warnings returns what [Status.Warnings] would have for a session, such as one from [Plugin.Preview].
func (p *Plugin) Warnings(session *controller.Session) []string {
	return p.risks.Warnings(session, p.engine.Network())
}

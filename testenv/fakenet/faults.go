package fakenet

import (
	"fmt"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// SetPortUp enables or disables a port. The other end of its link sees the carrier change.
func (n *Network) SetPortUp(id topology.PortID, up bool) {
	defer n.lock()()
	p := n.port(id)
	n.changePorts(func() { p.disabled = !up }, p)
}

// SetCut cuts or restores a port's link. A cut link loses every frame in both directions, but both ends keep their
// carrier.
func (n *Network) SetCut(id topology.PortID, cut bool) {
	defer n.lock()()
	n.link(id).cut = cut
}

// SetDelay changes the delay of a port's link, in both directions.
func (n *Network) SetDelay(id topology.PortID, delay time.Duration) {
	defer n.lock()()
	n.link(id).delay = max(delay, 0)
}

// SetRate changes the rate of a port's link, in both directions. Zero means no limit. A hardware switch
// reports its port's new speed.
func (n *Network) SetRate(id topology.PortID, rate topology.Rate) {
	defer n.lock()()
	n.link(id).rate = rate
	for _, end := range []*port{n.port(id), n.port(id).peer} {
		if end.sw != nil && end.sw.hardware != nil {
			end.sw.sendAsync(&openflow.PortStatus{Reason: openflow.PortModified, Port: end.describe()})
		}
	}
}

func (n *Network) link(id topology.PortID) *link {
	if c := n.port(id).link; c != nil {
		return c
	}
	panic(fmt.Sprintf("fakenet: port %v has no link", id))
}

// AddPort gives a switch a spare port, which has no carrier.
func (n *Network) AddPort(sw string) topology.PortID {
	defer n.lock()()
	p := n.bridge(sw).addPort()
	p.sw.sendAsync(&openflow.PortStatus{Reason: openflow.PortAdded, Port: p.describe()})
	return p.id
}

// Move reconnects a host's link to a spare port. The host's old port becomes a spare port. The host reports its
// groups again, as Linux does when it regains its carrier.
func (n *Network) Move(host string, to topology.PortID) {
	defer n.lock()()
	end := n.host(host).port
	spare := n.port(to)
	if spare.peer != nil {
		panic(fmt.Sprintf("fakenet: %v is not a spare port", spare))
	}
	n.changePorts(func() {
		end.peer.link = nil
		end.peer.peer = nil
		end.peer = nil
	}, end)
	n.changePorts(func() { connect(end, spare, end.link) }, end, spare)
}

// SetConnected disconnects a switch from its controllers, or lets it reconnect. A disconnected switch keeps
// forwarding.
func (n *Network) SetConnected(sw string, connected bool) {
	defer n.lock()()
	b := n.bridge(sw)
	b.disconnected = !connected
	if b.disconnected {
		b.disconnect()
	}
}

// SetLatency gives a switch's control connections a delay in each direction. With zero latency and virtual time, all
// the steps of a change happen at the same instant.
func (n *Network) SetLatency(sw string, latency time.Duration) {
	defer n.lock()()
	n.bridge(sw).latency = max(latency, 0)
}

// SetStalled makes a switch stop answering, or resume. A stalled switch keeps its connections and keeps forwarding.
// When the switch resumes, it handles every message that it received meanwhile.
func (n *Network) SetStalled(sw string, stalled bool) {
	defer n.lock()()
	b := n.bridge(sw)
	backlog := b.backlog
	b.stalled = stalled
	b.backlog = nil
	for _, work := range backlog {
		work()
	}
}

// SetAlive kills or restarts a switch. A dead switch's links lose their carrier. A restarted switch has no rules and
// no queues but its fixed ones.
func (n *Network) SetAlive(sw string, alive bool) {
	defer n.lock()()
	b := n.bridge(sw)
	if !alive {
		b.disconnect()
		b.wipe()
		b.stalled = false
		b.backlog = nil
		b.generation = nil
		for _, p := range b.ports {
			p.stats = openflow.PortStats{}
			p.resetQueues()
		}
	}
	n.changePorts(func() { b.dead = !alive }, b.ports...)
}

// Wipe deletes a switch's flows, groups and meters, as another controller might.
func (n *Network) Wipe(sw string) {
	defer n.lock()()
	n.bridge(sw).wipe()
}

// Refuse makes a switch refuse the next count modifications of flows, groups and meters, as if its tables were full.
func (n *Network) Refuse(sw string, count int) {
	defer n.lock()()
	n.bridge(sw).toRefuse = count
}

// SetMeters sets whether a switch supports meters. Turning the support off deletes the switch's meters.
func (n *Network) SetMeters(sw string, supported bool) {
	defer n.lock()()
	b := n.bridge(sw)
	b.meterless = !supported
	if b.meterless {
		b.deleteMeter(openflow.AllMeters)
	}
}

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
	n.rewire(func() { p.disabled = !up }, p)
}

// SetCut makes a port's link lose every frame in both directions, with no sign at either end, or mends it.
func (n *Network) SetCut(id topology.PortID, cut bool) {
	defer n.lock()()
	n.cable(id).cut = cut
}

// SetDelay changes the delay of a port's link, in both directions.
func (n *Network) SetDelay(id topology.PortID, delay time.Duration) {
	defer n.lock()()
	n.cable(id).delay = max(delay, 0)
}

// SetRate changes the rate of a port's link, in both directions. Zero means no limit.
func (n *Network) SetRate(id topology.PortID, rate topology.Rate) {
	defer n.lock()()
	n.cable(id).rate = rate
}

func (n *Network) cable(id topology.PortID) *cable {
	if c := n.port(id).cable; c != nil {
		return c
	}
	panic(fmt.Sprintf("fakenet: port %v has no link", id))
}

// AddPort gives a switch a spare port, which has no carrier.
func (n *Network) AddPort(sw string) topology.PortID {
	defer n.lock()()
	p := n.bridge(sw).addPort()
	p.sw.announce(&openflow.PortStatus{Reason: openflow.PortAdded, Port: p.describe()})
	return p.id
}

// Move plugs a host's cable into a spare port, and leaves its old port spare.
// The host reports its groups again, as Linux does when it regains its carrier.
func (n *Network) Move(host string, to topology.PortID) {
	defer n.lock()()
	end, spare := n.host(host).port, n.port(to)
	if spare.peer != nil {
		panic(fmt.Sprintf("fakenet: %v is not a spare port", spare))
	}
	n.rewire(func() { end.peer.cable, end.peer.peer, end.peer = nil, nil, nil }, end)
	n.rewire(func() { plug(end, spare, end.cable) }, end, spare)
}

// SetConnected cuts a switch off from its controllers, or lets it connect again. It goes on forwarding.
func (n *Network) SetConnected(sw string, connected bool) {
	defer n.lock()()
	b := n.bridge(sw)
	if b.disconnected = !connected; b.disconnected {
		b.sever()
	}
}

// SetLatency gives a switch's control connections a delay in each direction.
// With none, in virtual time, all the steps of a change happen in one instant.
func (n *Network) SetLatency(sw string, latency time.Duration) {
	defer n.lock()()
	n.bridge(sw).latency = max(latency, 0)
}

// SetStalled makes a switch stop answering, though it keeps its connections and
// goes on forwarding. When that ends, it does all that it was sent meanwhile.
func (n *Network) SetStalled(sw string, stalled bool) {
	defer n.lock()()
	b := n.bridge(sw)
	backlog := b.backlog
	b.stalled, b.backlog = stalled, nil
	for _, work := range backlog {
		work()
	}
}

// SetAlive kills a switch, whose links then lose their carrier, or starts it
// again with no rules and no queues.
func (n *Network) SetAlive(sw string, alive bool) {
	defer n.lock()()
	b := n.bridge(sw)
	if !alive {
		b.sever()
		b.wipe()
		b.stalled, b.backlog, b.generation = false, nil, nil
		for _, p := range b.ports {
			p.stats, p.shaper.queues = openflow.PortStats{}, nil
		}
	}
	n.rewire(func() { b.dead = !alive }, b.ports...)
}

// Wipe deletes a switch's flows, groups and meters, as another controller might.
func (n *Network) Wipe(sw string) {
	defer n.lock()()
	n.bridge(sw).wipe()
}

// Refuse has a switch refuse its next count changes to flows, groups and meters, as if it were full.
func (n *Network) Refuse(sw string, count int) {
	defer n.lock()()
	n.bridge(sw).toRefuse = count
}

// SetMeters says whether a switch can have meters. Without, it loses those that it has.
func (n *Network) SetMeters(sw string, supported bool) {
	defer n.lock()()
	b := n.bridge(sw)
	if b.meterless = !supported; b.meterless {
		b.deleteMeter(openflow.AllMeters)
	}
}

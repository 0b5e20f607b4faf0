package packetsim_test

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/format/topofile"
	"github.com/modacast/modacast/internal/ovs/htb"
	"github.com/modacast/modacast/internal/planning/offline"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv/packetsim/internal/engine"
	"github.com/modacast/modacast/topology"
)

const (
	us = time.Microsecond
	ms = time.Millisecond
)

// network is a random network, as the controller sees it and as it really is.
type network struct {
	controller.Network
	links     map[topology.PortID]engine.Link
	allowance time.Duration
	// slowWires says that wires are no faster than their links. Otherwise they are veth pairs.
	slowWires bool
	hasAgents bool
	// hasClasses says that some ports have fixed queues.
	hasClasses bool
}

func (n *network) allowanceOf(sw openflow.DatapathID) time.Duration {
	return cmp.Or(n.Switches[sw].Allowance, n.allowance)
}

func pick[T any](rng *rand.Rand, choices ...T) T { return choices[rng.IntN(len(choices))] }

// upTo returns a random time from zero to the limit.
func upTo(rng *rand.Rand, limit time.Duration) time.Duration {
	return time.Duration(rng.Int64N(int64(limit) + 1))
}

// randomMap is a chain or a tree of 2 to 10 switches, with up to six more cables that make detours.
func randomMap(rng *rand.Rand) *topofile.Map {
	m := &topofile.Map{Nodes: make([]topofile.Node, 2+rng.IntN(9))}
	isChain := rng.IntN(2) == 0
	for i := range len(m.Nodes) - 1 + rng.IntN(7) {
		cable := topofile.Cable{A: i + 1, Rate: topology.Rate(2+rng.IntN(11)) * topology.Mbit}
		if cable.A >= len(m.Nodes) {
			cable.A = 1 + rng.IntN(len(m.Nodes)-1)
		}
		cable.Delay = time.Duration(rng.IntN(8000)) * us
		cable.B = rng.IntN(cable.A)
		if isChain && i < len(m.Nodes)-1 {
			cable.B = cable.A - 1
		}
		m.Cables = append(m.Cables, cable)
	}
	return m
}

func randomNetwork(rng *rand.Rand, hasAgents bool) *network {
	n := &network{
		Network:   offline.Network(randomMap(rng), 1),
		allowance: time.Duration(1+rng.IntN(5000)) * us, slowWires: rng.IntN(2) == 0, hasAgents: hasAgents,
	}
	n.addLinks(rng, pick(rng, 0, 300*us), func() topology.Rate { return pick[topology.Rate](rng, 2, 12, 12, 100) * topology.Mbit })
	if hasAgents {
		n.addAgents(rng)
	}
	return n
}

// addLinks gives every port its real link, and hosts' links their rates and delays.
func (n *network) addLinks(rng *rand.Rand, measuringError time.Duration, hostRate func() topology.Rate) {
	n.links = map[topology.PortID]engine.Link{}
	for i := range n.Graph.Links {
		link := &n.Graph.Links[i]
		n.links[link.From] = engine.Link{To: link.To, Delay: blur(rng, &link.Delay, measuringError)}
	}
	for i := range n.Graph.Hosts {
		host := &n.Graph.Hosts[i]
		host.Delay.Measured = time.Duration(pick(rng, 0, rng.IntN(3000))) * us
		n.links[host.Port] = engine.Link{Delay: blur(rng, &host.Delay, measuringError)}
	}
	for _, port := range n.Graph.Ports {
		if port.Edge {
			port.Rate = hostRate()
		}
		n.shape(port.ID, port.Rate)
	}
}

// blur widens a measured delay by an error, and returns the real delay: one end of that range.
func blur(rng *rand.Rand, delay *topology.Delay, by time.Duration) time.Duration {
	delay.Least = max(0, delay.Measured-by)
	delay.Most = delay.Measured + by
	return pick(rng, delay.Least, delay.Most)
}

func (n *network) shape(port topology.PortID, rate topology.Rate) {
	link := n.links[port]
	link.Wire = htb.VirtualWire
	if n.slowWires {
		link.Wire = rate
	}
	link.Egress = htb.Egress(rate, link.Wire, rate, htb.EthernetFrame)
	n.links[port] = link
	n.Switches[port.Switch].Ports[port.Number] = controller.PortState{Egress: link.Egress}
}

func (n *network) addAgents(rng *rand.Rand) {
	for _, sw := range n.Graph.Switches {
		state := n.Switches[sw.ID]
		state.Holder = qos.TypicalHolder()
		state.Holder.Precision = time.Duration(1+rng.IntN(3000)) * us
		state.Holder.ClockError = time.Duration(rng.IntN(800)) * us
		n.Switches[sw.ID] = state
	}
}

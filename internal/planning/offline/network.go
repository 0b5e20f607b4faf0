// Package offline converts a topology file into a [controller.Network], so that sessions can
// be planned without switches. The network behaves like the one that Mininet would build from the file.
//
// The package takes its model of a port's queues from package htb, unless [WithFixedQueues] replaces it.
// It keeps no state, does no I/O and starts no goroutines.
package offline

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/format/topofile"
	"github.com/modacast/modacast/internal/ovs/htb"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Assumption tells the user what [Network] assumes beyond the contents of the file.
const Assumption = "each node has a host, on a link ten times as fast as its fastest, and links queue as Mininet's do"

// Addr returns the address of a node's host.
func Addr(node int) netip.Addr {
	n := node + 1
	return netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)})
}

// Node returns the index in the file of the node that has this datapath id.
func Node(id openflow.DatapathID) int { return int(id) - 1 }

// Network builds the network of a topology file. Node n becomes the switch with datapath id n+1. Its host is
// on port 1, and its links are on the following ports, in the file's order. share is the fraction of a link
// that sessions may reserve, for the links whose share the file does not state.
func Network(m *topofile.Map, share float64) controller.Network {
	g := topology.Graph{Settled: true}
	states := make(map[openflow.DatapathID]controller.SwitchState, len(m.Nodes))
	addPort := func(node int, rate topology.Rate, share float64, queues int) topology.PortID {
		ports := states[openflow.DatapathID(node+1)].Ports
		id := topology.PortID{Switch: openflow.DatapathID(node + 1), Number: openflow.PortNo(len(ports) + 1)}
		// The port is modelled as a shaper on an interface that is much faster than the shaped rate.
		egress := htb.Egress(rate, max(htb.VirtualWire, 10*rate), topology.Rate(float64(rate)*share), htb.EthernetFrame)
		egress.MaxQueues = min(egress.MaxQueues, cmp.Or(queues, egress.MaxQueues))
		ports[id.Number] = controller.PortState{Egress: egress}
		g.Ports = append(g.Ports, topology.Port{ID: id, Name: fmt.Sprint("port ", id.Number), Rate: rate, Edge: id.Number == 1})
		return id
	}

	fastest := make([]topology.Rate, len(m.Nodes))
	for _, link := range m.Cables {
		fastest[link.A] = max(fastest[link.A], link.Rate)
		fastest[link.B] = max(fastest[link.B], link.Rate)
	}
	for i, node := range m.Nodes {
		id := openflow.DatapathID(i + 1)
		g.Switches = append(g.Switches, topology.Switch{ID: id, Name: node.Name})
		states[id] = controller.SwitchState{
			Policer: qos.Policer{MaxMeter: openflow.AllMeters, Count: node.Meters}, Groups: node.Groups, Ports: map[openflow.PortNo]controller.PortState{},
		}
		g.Hosts = append(g.Hosts, topology.Host{Addr: Addr(i), Port: addPort(i, 10*cmp.Or(fastest[i], topology.Gbit), 1, 0), Delay: exactly(0)})
	}
	for _, link := range m.Cables {
		a := addPort(link.A, link.Rate, cmp.Or(link.Reservable, share), link.Queues)
		b := addPort(link.B, link.Rate, cmp.Or(link.Reservable, share), link.Queues)
		g.Links = append(g.Links, topology.Link{From: a, To: b, Delay: exactly(link.Delay)}, topology.Link{From: b, To: a, Delay: exactly(link.Delay)})
	}
	return controller.Network{Graph: topology.NewGraph(g), Switches: states}
}

// WithAgents returns a copy of a network in which every switch has a hold agent.
func WithAgents(network controller.Network) controller.Network {
	network.Switches = maps.Clone(network.Switches)
	for id, state := range network.Switches {
		state.Holder = qos.TypicalHolder()
		network.Switches[id] = state
	}
	return network
}

func exactly(delay time.Duration) topology.Delay {
	return topology.Delay{Measured: delay, Least: delay, Most: delay, Settled: true}
}

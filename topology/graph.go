// Package topology learns a network from its switches and finds shortest paths in it.
//
// [Discovery] turns switch messages and the time into a [Graph]. It does no I/O.
package topology

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/modacast/modacast/openflow"
)

// PortID names a port within the network.
type PortID struct {
	Switch openflow.DatapathID
	Number openflow.PortNo
}

func (p PortID) String() string { return fmt.Sprintf("%v:%d", p.Switch, p.Number) }

// Compare orders ports by switch, then by number.
func (p PortID) Compare(other PortID) int {
	return cmp.Or(cmp.Compare(p.Switch, other.Switch), cmp.Compare(p.Number, other.Number))
}

// Port is a switch port that is up.
type Port struct {
	ID   PortID
	Name string
	MAC  openflow.MAC
	// Speed is what the switch reports for the wire, or zero.
	Speed Rate
	// Rate is what the link carries: Speed, or less where the port is shaped.
	Rate Rate
	// Edge says that the port faces hosts and no switch.
	Edge bool
	// Queued says that its queues are set up, one for probes among them.
	Queued bool
}

// Switch is a connected switch.
type Switch struct {
	ID   openflow.DatapathID
	Name string
	// Mute says that it passes no probes to us, so that no link leads to it.
	Mute bool
}

// Delay is a link's one-way delay without queueing.
type Delay struct {
	Measured time.Duration
	// Least and Most enclose the true delay.
	Least, Most time.Duration
	// Settled says that there are enough samples to rely on.
	Settled bool
	// Capped says that there are not, but that Least and Most hold all the same.
	Capped bool
}

// Known reports whether Least and Most can be relied on.
func (d Delay) Known() bool { return d.Settled || d.Capped }

// Link is one direction of a cable between two switches.
type Link struct {
	From, To PortID
	Delay    Delay
}

// Host is a place where an address answered.
type Host struct {
	Addr netip.Addr
	// VLAN is zero where it answered untagged.
	VLAN uint16
	MAC  openflow.MAC
	Port PortID
	// Delay is half the round trip between the host and its switch.
	Delay Delay
}

// Graph is the network at one moment. Once made, it is not to be changed.
type Graph struct {
	Switches []Switch
	Ports    []Port
	Links    []Link
	Hosts    []Host
	// Settled says that no port or link is still being examined.
	Settled bool
}

// NewGraph sorts the lists in place, as the look-ups need, and returns the graph.
func NewGraph(g Graph) *Graph {
	slices.SortFunc(g.Switches, func(a, b Switch) int { return cmp.Compare(a.ID, b.ID) })
	slices.SortFunc(g.Ports, func(a, b Port) int { return a.ID.Compare(b.ID) })
	slices.SortFunc(g.Links, func(a, b Link) int { return a.From.Compare(b.From) })
	slices.SortFunc(g.Hosts, func(a, b Host) int {
		return cmp.Or(a.Addr.Compare(b.Addr), cmp.Compare(a.VLAN, b.VLAN), a.Port.Compare(b.Port))
	})
	return &g
}

// matching returns the run of a sorted list on which compare gives zero.
func matching[T, K any](list []T, key K, compare func(T, K) int) []T {
	start, _ := slices.BinarySearchFunc(list, key, compare)
	end := start
	for end < len(list) && compare(list[end], key) == 0 {
		end++
	}
	return list[start:end:end]
}

func first[T any](list []T) (value T, ok bool) {
	if len(list) == 0 {
		return value, false
	}
	return list[0], true
}

// Index returns a switch's place in Switches, or -1.
func (g *Graph) Index(id openflow.DatapathID) int {
	if index, found := slices.BinarySearchFunc(g.Switches, id, func(s Switch, id openflow.DatapathID) int { return cmp.Compare(s.ID, id) }); found {
		return index
	}
	return -1
}

// Name returns a switch's name, or its id if it has none.
func (g *Graph) Name(id openflow.DatapathID) string {
	if index := g.Index(id); index >= 0 && g.Switches[index].Name != "" {
		return g.Switches[index].Name
	}
	return id.String()
}

// Port finds a port.
func (g *Graph) Port(id PortID) (Port, bool) {
	return first(matching(g.Ports, id, func(p Port, id PortID) int { return p.ID.Compare(id) }))
}

// PortsOf lists a switch's ports.
func (g *Graph) PortsOf(id openflow.DatapathID) []Port {
	return matching(g.Ports, id, func(p Port, id openflow.DatapathID) int { return cmp.Compare(p.ID.Switch, id) })
}

// Link finds the link that leaves a port.
func (g *Graph) Link(from PortID) (Link, bool) {
	return first(matching(g.Links, from, func(l Link, id PortID) int { return l.From.Compare(id) }))
}

// LinksFrom lists the links that leave a switch.
func (g *Graph) LinksFrom(id openflow.DatapathID) []Link {
	return matching(g.Links, id, func(l Link, id openflow.DatapathID) int { return cmp.Compare(l.From.Switch, id) })
}

// Locate lists the places where an address answers on a VLAN, or for zero
// untagged. More than one is a conflict.
func (g *Graph) Locate(addr netip.Addr, vlan uint16) []Host {
	return matching(g.Hosts, addr, func(h Host, addr netip.Addr) int { return cmp.Or(h.Addr.Compare(addr), cmp.Compare(h.VLAN, vlan)) })
}

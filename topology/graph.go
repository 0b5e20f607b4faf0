package topology

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"sort"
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
	if p.Switch != other.Switch {
		return cmp.Compare(p.Switch, other.Switch)
	}
	return cmp.Compare(p.Number, other.Number)
}

// Port is a switch port that is up.
type Port struct {
	ID   PortID
	Name string
	MAC  openflow.MAC
	// Speed is the line rate that the switch reports, or zero if it reports none.
	Speed Rate
	// Rate is the usable rate. It equals Speed unless the port is shaped to less.
	Rate Rate
	// Edge says that the port faces hosts and no switch.
	Edge bool
	// Queued says that the port's queues are set up, including the queue for probes.
	Queued bool
	// Bridged says that the port's link to another switch has a bridge in it that modacast does not control.
	Bridged bool
	// Segment is the same for all ports that such bridges join to each other, and is the least of their ids.
	// It is zero for any other port. Only a segment of two ports makes a link.
	Segment PortID
	// Router says that a multicast router is behind the port.
	Router bool
	// Software says that the port's switch is Open vSwitch, whose queues are Linux's. It is set only for a queue back end.
	Software bool `json:"-"`
}

// Switch is a connected switch.
type Switch struct {
	ID   openflow.DatapathID
	Name string
	// Mute says that the switch lacks [ProbeFlows] and returns no probes, so the graph has no link to it.
	Mute bool
}

// Delay is a link's one-way delay without queueing.
type Delay struct {
	Measured time.Duration
	// Least and Most are the lower and upper bounds of the true delay.
	Least, Most time.Duration
	// Settled says that there are enough samples for a reliable estimate.
	Settled bool
	// Capped says that the estimate has not settled, but Least and Most are valid bounds.
	Capped bool
}

// Known reports whether Least and Most can be relied on.
func (d Delay) Known() bool { return d.Settled || d.Capped }

// Link is one direction of a connection between two switches.
type Link struct {
	From, To PortID
	Delay    Delay
}

// Host is a location at which an address answered a probe.
type Host struct {
	Addr netip.Addr
	// VLAN is zero if the host answered without a tag.
	VLAN uint16
	MAC  openflow.MAC
	Port PortID
	// Delay is half the round trip between the host and its switch.
	Delay Delay
}

// Graph is a snapshot of the network. It must not be modified once it is made.
type Graph struct {
	Switches []Switch
	Ports    []Port
	Links    []Link
	Hosts    []Host
	// Settled says that every port has been classified and every link's delay has settled.
	Settled bool
}

// NewGraph sorts g's lists in place and returns the graph. The look-up methods need sorted lists.
func NewGraph(g Graph) *Graph {
	slices.SortFunc(g.Switches, func(a, b Switch) int { return cmp.Compare(a.ID, b.ID) })
	slices.SortFunc(g.Ports, func(a, b Port) int { return a.ID.Compare(b.ID) })
	slices.SortFunc(g.Links, func(a, b Link) int { return a.From.Compare(b.From) })
	slices.SortFunc(g.Hosts, func(a, b Host) int { return compareHosts(&a, &b) })
	return &g
}

func compareHosts(a, b *Host) int {
	if order := a.Addr.Compare(b.Addr); order != 0 {
		return order
	}
	return cmp.Or(cmp.Compare(a.VLAN, b.VLAN), a.Port.Compare(b.Port))
}

// The look-ups below are binary searches. They use sort.Search, which the compiler inlines
// with its predicate, because slices.BinarySearchFunc copies each large element that it compares.

func (p PortID) less(other PortID) bool {
	return p.Switch < other.Switch || p.Switch == other.Switch && p.Number < other.Number
}

// Index returns a switch's index in Switches, or -1.
func (g *Graph) Index(id openflow.DatapathID) int {
	switches := g.Switches
	if len(switches) == 0 {
		return -1
	}
	// Datapath ids are often consecutive, and then no search is needed.
	if guess := uint64(id - switches[0].ID); guess < uint64(len(switches)) && switches[guess].ID == id {
		return int(guess)
	}
	index := sort.Search(len(switches), func(i int) bool { return switches[i].ID >= id })
	if index == len(switches) || switches[index].ID != id {
		return -1
	}
	return index
}

// Name returns a switch's name, or its datapath id if the switch has no name.
func (g *Graph) Name(id openflow.DatapathID) string {
	if index := g.Index(id); index >= 0 && g.Switches[index].Name != "" {
		return g.Switches[index].Name
	}
	return id.String()
}

// Port finds a port.
func (g *Graph) Port(id PortID) (Port, bool) {
	index := g.firstPortFrom(id)
	if index == len(g.Ports) || g.Ports[index].ID != id {
		return Port{}, false
	}
	return g.Ports[index], true
}

// PortsOf lists a switch's ports.
func (g *Graph) PortsOf(id openflow.DatapathID) []Port {
	start := g.firstPortFrom(PortID{Switch: id})
	end := start
	for end < len(g.Ports) && g.Ports[end].ID.Switch == id {
		end++
	}
	return g.Ports[start:end:end]
}

// firstPortFrom returns the index of the first port whose id is not less than id.
func (g *Graph) firstPortFrom(id PortID) int {
	ports := g.Ports
	return sort.Search(len(ports), func(i int) bool { return !ports[i].ID.less(id) })
}

// Link finds the link that leaves a port.
func (g *Graph) Link(from PortID) (Link, bool) {
	index := g.firstLinkFrom(from)
	if index == len(g.Links) || g.Links[index].From != from {
		return Link{}, false
	}
	return g.Links[index], true
}

// LinksFrom lists the links that leave a switch.
func (g *Graph) LinksFrom(id openflow.DatapathID) []Link {
	start := g.firstLinkFrom(PortID{Switch: id})
	end := start
	for end < len(g.Links) && g.Links[end].From.Switch == id {
		end++
	}
	return g.Links[start:end:end]
}

// firstLinkFrom returns the index of the first link whose source port is not less than from.
func (g *Graph) firstLinkFrom(from PortID) int {
	links := g.Links
	return sort.Search(len(links), func(i int) bool { return !links[i].From.less(from) })
}

// Locate lists the locations at which an address answers on a VLAN. VLAN zero means untagged. More than one
// location is an address conflict.
func (g *Graph) Locate(addr netip.Addr, vlan uint16) []Host {
	hosts := g.Hosts
	start := sort.Search(len(hosts), func(i int) bool {
		order := hosts[i].Addr.Compare(addr)
		return order > 0 || order == 0 && hosts[i].VLAN >= vlan
	})
	end := start
	for end < len(hosts) && hosts[end].Addr == addr && hosts[end].VLAN == vlan {
		end++
	}
	return hosts[start:end:end]
}

package fakenet

import (
	"fmt"
	"time"

	"github.com/modacast/modacast/internal/ovs/htb"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// port is an interface of a switch or of a host.
type port struct {
	node string
	sw   *bridge
	host *host
	id   topology.PortID

	// A spare port has neither peer nor link.
	peer     *port
	link     *link
	disabled bool
	outgoing delayLine
	stats    openflow.PortStats
	shaper   shaper
}

type link struct {
	rate  topology.Rate
	delay time.Duration
	cut   bool
}

// connect joins two ports with a link.
func connect(a, b *port, l *link) {
	a.peer = b
	a.link = l
	b.peer = a
	b.link = l
}

func (p *port) String() string { return fmt.Sprintf("%s-eth%d", p.node, p.id.Number) }
func (p *port) powered() bool  { return !p.disabled && (p.sw == nil || !p.sw.dead) }
func (p *port) up() bool       { return p.powered() && p.peer != nil && p.peer.powered() }
func (p *port) carries() bool  { return p.up() && !p.link.cut }

const (
	configDown = 1 << 0
	stateDown  = 1 << 0
	stateLive  = 1 << 2
	// vethFeatures are 10 Gbit/s at full duplex, over copper.
	vethFeatures = 1<<6 | 1<<11
	// otherRateFeatures are copper, at the rate that the port gives as its current speed.
	otherRateFeatures = 1<<10 | 1<<11
)

func portMAC(id topology.PortID) openflow.MAC {
	return openflow.MAC{0x06, byte(id.Switch >> 16), byte(id.Switch >> 8), byte(id.Switch), byte(id.Number >> 8), byte(id.Number)}
}

func (p *port) describe() openflow.Port {
	d := openflow.Port{
		Number: p.id.Number, MAC: portMAC(p.id), Name: p.String(), State: stateDown,
		Features: [4]uint32{vethFeatures}, CurrentKbps: uint32(htb.VirtualWire / topology.Kbit),
	}
	if p.sw.hardware != nil && p.link != nil && p.link.rate > 0 {
		d.Features = [4]uint32{otherRateFeatures}
		d.CurrentKbps = uint32(p.link.rate / topology.Kbit)
	}
	if p.disabled {
		d.Config = configDown
	}
	if p.up() {
		d.State = stateLive
	}
	return d
}

// transmit puts a frame on a port's link.
func (n *Network) transmit(from *port, frame packet) {
	if !from.up() {
		from.stats.TxDropped++
		return
	}
	from.stats.TxPackets++
	from.stats.TxBytes += uint64(len(frame.data))
	if from.link.cut {
		return
	}
	to := from.peer
	n.afterInOrder(&from.outgoing, from.link.delay, func() {
		if from.peer != to || !from.carries() {
			return
		}
		to.stats.RxPackets++
		to.stats.RxBytes += uint64(len(frame.data))
		if to.host != nil {
			to.host.receive(frame)
		} else if err := frame.enter(to); err != nil {
			n.violate("%v", err)
		} else {
			to.sw.forward(to.id.Number, frame, toTables)
		}
	})
}

// changePorts calls change, which modifies the given ports, and then notifies both ends of their links. A switch sends a
// port status message if its port's state has changed. A host that has regained its carrier reports its groups again.
func (n *Network) changePorts(change func(), ports ...*port) {
	type state struct{ up, disabled bool }
	var ends []*port
	before := map[*port]state{}
	for _, p := range ports {
		for _, end := range []*port{p, p.peer} {
			if _, listed := before[end]; end != nil && !listed {
				ends = append(ends, end)
				before[end] = state{end.up(), end.disabled}
			}
		}
	}
	change()
	for _, p := range ends {
		switch {
		case before[p] == state{p.up(), p.disabled}:
		case p.sw != nil:
			p.sw.sendAsync(&openflow.PortStatus{Reason: openflow.PortModified, Port: p.describe()})
		case p.up():
			p.host.rejoin()
		}
	}
}

// Package engine is the packet simulator's network: switches, meters, HTB queues, strict-priority
// queues and agents on a simulated clock. What the switches hold can change while packets travel.
//
// Wherever the link model leaves a choice, an [Adversary] makes it.
//
// A [Simulation] owns all of this state, and does no I/O. It takes its rule and queue types
// from packages openflow and qos. Events and the adversary run on the goroutine that drives
// the simulation, which is not safe for concurrent use.
package engine

import (
	"time"

	"github.com/modacast/modacast/internal/algo/minheap"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Link is the outgoing link of a port.
type Link struct {
	Egress qos.Egress
	// Wire is the speed at which frames are put on the link, once the queues let them go. A port
	// with fixed queues has no shaper, so this is the rate at which it serves them. Zero then means their service rate.
	Wire  topology.Rate
	Delay time.Duration
	// To is zero for a link to a host.
	To topology.PortID
}

// Packet is what a source sends, and the record of what became of it.
type Packet struct {
	// Session and Number are the caller's names for the session and the packet.
	Session, Number int
	Size            topology.Size
	// Probed lists the ports at which a queue probe is enqueued just ahead of the packet.
	Probed []topology.PortID

	// Metered says that the meter let the packet in. Version is the first switch's [State.Version] at that moment.
	Metered bool
	Version int
	// Crossings has an entry for each copy that crossed a link.
	Crossings []Crossing
}

// Crossing says when a copy of a packet reached the far end of the link out of a port.
type Crossing struct {
	Out     topology.PortID
	Arrival time.Duration
	// On a port with fixed queues, Queued is the time from entering the class until the last bit was sent, without
	// any lingering. Fill is the share of the class's buffer that was in use once the copy was in it.
	Queued time.Duration
	Fill   float64
}

// frame is one copy of a packet. A probe has no Packet.
type frame struct {
	*Packet
	stream *qos.Stream
	dst    openflow.MAC
	// stamp is the ingress time, read from the clock of the first switch's agent.
	stamp time.Duration
}

func (f frame) size() topology.Size {
	if f.Packet == nil {
		return topology.ProbeSize
	}
	return f.Size
}

// Simulation is a network and its clock. Simulated time must stay under eight minutes.
type Simulation struct {
	links     map[topology.PortID]Link
	allowance time.Duration
	// allowances has the switches whose allowance differs.
	allowances map[openflow.DatapathID]time.Duration
	adversary  Adversary

	now    time.Duration
	events minheap.Heap[int64, func()]
	// scheduled orders the events of one instant.
	scheduled int64

	pipelines map[pipelineKey]*pipeline
	ports     map[topology.PortID]scheduler
}

// New returns a network of empty switches, each of which handles a frame within the allowance.
func New(links map[topology.PortID]Link, allowance time.Duration, adversary Adversary) *Simulation {
	return &Simulation{
		links: links, allowance: allowance, allowances: map[openflow.DatapathID]time.Duration{}, adversary: adversary,
		pipelines: map[pipelineKey]*pipeline{}, ports: map[topology.PortID]scheduler{},
	}
}

// SetAllowance gives one switch an allowance of its own.
func (s *Simulation) SetAllowance(sw openflow.DatapathID, allowance time.Duration) {
	s.allowances[sw] = allowance
}

// Now returns the simulated time.
func (s *Simulation) Now() time.Duration { return s.now }

const orderBits = 24

// At schedules an event, which must not be in the past. The events of one instant keep their order.
func (s *Simulation) At(when time.Duration, event func()) {
	if when < s.now {
		panic("packetsim: an event is scheduled in the past")
	}
	s.scheduled++
	s.events.Push(int64(when)<<orderBits|s.scheduled&(1<<orderBits-1), event)
}

// Run returns when no event is left, and so no packet is under way.
func (s *Simulation) Run() {
	for s.events.Len() > 0 {
		key, event := s.events.Pop()
		s.now = time.Duration(key >> orderBits)
		event()
	}
}

// Send schedules a packet's arrival at its first switch. A session's packets must be sent in order.
func (s *Simulation) Send(packet *Packet, stream qos.Stream, in topology.PortID, when time.Duration) {
	s.arrive(in, frame{Packet: packet, stream: &stream, dst: stream.MAC()}, when)
}

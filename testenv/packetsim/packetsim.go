// Package packetsim runs sessions' compiled meters, groups, flows and queues,
// packet by packet, on a simulated clock. It is deterministic and needs no root.
//
// Meters behave as Open vSwitch's do and queues as Linux's HTB does. A port whose Egress has
// Classes serves them in strict priority instead, behind all the unbooked traffic that they allow for. Switches
// stall for as long as the link model allows, and every port is flooded. Agents
// that hold packets are as late, and their clocks as wrong, as they may be.
//
// The package keeps no state between runs and does no I/O. [Network.Run] compiles the plans
// with package qos, and simulates them on the caller's goroutine.
package packetsim

import (
	"slices"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv/packetsim/internal/engine"
	"github.com/modacast/modacast/topology"
)

// Lost is the arrival time of a packet that never arrived.
const Lost time.Duration = -1

// Link is the outgoing link of a port.
type Link struct {
	Egress qos.Egress
	// Wire is the speed at which frames are put on the link, once the queues release them. A port
	// with fixed queues has no shaper, so this is the rate at which it serves them. Zero then means their service rate.
	Wire  topology.Rate
	Delay time.Duration
	// To is zero for a link to a host.
	To topology.PortID
}

// Source is a session's plan, and the frames that reach its first switch.
type Source struct {
	Plan   qos.Plan
	Frames []Frame
}

// Frame is a packet. A source's frames must be in order of rising time.
type Frame struct {
	At   time.Duration
	Size topology.Size
}

// Network is what to simulate.
type Network struct {
	Links   map[topology.PortID]Link
	Sources []Source
	// Stall is how long a switch may stall. Each switch stalls about half of the time, at
	// moments that Seed determines.
	Stall time.Duration
	Seed  uint64
	// NoLending limits sessions to their guaranteed rates, which is all that the link
	// model relies on. Real HTB also lends them idle capacity.
	NoLending bool
}

// Trace gives, for each link of a source's tree, when each frame reached its far
// end, or Lost. Each link is keyed by its egress port.
type Trace map[topology.PortID][]time.Duration

// Run returns a trace for each source. Simulated time must stay under eight minutes.
func (n Network) Run() []Trace {
	links := make(map[topology.PortID]engine.Link, len(n.Links))
	for id, link := range n.Links {
		links[id] = engine.Link(link)
	}
	sim := engine.New(links, n.Stall, engine.Chance{Seed: n.Seed, NoLending: n.NoLending})
	packets := make([][]engine.Packet, len(n.Sources))
	for i, source := range n.Sources {
		for _, sw := range source.Plan.Switches() {
			sim.Install(sw, i, stateOf(&source.Plan, sw))
		}
		packets[i] = make([]engine.Packet, len(source.Frames))
		for number, frame := range source.Frames {
			packets[i][number] = engine.Packet{Session: i, Number: number, Size: frame.Size}
			sim.Send(&packets[i][number], source.Plan.Stream, source.Plan.Ingress, frame.At)
		}
	}
	sim.Run()
	var traces []Trace
	for i, source := range n.Sources {
		traces = append(traces, traceOf(&source.Plan, packets[i]))
	}
	return traces
}

// stateOf returns what a switch holds for a plan that is in force.
func stateOf(plan *qos.Plan, sw openflow.DatapathID) engine.State {
	state := engine.State{Rules: plan.Rules(sw, true), Queues: map[openflow.PortNo]qos.Queue{}}
	for _, branch := range plan.Branches {
		if branch.From.Switch == sw {
			state.Queues[branch.From.Number] = branch.Queue
		}
	}
	if duty, has := plan.Duty(sw); has {
		state.Duties = []qos.Duty{duty}
		state.Agent = plan.Hold.Agents[sw]
	}
	return state
}

func traceOf(plan *qos.Plan, packets []engine.Packet) Trace {
	trace := Trace{}
	for _, branch := range plan.Branches {
		trace[branch.From] = slices.Repeat([]time.Duration{Lost}, len(packets))
	}
	for number, packet := range packets {
		for _, crossing := range packet.Crossings {
			trace[crossing.Out][number] = crossing.Arrival
		}
	}
	return trace
}

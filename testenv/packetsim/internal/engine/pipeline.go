package engine

import (
	"cmp"
	"slices"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// State is all that a switch holds for one session. The zero value holds nothing.
type State struct {
	Rules  openflow.Rules
	Queues map[openflow.PortNo]qos.Queue
	Duties []qos.Duty
	Agent  qos.Holder
	// Version is copied to each packet that the meter lets in.
	Version int
}

type pipelineKey struct {
	sw      openflow.DatapathID
	session int
}

// pipeline forwards one session's frames through one switch.
type pipeline struct {
	*Simulation
	pipelineKey
	State
	meter meter
	agent agent
	// handledAt is when the latest frame from each port is handled.
	handledAt map[openflow.PortNo]time.Duration
}

func (s *Simulation) pipelineAt(sw openflow.DatapathID, session int) *pipeline {
	key := pipelineKey{sw, session}
	p := s.pipelines[key]
	if p == nil {
		p = &pipeline{Simulation: s, pipelineKey: key, handledAt: map[openflow.PortNo]time.Duration{}}
		p.agent.pipeline = p
		s.pipelines[key] = p
	}
	return p
}

// Install replaces what a switch holds for a session. A queue that stays keeps its frames and its
// token debt, and one that goes loses its frames. A meter whose setting changes starts full.
func (s *Simulation) Install(sw openflow.DatapathID, session int, state State) {
	p := s.pipelineAt(sw, session)
	for number := range p.Queues {
		if _, stays := state.Queues[number]; !stays {
			s.portAt(topology.PortID{Switch: sw, Number: number}).removeQueue(session)
		}
	}
	for number, queue := range state.Queues {
		s.portAt(topology.PortID{Switch: sw, Number: number}).setQueue(session, queue)
	}
	if meters := state.Rules.Meters; len(meters) > 0 && meters[0].Bands[0] != p.meter.band {
		p.meter = newMeter(meters[0].Bands[0])
	}
	p.State = state
	p.agent.setDuties(state.Duties)
}

// arrive schedules a switch to handle a frame at the end of any stall.
func (s *Simulation) arrive(in topology.PortID, f frame, when time.Duration) {
	p := s.pipelineAt(in.Switch, f.Session)
	when += s.adversary.Stall(Device{Switch: in.Switch}, f.Packet, when, cmp.Or(s.allowances[in.Switch], s.allowance))
	when = max(when, p.handledAt[in.Number])
	p.handledAt[in.Number] = when
	s.At(when, func() { p.forward(in.Number, f) })
}

func (p *pipeline) forward(in openflow.PortNo, f frame) {
	var best *openflow.Flow
	for i := range p.Rules.Flows {
		flow := &p.Rules.Flows[i]
		if matches(&flow.Match, in, f) && (best == nil || flow.Priority > best.Priority) {
			best = flow
		}
	}
	if best == nil {
		return
	}
	if best.Instructions.Meter != 0 {
		if !p.meter.pass(p.now, f.Size) {
			return
		}
		f.Metered = true
		f.Version = p.Version
	}
	p.apply(best.Instructions.Apply, f)
}

func matches(match *openflow.Match, in openflow.PortNo, f frame) bool {
	for i, mask := range match.EthDst.Mask {
		if f.dst[i]&mask != match.EthDst.Addr[i]&mask {
			return false
		}
	}
	return (match.InPort == 0 || match.InPort == in) && match.IPDst.Contains(f.stream.Group) && match.IPSrc.Contains(f.stream.Source)
}

func (p *pipeline) apply(actions []openflow.Action, f frame) {
	var queue qos.QueueID
	for _, action := range actions {
		switch action := action.(type) {
		case openflow.SetQueue:
			queue = qos.QueueID(action)
		case openflow.SetEthDst:
			f.dst = openflow.MAC(action)
		case openflow.Output:
			p.output(action.Port, queue, f)
		case openflow.ToGroup:
			at := slices.IndexFunc(p.Rules.Groups, func(g openflow.Group) bool { return g.ID == openflow.GroupID(action) })
			for _, bucket := range p.Rules.Groups[at].Buckets {
				p.apply(bucket.Actions, f)
			}
		}
	}
}

func (p *pipeline) output(number openflow.PortNo, queue qos.QueueID, f frame) {
	if number == p.Agent.Port {
		p.agent.take(f)
		return
	}
	p.portAt(topology.PortID{Switch: p.sw, Number: number}).enqueue(queue, f)
}

package qos

import (
	"slices"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// Branch is a link of a session's tree, with its queue.
type Branch struct {
	From topology.PortID
	// To is zero on a link to receivers.
	To    topology.PortID
	Queue Queue
	// After is when a held packet is released onto a link to receivers, from its stamp.
	After time.Duration
}

// Plan is all that the network must do for one tree of a session.
type Plan struct {
	Layout Layout
	// ID, from 1 to the layout's Sessions, decides the cookie, meter and groups.
	ID     uint32
	Stream Stream
	// Labelled says that frames have [LabelBit] flipped between switches. A labelled
	// and an unlabelled tree can stand side by side, and a frame keeps to one.
	Labelled bool
	Ingress  topology.PortID
	// Meter is the setting of the meter at the ingress.
	Meter    Traffic
	Branches []Branch
	// Hold is nil unless agents hold the packets.
	Hold *Holding
}

// MeterID returns the id of the plan's meter.
func (p *Plan) MeterID() openflow.MeterID { return p.Layout.FirstMeter + openflow.MeterID(p.ID) }

// Switches lists the switches of the tree.
func (p *Plan) Switches() []openflow.DatapathID {
	switches := []openflow.DatapathID{p.Ingress.Switch}
	for _, branch := range p.Branches {
		switches = append(switches, branch.From.Switch)
	}
	slices.Sort(switches)
	return slices.Compact(switches)
}

// Arrival returns the port by which the tree enters a switch, if it does.
func (p *Plan) Arrival(sw openflow.DatapathID) (topology.PortID, bool) {
	for i := range p.Branches {
		if to := p.Branches[i].To; to.Number != 0 && to.Switch == sw {
			return to, true
		}
	}
	return p.Ingress, p.Ingress.Switch == sw
}

// Match returns what the switch at a port of the tree takes for the tree's frames.
func (p *Plan) Match(arrival topology.PortID) openflow.Match {
	match := p.Stream.Match()
	match.InPort, match.EthDst = arrival.Number, openflow.ExactMAC(p.innerMAC())
	if arrival == p.Ingress {
		match.EthDst = openflow.ExactMAC(p.Stream.MAC())
	} else if p.Hold != nil {
		match.EthDst = p.stampedMAC()
	}
	return match
}

func (p *Plan) innerMAC() openflow.MAC {
	mac := p.Stream.MAC()
	if p.Labelled {
		mac[0] ^= LabelBit
	}
	return mac
}

// Rules returns the plan's rules for a switch of its tree. Unless open, they
// lack the one flow that lets the source in.
func (p *Plan) Rules(sw openflow.DatapathID, open bool) openflow.Rules {
	arrival, _ := p.Arrival(sw)
	group := p.group(sw)
	// The guard drops the stream's addresses from anywhere but the tree, since
	// the queues would take such packets though no meter has seen them.
	rules := openflow.Rules{Groups: []openflow.Group{group}, Flows: append(make([]openflow.Flow, 0, 2), p.Layout.Flow(rankGuard, p.Stream.Match()))}
	if p.Hold != nil {
		rules.Flows = append(rules.Flows, p.heldFlows(arrival, group.ID)...)
	} else {
		rules.Flows = append(rules.Flows, p.Layout.Flow(rankForward, p.Match(arrival), openflow.ToGroup(group.ID)))
	}
	for i := range rules.Flows {
		rules.Flows[i].Cookie = p.Layout.CookieOf(p.ID)
	}
	if arrival == p.Ingress {
		rules.Meters = []openflow.Meter{meterEntry(p.MeterID(), p.Meter)}
		if rules.Flows[1].Instructions.Meter = p.MeterID(); !open {
			rules.Flows = slices.Delete(rules.Flows, 1, 2)
		}
	}
	return rules
}

func (p *Plan) group(sw openflow.DatapathID) openflow.Group {
	group := openflow.Group{ID: p.Layout.FirstGroup + 2*openflow.GroupID(p.ID), Type: openflow.GroupAll}
	if p.Labelled {
		group.ID++
	}
	for i := range p.Branches {
		branch := &p.Branches[i]
		toHosts, first := branch.To.Number == 0, sw == p.Ingress.Switch
		if branch.From.Switch != sw || toHosts && p.Hold != nil {
			continue
		}
		actions := []openflow.Action{openflow.SetQueue(branch.Queue.ID), openflow.Output{Port: branch.From.Number}}
		switch {
		case !p.Labelled || p.Hold != nil:
		case first && !toHosts:
			actions = slices.Insert(actions, 0, openflow.Action(openflow.SetEthDst(p.innerMAC())))
		case !first && toHosts:
			actions = slices.Insert(actions, 0, openflow.Action(openflow.SetEthDst(p.Stream.MAC())))
		}
		group.Buckets = append(group.Buckets, openflow.Bucket{Actions: actions})
	}
	// One copy serves all of an agent's receivers. The first switch's agent has its own already.
	if duty, has := p.Duty(sw); has && !duty.Stamp {
		group.Buckets = append(group.Buckets, openflow.Bucket{Actions: []openflow.Action{openflow.Output{Port: p.Hold.Agents[sw].Port}}})
	}
	return group
}

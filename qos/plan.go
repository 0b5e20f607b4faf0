package qos

import (
	"cmp"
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
	// After is the time from a held packet's stamp to its release onto a link to receivers.
	After time.Duration
}

// Plan is all that the network must do for one tree of a session.
type Plan struct {
	Layout Layout
	// ID determines the cookie, the meter and the groups. It ranges from 1 to the layout's Sessions.
	ID uint32
	// MeterSlot, unless zero, takes the place of ID in the id of the meter.
	MeterSlot uint32
	Stream    Stream
	// Labelled means that frames have [LabelBit] flipped between switches. A labelled and an unlabelled tree
	// can be installed together, and each frame follows only one of them.
	Labelled bool
	Ingress  topology.PortID
	// Meter is the setting of the meter at the ingress.
	Meter    Traffic
	Branches []Branch
	// Hold is nil unless agents hold the packets.
	Hold *Holding
}

// MeterID returns the id of the plan's meter.
func (p *Plan) MeterID() openflow.MeterID {
	return p.Layout.FirstMeter + openflow.MeterID(cmp.Or(p.MeterSlot, p.ID))
}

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

// Match returns the match that selects the tree's frames as they arrive at a port of the tree.
func (p *Plan) Match(arrival topology.PortID) openflow.Match {
	match := p.Stream.Match()
	match.InPort = arrival.Number
	match.EthDst = openflow.ExactMAC(p.innerMAC())
	if arrival == p.Ingress {
		match.EthDst = openflow.ExactMAC(p.Stream.MAC())
	} else if p.Hold != nil {
		match.EthDst = p.stampedMAC()
	}
	return match
}

// innerMAC returns the destination address of unstamped frames between switches.
func (p *Plan) innerMAC() openflow.MAC {
	mac := p.Stream.MAC()
	if p.Labelled {
		mac[0] ^= LabelBit
	}
	return mac
}

// Rules returns the plan's rules for a switch of its tree. If open is false, Rules omits the flow that
// admits the source's packets.
func (p *Plan) Rules(sw openflow.DatapathID, open bool) openflow.Rules {
	arrival, _ := p.Arrival(sw)
	group := p.group(sw)
	// The guard flow drops packets that have the stream's addresses but do not arrive along the tree. The
	// stream's queues would accept such packets, although no meter has policed them.
	guard := p.Layout.Flow(rankGuard, p.Stream.Match())
	rules := openflow.Rules{Groups: []openflow.Group{group}, Flows: append(make([]openflow.Flow, 0, 2), guard)}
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
		rules.Flows[1].Instructions.Meter = p.MeterID()
		if !open {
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
		toHosts := branch.To.Number == 0
		first := sw == p.Ingress.Switch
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
	// One copy to the agent serves all receivers at this switch. The ingress switch's agent needs no copy,
	// because it keeps each frame that it stamps.
	if duty, has := p.Duty(sw); has && !duty.Stamp {
		group.Buckets = append(group.Buckets, openflow.Bucket{Actions: []openflow.Action{openflow.Output{Port: p.Hold.Agents[sw].Port}}})
	}
	return group
}

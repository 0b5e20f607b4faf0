package qos

import (
	"net/netip"
	"slices"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// Cookie marks modacast's flows, in the bits of CookieMask. The other bits hold
// the plan's id.
const (
	Cookie     uint64 = 0x6d6f6461 << 32
	CookieMask uint64 = 0xffffffff << 32
)

// MaxPlans is the highest id that a plan may have.
const MaxPlans = 0xffff

const (
	firstMeter openflow.MeterID = 0x8000
	firstGroup openflow.GroupID = 0x6d000000

	guardPriority   = 60000
	forwardPriority = 60001
	probePriority   = 60002
	trialPriority   = 60004
)

// OwnsMeter reports whether a meter is in modacast's range.
func OwnsMeter(id openflow.MeterID) bool { return id >= firstMeter && id <= firstMeter+MaxPlans }

// OwnsGroup reports whether a group is in modacast's range.
func OwnsGroup(id openflow.GroupID) bool { return id >= firstGroup && id <= firstGroup+MaxPlans }

// BaseRules returns what every switch has, with or without sessions.
func BaseRules() openflow.Rules {
	flows := topology.ProbeFlows(probePriority)
	for i := range flows {
		flows[i].Cookie = Cookie
	}
	return openflow.Rules{Flows: flows}
}

// Branch is a link of a session's tree, with its queue.
type Branch struct {
	From topology.PortID
	// To is zero on a link to receivers.
	To    topology.PortID
	Queue Queue
}

// Plan is all that the network must do for one session.
type Plan struct {
	// ID, from 1 to MaxPlans, decides the plan's cookie, meter and group.
	ID      uint32
	Stream  Stream
	Ingress topology.PortID
	// Meter is the setting of the meter at the ingress.
	Meter    Traffic
	Branches []Branch
}

// MeterID returns the id of the plan's meter.
func (p *Plan) MeterID() openflow.MeterID { return firstMeter + openflow.MeterID(p.ID) }

// Switches lists the switches of the tree.
func (p *Plan) Switches() []openflow.DatapathID {
	switches := []openflow.DatapathID{p.Ingress.Switch}
	for _, branch := range p.Branches {
		switches = append(switches, branch.From.Switch)
	}
	slices.Sort(switches)
	return slices.Compact(switches)
}

// Rules returns the plan's rules for a switch of its tree. Unless open, they
// lack the one flow that lets the source in.
func (p *Plan) Rules(sw openflow.DatapathID, open bool) openflow.Rules {
	group := openflow.Group{ID: firstGroup + openflow.GroupID(p.ID), Type: openflow.GroupAll}
	arrival := p.Ingress
	for _, branch := range p.Branches {
		if branch.From.Switch == sw {
			group.Buckets = append(group.Buckets, openflow.Bucket{Actions: []openflow.Action{
				openflow.SetQueue(branch.Queue.ID), openflow.Output{Port: branch.From.Number},
			}})
		}
		if branch.To.Number != 0 && branch.To.Switch == sw {
			arrival = branch.To
		}
	}

	// The guard drops the stream's addresses from anywhere but the tree, since
	// the queues would take such packets though no meter has seen them.
	guard := openflow.Flow{Priority: guardPriority, Cookie: Cookie | uint64(p.ID), Match: openflow.Match{
		EthType: openflow.EthTypeIPv4, IPSrc: netip.PrefixFrom(p.Stream.Source, 32), IPDst: netip.PrefixFrom(p.Stream.Group, 32),
	}}
	forward := guard
	forward.Priority = forwardPriority
	forward.Match.InPort, forward.Match.EthDst, forward.Match.Untagged = arrival.Number, openflow.ExactMAC(p.Stream.MAC()), true
	forward.Instructions.Apply = []openflow.Action{openflow.ToGroup(group.ID)}

	rules := openflow.Rules{Groups: []openflow.Group{group}, Flows: []openflow.Flow{guard}}
	if sw == p.Ingress.Switch {
		rules.Meters = []openflow.Meter{meterEntry(p.MeterID(), p.Meter)}
		forward.Instructions.Meter = p.MeterID()
	}
	if open || sw != p.Ingress.Switch {
		rules.Flows = append(rules.Flows, forward)
	}
	return rules
}

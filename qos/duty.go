package qos

import (
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// smallestFrame is an empty UDP packet, which virtual links do not pad.
const smallestFrame topology.Size = 42

// TypicalHolder is what an agent on an ordinary machine promises. It stands in for
// one in plans, where there is none.
func TypicalHolder() Holder {
	return Holder{Port: openflow.PortMax, Precision: DefaultAllowance, Buffer: 64 << 20, FramesPerSecond: 50_000}
}

// Holding is the part of a plan that agents carry out.
type Holding struct {
	// Agents are at the first switch, and at each that has receivers.
	Agents map[openflow.DatapathID]Holder
	// Traffic is the session's as it is stamped.
	Traffic Traffic
	// Target is when a packet is meant to reach its receivers, from its stamp.
	Target time.Duration
}

// Load is what duties take of an agent.
type Load struct {
	Buffer          topology.Size
	FramesPerSecond int
}

// Duty returns what the plan asks of a switch's agent, if anything.
func (p *Plan) Duty(sw openflow.DatapathID) (Duty, bool) {
	if p.Hold == nil {
		return Duty{}, false
	}
	duty := Duty{Stream: p.Stream, Labelled: p.Labelled, Stamp: sw == p.Ingress.Switch}
	var longest time.Duration
	for _, branch := range p.Branches {
		switch {
		case branch.From.Switch != sw:
		case branch.To.Number == 0:
			duty.Releases, longest = append(duty.Releases, Release{branch.From.Number, branch.Queue.ID, branch.After}), max(longest, branch.After)
		default:
			duty.Onward = duty.Stamp
		}
	}
	first, own := p.Hold.Agents[p.Ingress.Switch], p.Hold.Agents[sw]
	duty.Buffer = p.Hold.Traffic.Jittered(longest + first.ClockError + own.ClockError + own.Precision).Burst
	return duty, duty.Stamp || len(duty.Releases) > 0
}

// LoadOn returns what the plan takes of a switch's agent. A source declares no
// least frame, so it may send its whole rate in the smallest.
func (p *Plan) LoadOn(sw openflow.DatapathID) Load {
	duty, _ := p.Duty(sw)
	sends := len(duty.Releases)
	if duty.Onward {
		sends++
	}
	return Load{duty.Buffer, max(1, sends) * int(p.Meter.Rate.Over(time.Second)/smallestFrame+1)}
}

func (p *Plan) stampedMAC() openflow.MaskedMAC {
	stamped := openflow.MaskedMAC{Addr: openflow.MAC{StampByte}, Mask: openflow.MAC{0xff}}
	if p.Labelled {
		stamped.Addr[0] ^= LabelBit
	}
	return stamped
}

// heldFlows takes the place of the one flow that forwards an unheld tree. The first,
// if there are two, is the one that lets the source in.
func (p *Plan) heldFlows(arrival topology.PortID, group openflow.GroupID) []openflow.Flow {
	stamped := p.Layout.Flow(rankStamped, p.Match(arrival), openflow.ToGroup(group))
	if arrival != p.Ingress {
		return []openflow.Flow{stamped}
	}
	agent := p.Hold.Agents[arrival.Switch].Port
	entry := p.Layout.Flow(rankForward, p.Match(arrival), openflow.SetEthDst(p.innerMAC()), openflow.Output{Port: agent})
	stamped.Match.InPort, stamped.Match.EthDst = agent, p.stampedMAC()
	return []openflow.Flow{entry, stamped}
}

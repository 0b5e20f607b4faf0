package topology

import (
	"net/netip"
	"time"

	"github.com/modacast/modacast/openflow"
)

// ProbeQueue is the queue for discovery's probes. It must have the highest priority, or queueing behind a flood
// would be measured as link delay.
const ProbeQueue = 0xeff

// ProbeSource returns the range of locally administered MAC addresses that probes come from.
func ProbeSource() openflow.MaskedMAC {
	return openflow.MaskedMAC{Addr: ProbeMAC(0), Mask: openflow.MAC{0xff, 0xff, 0xff, 0xff}}
}

// ProbeMAC returns the source address of the probes that are sent through a queue.
func ProbeMAC(queue uint16) openflow.MAC {
	return openflow.MAC{0x0a, 'm', 'o', 'd', byte(queue >> 8), byte(queue)}
}

// IsProbe reports whether a frame is a probe or a reply to a probe.
func IsProbe(frame []byte) bool {
	return len(frame) >= 12 && (isProbeMAC(frame) || isProbeMAC(frame[6:]))
}

func isProbeMAC(mac []byte) bool {
	ours := ProbeMAC(0)
	return [4]byte(mac) == [4]byte(ours[:])
}

// GroupMAC returns the Ethernet address of a multicast group.
func GroupMAC(group netip.Addr) openflow.MAC {
	g := group.As16()
	if group.Is4() {
		return openflow.MAC{0x01, 0x00, 0x5e, g[13] & 0x7f, g[14], g[15]}
	}
	return openflow.MAC{0x33, 0x33, g[12], g[13], g[14], g[15]}
}

// ProbeFlows returns the flows that send probes and their replies to the controller, and drop all other frames
// from or to a probe address. The flows use priority and priority+1.
func ProbeFlows(priority uint16) []openflow.Flow {
	punt := openflow.Instructions{Apply: []openflow.Action{toController}}
	return []openflow.Flow{
		{Priority: priority + 1, Match: openflow.Match{EthSrc: ProbeSource(), EthType: etherTypeProbe}, Instructions: punt},
		{Priority: priority + 1, Match: openflow.Match{EthDst: ProbeSource(), EthType: openflow.EthTypeARP}, Instructions: punt},
		{Priority: priority + 1, Instructions: punt, Match: openflow.Match{
			EthDst: ProbeSource(), EthType: openflow.EthTypeIPv6,
			IPProto: protocolICMPv6, ICMPv6Type: neighbourAdvertisement,
		}},
		{Priority: priority, Match: openflow.Match{EthSrc: ProbeSource()}},
		{Priority: priority, Match: openflow.Match{EthDst: ProbeSource()}},
	}
}

var toController openflow.Action = openflow.Output{Port: openflow.PortController, MaxLength: openflow.WholePacket}

// Emit returns the packet-out that sends a frame out of a port, through [ProbeQueue].
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (d *Discovery) Emit(from PortID, frame []byte) Outgoing {
	return d.packetOut(from, ProbeQueue, frame)
}

// EmitAt is [Discovery.Emit] for a port that may have fixed queues, where the frame is charged to discovery's budget.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (d *Discovery) EmitAt(from PortID, frame []byte, now time.Time) Outgoing {
	return d.probeOut(from, frame, now.Sub(d.epoch))
}

// packetOut builds the message that sends a frame. It selects the queue only if the port's queues are set up.
func (d *Discovery) packetOut(from PortID, queue uint16, frame []byte) Outgoing {
	// The message and its actions share one allocation.
	out := &struct {
		message openflow.PacketOut
		actions [2]openflow.Action
	}{}
	actions := out.actions[:0]
	if port := d.port(from); port != nil && port.Queued && queue != 0 {
		actions = append(actions, openflow.SetQueue(queue))
	}
	if from.Number == openflow.PortController {
		actions = append(actions, toController)
	} else {
		actions = append(actions, openflow.Output{Port: from.Number})
	}
	out.message = openflow.PacketOut{InPort: openflow.PortController, Actions: actions, Data: frame}
	return Outgoing{from.Switch, &out.message}
}

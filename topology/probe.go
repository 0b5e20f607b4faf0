package topology

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"hash"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/modacast/modacast/openflow"
)

// ProbeQueue is the queue of discovery's probes. It must be served first, or a
// flood would count as link delay.
const ProbeQueue = 0xeff

// ProbeSource returns the locally administered addresses that probes come from.
func ProbeSource() openflow.MaskedMAC {
	return openflow.MaskedMAC{Addr: ProbeMAC(0), Mask: openflow.MAC{0xff, 0xff, 0xff, 0xff}}
}

// ProbeMAC returns the source address of the probes that are meant for a queue.
func ProbeMAC(queue uint16) openflow.MAC {
	return openflow.MAC{0x0a, 'm', 'o', 'd', byte(queue >> 8), byte(queue)}
}

// IsProbe reports whether a frame is a probe or the answer to one.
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

// ProbeFlows returns the flows that bring probes and their answers to the
// controller, and stop hosts from sending anything else as a probe. They use
// priority and the one above it.
func ProbeFlows(priority uint16) []openflow.Flow {
	punt := openflow.Instructions{Apply: []openflow.Action{toController}}
	return []openflow.Flow{
		{Priority: priority + 1, Match: openflow.Match{EthSrc: ProbeSource(), EthType: openflow.EthTypeLLDP}, Instructions: punt},
		{Priority: priority + 1, Match: openflow.Match{EthDst: ProbeSource(), EthType: openflow.EthTypeARP}, Instructions: punt},
		{Priority: priority + 1, Instructions: punt, Match: openflow.Match{
			EthDst: ProbeSource(), EthType: openflow.EthTypeIPv6,
			IPProto: uint8(layers.IPProtocolICMPv6), ICMPv6Type: layers.ICMPv6TypeNeighborAdvertisement,
		}},
		{Priority: priority, Match: openflow.Match{EthSrc: ProbeSource()}},
		{Priority: priority, Match: openflow.Match{EthDst: ProbeSource()}},
	}
}

var (
	toController  = openflow.Output{Port: openflow.PortController, MaxLength: openflow.WholePacket}
	nearestBridge = net.HardwareAddr{0x01, 0x80, 0xc2, 0, 0, 0x0e}
	// stampHeader is the organisation and subtype of our LLDP field.
	stampHeader = []byte{0x0a, 'm', 'o', 1}
)

const (
	stampLength     = 8 + 4 + 8
	signatureLength = 16
)

// stamp says where and when a probe was sent.
type stamp struct {
	from PortID
	sent time.Duration
}

func (s stamp) sign(key hash.Hash) []byte {
	data := binary.BigEndian.AppendUint64(make([]byte, 0, stampLength+sha256.Size), uint64(s.from.Switch))
	data = binary.BigEndian.AppendUint32(data, uint32(s.from.Number))
	data = binary.BigEndian.AppendUint64(data, uint64(s.sent))
	key.Reset()
	key.Write(data)
	return key.Sum(data)[:stampLength+signatureLength]
}

// blankProbe is the probe that a port sends, kept from one time to the next.
type blankProbe []byte

func (b *blankProbe) stamped(s stamp, key hash.Hash) []byte {
	if *b == nil {
		*b = lldpFrame(s, ProbeQueue, key, "dpid:"+s.from.Switch.String(), s.from.String())
	}
	// Only the two bytes that end every LLDP frame come after the stamp.
	frame := slices.Clone(*b)
	copy(frame[len(frame)-2-stampLength-signatureLength:], s.sign(key))
	return frame
}

// shortProbe leaves out the names, to take little of a session's rate.
func shortProbe(s stamp, queue uint16, key hash.Hash) []byte {
	return lldpFrame(s, queue, key, "-", "-")
}

func lldpFrame(s stamp, queue uint16, key hash.Hash, chassis, port string) []byte {
	value, source := slices.Concat(stampHeader, s.sign(key)), ProbeMAC(queue)
	return serialize(
		&layers.Ethernet{SrcMAC: source[:], DstMAC: nearestBridge, EthernetType: layers.EthernetTypeLinkLayerDiscovery},
		&layers.LinkLayerDiscovery{
			ChassisID: layers.LLDPChassisID{Subtype: layers.LLDPChassisIDSubTypeLocal, ID: []byte(chassis)},
			PortID:    layers.LLDPPortID{Subtype: layers.LLDPPortIDSubtypeLocal, ID: []byte(port)},
			TTL:       uint16(linkTimeout / time.Second),
			Values:    []layers.LinkLayerDiscoveryValue{{Type: layers.LLDPTLVOrgSpecific, Length: uint16(len(value)), Value: value}},
		})
}

// readStamp returns the stamp of a probe that was signed with key.
func readStamp(lldp *layers.LinkLayerDiscovery, key hash.Hash) (stamp, bool) {
	for _, field := range lldp.Values {
		if field.Type != layers.LLDPTLVOrgSpecific || len(field.Value) != len(stampHeader)+stampLength+signatureLength {
			continue
		}
		data := field.Value[len(stampHeader):]
		s := stamp{
			from: PortID{openflow.DatapathID(binary.BigEndian.Uint64(data)), openflow.PortNo(binary.BigEndian.Uint32(data[8:]))},
			sent: time.Duration(binary.BigEndian.Uint64(data[12:])),
		}
		return s, hmac.Equal(data, s.sign(key))
	}
	return stamp{}, false
}

func serialize(parts ...gopacket.SerializableLayer) []byte {
	buffer := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, parts...); err != nil {
		panic("topology: a probe of fixed form cannot be built: " + err.Error())
	}
	return buffer.Bytes()
}

// Emit returns the message that sends a frame out of a port, in the queue for probes.
func (d *Discovery) Emit(from PortID, frame []byte) Outgoing {
	return d.packetOut(from, ProbeQueue, frame)
}

// packetOut names a queue only on a port that is known to have it.
func (d *Discovery) packetOut(from PortID, queue uint16, frame []byte) Outgoing {
	actions := []openflow.Action{openflow.Output{Port: from.Number}}
	if from.Number == openflow.PortController {
		actions[0] = toController
	} else if port := d.port(from); port != nil && port.Queued {
		actions = []openflow.Action{openflow.SetQueue(queue), actions[0]}
	}
	return Outgoing{from.Switch, &openflow.PacketOut{InPort: openflow.PortController, Actions: actions, Data: frame}}
}

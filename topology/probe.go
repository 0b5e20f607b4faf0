package topology

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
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
		{Priority: priority, Match: openflow.Match{EthSrc: ProbeSource()}},
	}
}

var (
	toController  = openflow.Output{Port: openflow.PortController, MaxLength: openflow.WholePacket}
	nearestBridge = net.HardwareAddr{0x01, 0x80, 0xc2, 0, 0, 0x0e}
	broadcast     = openflow.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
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

func (s stamp) sign(key []byte) []byte {
	data := binary.BigEndian.AppendUint64(nil, uint64(s.from.Switch))
	data = binary.BigEndian.AppendUint32(data, uint32(s.from.Number))
	data = binary.BigEndian.AppendUint64(data, uint64(s.sent))
	mac := hmac.New(sha256.New, key)
	mac.Write(data)
	return mac.Sum(data)[:stampLength+signatureLength]
}

func lldpProbe(s stamp, key []byte) []byte {
	value := slices.Concat(stampHeader, s.sign(key))
	source := ProbeMAC(ProbeQueue)
	return serialize(
		&layers.Ethernet{SrcMAC: source[:], DstMAC: nearestBridge, EthernetType: layers.EthernetTypeLinkLayerDiscovery},
		&layers.LinkLayerDiscovery{
			ChassisID: layers.LLDPChassisID{Subtype: layers.LLDPChassisIDSubTypeLocal, ID: []byte("dpid:" + s.from.Switch.String())},
			PortID:    layers.LLDPPortID{Subtype: layers.LLDPPortIDSubtypeLocal, ID: []byte(s.from.String())},
			TTL:       uint16(linkTimeout / time.Second),
			Values:    []layers.LinkLayerDiscoveryValue{{Type: layers.LLDPTLVOrgSpecific, Length: uint16(len(value)), Value: value}},
		})
}

// readStamp returns the stamp of a probe that was signed with key.
func readStamp(lldp *layers.LinkLayerDiscovery, key []byte) (stamp, bool) {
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

// arpProbe asks who has target. Its sender address is 0.0.0.0, as in RFC 5227,
// so that it needs no address of ours and changes no host's cache. The answer
// comes back to a MAC address that ends in serial.
func arpProbe(target netip.Addr, to openflow.MAC, serial uint8) []byte {
	source, asker := ProbeMAC(ProbeQueue), ProbeMAC(uint16(serial))
	return serialize(
		&layers.Ethernet{SrcMAC: source[:], DstMAC: to[:], EthernetType: layers.EthernetTypeARP},
		&layers.ARP{
			AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: layers.ARPRequest,
			HwAddressSize: 6, ProtAddressSize: 4,
			SourceHwAddress: asker[:], SourceProtAddress: make([]byte, 4),
			DstHwAddress: make([]byte, 6), DstProtAddress: target.AsSlice(),
		})
}

type arpAnswer struct {
	addr   netip.Addr
	mac    openflow.MAC
	serial uint8
}

func readAnswer(arp *layers.ARP) (arpAnswer, bool) {
	source := ProbeSource().Addr
	if arp.Operation != layers.ARPReply || arp.HwAddressSize != 6 || arp.ProtAddressSize != 4 ||
		[5]byte(arp.DstHwAddress) != [5]byte(source[:]) {
		return arpAnswer{}, false
	}
	return arpAnswer{
		addr: netip.AddrFrom4([4]byte(arp.SourceProtAddress)), mac: openflow.MAC(arp.SourceHwAddress), serial: arp.DstHwAddress[5],
	}, true
}

func serialize(parts ...gopacket.SerializableLayer) []byte {
	buffer := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{}, parts...); err != nil {
		panic("topology: a probe of fixed form cannot be built: " + err.Error())
	}
	return buffer.Bytes()
}

// packetOut names a queue only on a port that is known to have it.
func (d *Discovery) packetOut(from PortID, queue uint16, frame []byte) Outgoing {
	actions := []openflow.Action{openflow.Output{Port: from.Number}}
	if from.Number == openflow.PortController {
		actions[0] = toController
	} else if port := d.port(from); port != nil && port.queued {
		actions = []openflow.Action{openflow.SetQueue(queue), actions[0]}
	}
	return Outgoing{from.Switch, &openflow.PacketOut{InPort: openflow.PortController, Actions: actions, Data: frame}}
}

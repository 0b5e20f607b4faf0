package fakenet

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/modacast/modacast/openflow"
)

const (
	ethernetHeader = 14
	ethTypeVLAN    = 0x8100
	maxVLAN        = 4094
	// tagged is set in the VLAN field of a frame that has a tag.
	tagged = 0x1000

	protoHopByHop = 0
	protoIGMP     = 2
	protoUDP      = 17
	protoICMPv6   = 58
)

// header has the fields that a flow can match.
type header struct {
	inPort          openflow.PortNo
	dst, src        openflow.MAC
	ethType, vlan   uint16
	proto, icmpType uint8
	ipSrc, ipDst    netip.Addr
	// marked is 1 from an action that sets the mark until the frame leaves the switch.
	marked uint8
}

// packet is a parsed frame in transit. Copies of a packet share its data, which is never modified.
type packet struct {
	header
	data []byte
	// body is the data after the last header that was parsed.
	body     []byte
	hopLimit uint8
	// lastIngress is the last switch port that the frame entered. It links to the earlier ports, and is used to detect
	// loops.
	lastIngress *ingress
}

// ingress records that a frame entered a switch port, and the frame's destination at that time.
type ingress struct {
	port     *port
	dst      openflow.MAC
	previous *ingress
}

// parse reads a frame that has at least an Ethernet header.
func parse(data []byte) packet {
	p := packet{data: data, body: data[ethernetHeader:]}
	p.dst = openflow.MAC(data)
	p.src = openflow.MAC(data[6:])
	p.ethType = binary.BigEndian.Uint16(data[12:])
	if p.ethType == ethTypeVLAN && len(p.body) >= 4 {
		p.vlan = tagged | binary.BigEndian.Uint16(p.body)&(tagged-1)
		p.ethType = binary.BigEndian.Uint16(p.body[2:])
		p.body = p.body[4:]
	}
	switch ip := p.body; {
	case p.ethType == openflow.EthTypeIPv4 && len(ip) >= 20:
		start := int(ip[0]&0xf) * 4
		end := int(binary.BigEndian.Uint16(ip[2:]))
		if start <= end && end <= len(ip) {
			p.hopLimit = ip[8]
			p.proto = ip[9]
			p.ipSrc = netip.AddrFrom4([4]byte(ip[12:]))
			p.ipDst = netip.AddrFrom4([4]byte(ip[16:]))
			p.body = ip[start:end]
		}
	case p.ethType == openflow.EthTypeIPv6 && len(ip) >= 40 && 40+int(binary.BigEndian.Uint16(ip[4:])) <= len(ip):
		p.proto = ip[6]
		p.hopLimit = ip[7]
		p.ipSrc = netip.AddrFrom16([16]byte(ip[8:]))
		p.ipDst = netip.AddrFrom16([16]byte(ip[24:]))
		p.body = ip[40 : 40+int(binary.BigEndian.Uint16(ip[4:]))]
		if p.proto == protoHopByHop && len(p.body) >= 8 {
			p.proto = p.body[0]
			p.body = p.body[min(8+8*int(p.body[1]), len(p.body)):]
		}
		if p.proto == protoICMPv6 && len(p.body) > 0 {
			p.icmpType = p.body[0]
		}
	}
	return p
}

func (p *packet) vlanID() uint16 { return p.vlan &^ tagged }

func (p *packet) setDst(dst openflow.MAC) {
	p.dst = dst
	p.data = slices.Concat(dst[:], p.data[len(dst):])
}

// enter records that the frame enters a switch port. It reports a loop if the frame has already entered that port
// with the same destination.
func (p *packet) enter(in *port) error {
	for v := p.lastIngress; v != nil; v = v.previous {
		if v.port == in && v.dst == p.dst {
			return fmt.Errorf("a frame from %v to %v loops through %v", p.src, p.dst, in)
		}
	}
	p.lastIngress = &ingress{in, p.dst, p.lastIngress}
	return nil
}

// build returns the frame that has these Ethernet fields and a body.
func (h header) build(body []byte) packet {
	frame := slices.Concat(h.dst[:], h.src[:])
	if h.vlan != 0 {
		frame = binary.BigEndian.AppendUint32(frame, ethTypeVLAN<<16|uint32(h.vlan&^tagged))
	}
	return parse(append(binary.BigEndian.AppendUint16(frame, h.ethType), body...))
}

// buildIP returns an IP frame that carries a message, and fills in the message's checksum. If the hop limit is 1,
// buildIP adds the router alert option, because only IGMP and MLD use that limit.
func (h header) buildIP(hopLimit uint8, message []byte) packet {
	var ip gopacket.SerializableLayer
	var extension []byte
	if h.ipDst.Is4() {
		v4 := &layers.IPv4{Version: 4, TTL: hopLimit, Protocol: layers.IPProtocol(h.proto), SrcIP: h.ipSrc.AsSlice(), DstIP: h.ipDst.AsSlice()}
		h.ethType = openflow.EthTypeIPv4
		ip = v4
		if hopLimit == 1 {
			v4.Options = []layers.IPv4Option{{OptionType: 0x94, OptionLength: 4, OptionData: []byte{0, 0}}}
		}
	} else {
		v6 := &layers.IPv6{Version: 6, HopLimit: hopLimit, NextHeader: layers.IPProtocol(h.proto), SrcIP: h.ipSrc.AsSlice(), DstIP: h.ipDst.AsSlice()}
		h.ethType = openflow.EthTypeIPv6
		ip = v6
		if hopLimit == 1 {
			v6.NextHeader = protoHopByHop
			extension = []byte{h.proto, 0, 5, 2, 0, 0, 1, 0}
		}
	}
	field := message[2:]
	if h.proto == protoUDP {
		field = message[6:]
	}
	binary.BigEndian.PutUint16(field, h.checksum(message))
	buffer := gopacket.NewSerializeBuffer()
	options := gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
	if err := gopacket.SerializeLayers(buffer, options, ip, gopacket.Payload(extension), gopacket.Payload(message)); err != nil {
		panic(fmt.Sprintf("fakenet: no packet can go from %v to %v: %v", h.ipSrc, h.ipDst, err))
	}
	return h.build(buffer.Bytes())
}

// checksum returns the Internet checksum of a message. It includes the IP pseudo-header, except for IGMP. The result
// is zero if the message already contains the correct checksum.
func (h header) checksum(message []byte) uint16 {
	sum := 0
	if h.proto != protoIGMP {
		sum = int(h.proto) + len(message)
		message = slices.Concat(h.ipSrc.AsSlice(), h.ipDst.AsSlice(), message)
	}
	for word := range slices.Chunk(message, 2) {
		sum += int(word[0]) << 8
		if len(word) == 2 {
			sum += int(word[1])
		}
	}
	return uint16(0xffff-sum%0xffff) % 0xffff
}

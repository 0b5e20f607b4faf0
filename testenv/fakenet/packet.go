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
}

// packet is a frame on its way. Copies share its data, which is never changed.
type packet struct {
	header
	data []byte
	// body follows the last header that was read.
	body     []byte
	hopLimit uint8
	trail    *visit
}

// visit is a switch port that a frame has come in by.
type visit struct {
	port     *port
	dst      openflow.MAC
	previous *visit
}

// parse reads a frame that has at least an Ethernet header.
func parse(data []byte) packet {
	p := packet{data: data, body: data[ethernetHeader:]}
	p.dst, p.src, p.ethType = openflow.MAC(data), openflow.MAC(data[6:]), binary.BigEndian.Uint16(data[12:])
	if p.ethType == ethTypeVLAN && len(p.body) >= 4 {
		p.vlan, p.ethType, p.body = tagged|binary.BigEndian.Uint16(p.body)&(tagged-1), binary.BigEndian.Uint16(p.body[2:]), p.body[4:]
	}
	switch ip := p.body; {
	case p.ethType == openflow.EthTypeIPv4 && len(ip) >= 20:
		if start, end := int(ip[0]&0xf)*4, int(binary.BigEndian.Uint16(ip[2:])); start <= end && end <= len(ip) {
			p.hopLimit, p.proto, p.body = ip[8], ip[9], ip[start:end]
			p.ipSrc, p.ipDst = netip.AddrFrom4([4]byte(ip[12:])), netip.AddrFrom4([4]byte(ip[16:]))
		}
	case p.ethType == openflow.EthTypeIPv6 && len(ip) >= 40 && 40+int(binary.BigEndian.Uint16(ip[4:])) <= len(ip):
		p.hopLimit, p.proto, p.body = ip[7], ip[6], ip[40:40+int(binary.BigEndian.Uint16(ip[4:]))]
		p.ipSrc, p.ipDst = netip.AddrFrom16([16]byte(ip[8:])), netip.AddrFrom16([16]byte(ip[24:]))
		if p.proto == protoHopByHop && len(p.body) >= 8 {
			p.proto, p.body = p.body[0], p.body[min(8+8*int(p.body[1]), len(p.body)):]
		}
		if p.proto == protoICMPv6 && len(p.body) > 0 {
			p.icmpType = p.body[0]
		}
	}
	return p
}

func (p *packet) vlanID() uint16 { return p.vlan &^ tagged }

func (p *packet) setDst(dst openflow.MAC) {
	p.dst, p.data = dst, slices.Concat(dst[:], p.data[len(dst):])
}

// enter notes that the frame comes in by a port, and fails if it has done so before in the same form.
func (p *packet) enter(in *port) error {
	for v := p.trail; v != nil; v = v.previous {
		if v.port == in && v.dst == p.dst {
			return fmt.Errorf("a frame from %v to %v loops through %v", p.src, p.dst, in)
		}
	}
	p.trail = &visit{in, p.dst, p.trail}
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

// buildIP returns an IP frame, and fills in the checksum of the message in it.
// Only group management has a hop limit of one, so that adds a router alert.
func (h header) buildIP(hopLimit uint8, message []byte) packet {
	var ip gopacket.SerializableLayer
	var extension []byte
	if h.ipDst.Is4() {
		v4 := &layers.IPv4{Version: 4, TTL: hopLimit, Protocol: layers.IPProtocol(h.proto), SrcIP: h.ipSrc.AsSlice(), DstIP: h.ipDst.AsSlice()}
		if h.ethType, ip = openflow.EthTypeIPv4, v4; hopLimit == 1 {
			v4.Options = []layers.IPv4Option{{OptionType: 0x94, OptionLength: 4, OptionData: []byte{0, 0}}}
		}
	} else {
		v6 := &layers.IPv6{Version: 6, HopLimit: hopLimit, NextHeader: layers.IPProtocol(h.proto), SrcIP: h.ipSrc.AsSlice(), DstIP: h.ipDst.AsSlice()}
		if h.ethType, ip = openflow.EthTypeIPv6, v6; hopLimit == 1 {
			v6.NextHeader, extension = protoHopByHop, []byte{h.proto, 0, 5, 2, 0, 0, 1, 0}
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

// checksum is zero for a message that has the right one in it.
func (h header) checksum(message []byte) uint16 {
	sum := 0
	if h.proto != protoIGMP {
		sum, message = int(h.proto)+len(message), slices.Concat(h.ipSrc.AsSlice(), h.ipDst.AsSlice(), message)
	}
	for word := range slices.Chunk(message, 2) {
		if sum += int(word[0]) << 8; len(word) == 2 {
			sum += int(word[1])
		}
	}
	return uint16(0xffff-sum%0xffff) % 0xffff
}

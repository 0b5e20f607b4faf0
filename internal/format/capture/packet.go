package capture

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
)

// linkType says which header a captured packet starts with.
type linkType uint16

const (
	linkNull     linkType = 0
	linkEthernet linkType = 1
	linkRaw      linkType = 101
	linkLoop     linkType = 108
	linkCooked   linkType = 113
	linkIPv4     linkType = 228
	linkIPv6     linkType = 229
	linkCooked2  linkType = 276
	// Some systems write their own numbers for raw IP.
	linkRawOld     linkType = 12
	linkRawOpenBSD linkType = 14
)

const (
	typeIPv4     = 0x0800
	typeIPv6     = 0x86dd
	typeVLAN     = 0x8100
	typeProvider = 0x88a8

	protocolHopByHop = 0
	protocolIGMP     = 2
	protocolICMPv6   = 58

	// The sizes of headers, in bytes.
	ethernetHeader = 14
	tagSize        = 4
	checksumSize   = 4
	nullHeader     = 4
	cookedHeader   = 16
	cooked2Header  = 20
	ipv4Header     = 20
	ipv6Header     = 40
	fragmentHeader = 8

	// minFrame is the size to which a network card pads a frame.
	minFrame = 60
	// usualMTU is the largest IP packet in a standard Ethernet frame.
	usualMTU = 1500
	// cookedOutgoing marks a packet that the capturing machine sent.
	cookedOutgoing = 4
)

var (
	errNotStream = errors.New("not part of a multicast stream")
	errSnapped   = errors.New("captured too short to show their addresses; raise the snap length to 96 bytes or more")
)

// unknownLink is the error for a header that the package cannot read.
type unknownLink linkType

func (u unknownLink) Error() string {
	return fmt.Sprintf("of link type %d; only Ethernet, Linux cooked, raw IP and loopback captures can be read", uint16(u))
}

// vantage is a place at which packets were captured. One capture can see the same packet at several.
type vantage struct {
	// port is the capture's interface, and device is Linux's index of the interface behind "any".
	port, device uint32
	outgoing     bool
}

// packet is a multicast IP packet.
type packet struct {
	stream  Stream
	vantage vantage
	// ip is what was captured from the IP header on, and length is the size of that part on the wire.
	ip     []byte
	length int
	// framing is the size of the Ethernet header with its tags.
	framing int
}

// decode fills p from a record. It returns errNotStream for a packet of no interest.
func (p *packet) decode(r *record) error {
	*p = packet{vantage: vantage{port: r.port}, framing: ethernetHeader}
	header, err := p.decodeLink(r)
	if err == nil {
		p.ip = r.data[header:]
		p.length = r.length - header
		err = p.decodeIP()
	}
	if len(r.data) == r.length && errors.Is(err, errSnapped) {
		// The packet was malformed on the wire already.
		return errNotStream
	}
	return err
}

// decodeLink reads the link's header and any VLAN tags, and returns their size.
func (p *packet) decodeLink(r *record) (header int, err error) {
	// typeAt is the offset of the Ethernet type, or negative if only the IP version tells the protocol.
	typeAt := -1
	switch r.link {
	case linkEthernet:
		header = ethernetHeader
		typeAt = ethernetHeader - 2
	case linkCooked:
		header = cookedHeader
		typeAt = cookedHeader - 2
	case linkCooked2:
		header = cooked2Header
		typeAt = 0
	case linkNull, linkLoop:
		header = nullHeader
	case linkRaw, linkRawOld, linkRawOpenBSD, linkIPv4, linkIPv6:
	default:
		return 0, unknownLink(r.link)
	}
	if len(r.data) < header {
		return 0, errSnapped
	}
	if r.link == linkCooked {
		p.vantage.outgoing = r.data[1] == cookedOutgoing
	}
	if r.link == linkCooked2 {
		p.vantage.device = binary.BigEndian.Uint32(r.data[4:])
		p.vantage.outgoing = r.data[10] == cookedOutgoing
	}
	if typeAt < 0 {
		return header, nil
	}
	return p.decodeTags(r.data, typeAt, header)
}

// decodeTags follows the Ethernet type through any VLAN tags. The outermost tag gives the stream's VLAN.
func (p *packet) decodeTags(data []byte, typeAt, header int) (int, error) {
	for {
		switch binary.BigEndian.Uint16(data[typeAt:]) {
		case typeIPv4, typeIPv6:
			return header, nil
		case typeVLAN, typeProvider:
		default:
			return 0, errNotStream
		}
		if len(data) < header+tagSize {
			return 0, errSnapped
		}
		if p.framing == ethernetHeader {
			p.stream.VLAN = binary.BigEndian.Uint16(data[header:]) & 0xfff
		}
		typeAt = header + 2
		header += tagSize
		p.framing += tagSize
	}
}

// decodeIP reads the addresses. It needs no UDP header, so every fragment of a datagram counts.
func (p *packet) decodeIP() error {
	if len(p.ip) < ipv4Header || p.ip[0]>>4 == 6 && len(p.ip) < ipv6Header {
		return errSnapped
	}
	var stated int
	var protocol byte
	switch p.ip[0] >> 4 {
	case 4:
		p.stream.Source = netip.AddrFrom4([4]byte(p.ip[12:]))
		p.stream.Group = netip.AddrFrom4([4]byte(p.ip[16:]))
		stated = int(binary.BigEndian.Uint16(p.ip[2:]))
		protocol = p.ip[9]
	case 6:
		p.stream.Source = netip.AddrFrom16([16]byte(p.ip[8:]))
		p.stream.Group = netip.AddrFrom16([16]byte(p.ip[24:]))
		stated = ipv6Header + int(binary.BigEndian.Uint16(p.ip[4:]))
		protocol = p.ip[6]
		if protocol == protocolHopByHop && len(p.ip) > ipv6Header {
			protocol = p.ip[ipv6Header]
		}
	default:
		return errNotStream
	}
	if !p.stream.Group.IsMulticast() || protocol == protocolIGMP || protocol == protocolICMPv6 {
		return errNotStream
	}
	if p.length == stated+checksumSize {
		// The capture kept the Ethernet checksum, which a meter does not count.
		p.length = stated
	}
	return nil
}

// frames calls add with the size of each Ethernet frame that carries the packet. A packet above the usual MTU
// counts as its fragments. They are a little larger than one jumbo frame, so the result holds for both.
func (p *packet) frames(add func(bytes int)) {
	if p.length <= usualMTU {
		add(max(p.framing+p.length, minFrame))
		return
	}
	header := ipv4Header
	payload := p.length - ipv4Header
	if p.stream.Group.Is6() {
		header = ipv6Header + fragmentHeader
		payload = p.length - ipv6Header
	}
	// Fragments are cut at multiples of 8 bytes.
	room := (usualMTU - header) &^ 7
	for ; payload > 0; payload -= room {
		add(max(p.framing+header+min(payload, room), minFrame))
	}
}

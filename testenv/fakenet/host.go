package fakenet

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

const (
	neighbourSolicitation  = 135
	neighbourAdvertisement = 136
	// onLink is the hop limit that proves that no router passed a packet on.
	onLink = 255
)

// Addresses are a host's. The Nth host has 10.0.0.N, fd00::N and fe80::N, counting on as numbers.
type Addresses struct {
	MAC                   openflow.MAC
	IPv4, IPv6, LinkLocal netip.Addr
}

type host struct {
	Addresses
	net  *Network
	port *port
	// vlans is nil for a host that is on every VLAN.
	vlans []uint16

	filters  []*filter
	sent     map[qos.Stream]int
	received map[qos.Stream][]Packet
}

func newHost(n *Network, name string, number int) *host {
	a, b, c := byte(number>>16), byte(number>>8), byte(number)
	h := &host{net: n, sent: map[qos.Stream]int{}, received: map[qos.Stream][]Packet{}, Addresses: Addresses{
		MAC: openflow.MAC{0x02, 3: a, b, c}, IPv4: netip.AddrFrom4([4]byte{10, a, b, c}),
		IPv6: netip.AddrFrom16([16]byte{0xfd, 13: a, b, c}), LinkLocal: netip.AddrFrom16([16]byte{0xfe, 0x80, 13: a, b, c}),
	}}
	h.port = &port{node: name, host: h}
	return h
}

// Addresses returns a host's addresses.
func (n *Network) Addresses(host string) Addresses { return n.host(host).Addresses }

// Addr returns a host's IPv4 address.
func (n *Network) Addr(host string) netip.Addr { return n.host(host).IPv4 }

// Addr6 returns a host's global IPv6 address.
func (n *Network) Addr6(host string) netip.Addr { return n.host(host).IPv6 }

// SetVLANs has a host hear only these VLANs, where zero is untagged frames. With
// none it has its addresses on every VLAN, as does a host that the spec puts on none.
func (n *Network) SetVLANs(host string, vlans ...uint16) {
	defer n.lock()()
	n.host(host).vlans = slices.Clone(vlans)
}

// Inject has a host send any Ethernet frame.
func (n *Network) Inject(host string, frame []byte) {
	defer n.lock()()
	if len(frame) < ethernetHeader {
		panic("fakenet: a frame needs an Ethernet header")
	}
	n.host(host).transmit(parse(slices.Clone(frame)))
}

func (h *host) transmit(frame packet) { h.net.transmit(h.port, frame) }

func (h *host) receive(frame packet) {
	switch {
	case frame.dst[0]&1 == 0 && frame.dst != h.MAC, len(h.vlans) > 0 && !slices.Contains(h.vlans, frame.vlanID()):
	case frame.ethType == openflow.EthTypeARP:
		h.answerARP(frame)
	case frame.proto == protoUDP:
		h.record(frame)
	case frame.proto != protoIGMP && frame.proto != protoICMPv6, frame.checksum(frame.body) != 0:
	case frame.icmpType == neighbourSolicitation:
		h.answerSolicitation(frame)
	default:
		h.answerQuery(frame)
	}
}

func (h *host) answerARP(request packet) {
	const ethernetAndIPv4 = "\x00\x01\x08\x00\x06\x04"
	body, own := request.body, h.IPv4.As4()
	if len(body) < 28 || string(body[:8]) != ethernetAndIPv4+"\x00\x01" || [4]byte(body[24:]) != own {
		return
	}
	asker := body[8:18]
	reply := header{dst: openflow.MAC(asker), src: h.MAC, vlan: request.vlan, ethType: openflow.EthTypeARP}
	h.transmit(reply.build(slices.Concat([]byte(ethernetAndIPv4+"\x00\x02"), h.MAC[:], own[:], asker)))
}

// solicitedNode returns the group of both of the host's IPv6 addresses.
func (h *host) solicitedNode() netip.Addr {
	return netip.AddrFrom16([16]byte{0xff, 2, 11: 1, 0xff, h.MAC[3], h.MAC[4], h.MAC[5]})
}

// answerSolicitation follows RFC 4861, 7.1.1 and 7.2.4.
func (h *host) answerSolicitation(request packet) {
	const sourceOption, targetOption, solicited, override = 1, 2, 0x40, 0x20
	if len(request.body) < 24 || request.hopLimit != onLink || request.body[1] != 0 {
		return
	}
	target, allNodes := netip.AddrFrom16([16]byte(request.body[8:])), netip.IPv6LinkLocalAllNodes()
	if target != h.IPv6 && target != h.LinkLocal || !slices.Contains([]netip.Addr{h.IPv6, h.LinkLocal, h.solicitedNode(), allNodes}, request.ipDst) {
		return
	}
	reply := header{dst: request.src, src: h.MAC, vlan: request.vlan, proto: protoICMPv6, ipSrc: target, ipDst: request.ipSrc}
	named := false
	for options := request.body[24:]; len(options) > 0; options = options[8*int(options[1]):] {
		if len(options) < 8 || options[1] == 0 || len(options) < 8*int(options[1]) {
			return
		}
		if options[0] == sourceOption {
			reply.dst, named = openflow.MAC(options[2:]), true
		}
	}
	flags := uint32(solicited | override)
	if request.ipSrc.IsUnspecified() {
		if named || request.ipDst != h.solicitedNode() {
			return
		}
		reply.dst, reply.ipDst, flags = topology.GroupMAC(allNodes), allNodes, override
	}
	message := binary.BigEndian.AppendUint32([]byte{neighbourAdvertisement, 0, 0, 0}, flags<<24)
	h.transmit(reply.buildIP(onLink, slices.Concat(message, target.AsSlice(), []byte{targetOption, 1}, h.MAC[:])))
}

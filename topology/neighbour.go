package topology

import (
	"net/netip"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/modacast/modacast/openflow"
)

var (
	broadcast = openflow.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	// asker is where neighbour solicitations come from. One from no address would
	// pass for another host's claim to the target.
	asker = netip.MustParseAddr("fe80::86d:6fff:fe64:0")
)

// question asks who has an address, by ARP or by neighbour discovery. The answer
// comes back to a MAC address that ends in serial.
type question struct {
	hostKey
	// to is zero if the host is not known yet.
	to     openflow.MAC
	queue  uint16
	serial uint8
}

func (q question) frame() []byte {
	source, replyTo := ProbeMAC(q.queue), ProbeMAC(uint16(q.serial))
	to, kind := q.to, layers.EthernetTypeARP
	var body []gopacket.SerializableLayer
	if q.addr.Is4() {
		if to == (openflow.MAC{}) {
			to = broadcast
		}
		// A sender address of 0.0.0.0, as in RFC 5227, changes no host's cache.
		body = append(body, &layers.ARP{
			AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: layers.ARPRequest,
			HwAddressSize: 6, ProtAddressSize: 4, SourceHwAddress: replyTo[:], SourceProtAddress: make([]byte, 4),
			DstHwAddress: make([]byte, 6), DstProtAddress: q.addr.AsSlice(),
		})
	} else {
		destination := q.addr
		if kind = layers.EthernetTypeIPv6; to == (openflow.MAC{}) {
			a := q.addr.As16()
			destination = netip.AddrFrom16([16]byte{0xff, 2, 11: 1, 0xff, a[13], a[14], a[15]})
			to = GroupMAC(destination)
		}
		ip := &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolICMPv6, HopLimit: 255, SrcIP: asker.AsSlice(), DstIP: destination.AsSlice()}
		icmp := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(layers.ICMPv6TypeNeighborSolicitation, 0)}
		_ = icmp.SetNetworkLayerForChecksum(ip)
		body = append(body, ip, icmp, &layers.ICMPv6NeighborSolicitation{
			TargetAddress: q.addr.AsSlice(), Options: layers.ICMPv6Options{{Type: layers.ICMPv6OptSourceAddress, Data: replyTo[:]}},
		})
	}
	ethernet := &layers.Ethernet{SrcMAC: source[:], DstMAC: to[:], EthernetType: kind}
	headers := []gopacket.SerializableLayer{ethernet}
	if q.vlan != 0 {
		ethernet.EthernetType, headers = layers.EthernetTypeDot1Q, append(headers, &layers.Dot1Q{VLANIdentifier: q.vlan, Type: kind})
	}
	return serialize(append(headers, body...)...)
}

type answer struct {
	hostKey
	mac    openflow.MAC
	serial uint8
}

func readAnswer(packet gopacket.Packet) (a answer, ours bool) {
	ethernet, ok := packet.LinkLayer().(*layers.Ethernet)
	if !ok || !isProbeMAC(ethernet.DstMAC) {
		return a, false
	}
	a.mac, a.serial = openflow.MAC(ethernet.SrcMAC), ethernet.DstMAC[5]
	if tag, ok := packet.Layer(layers.LayerTypeDot1Q).(*layers.Dot1Q); ok {
		a.vlan = tag.VLANIdentifier
	}
	if arp, ok := packet.Layer(layers.LayerTypeARP).(*layers.ARP); ok && arp.Operation == layers.ARPReply {
		a.addr, ours = netip.AddrFromSlice(arp.SourceProtAddress)
	} else if advert, ok := packet.Layer(layers.LayerTypeICMPv6NeighborAdvertisement).(*layers.ICMPv6NeighborAdvertisement); ok {
		a.addr, ours = netip.AddrFromSlice(advert.TargetAddress)
	}
	return a, ours
}

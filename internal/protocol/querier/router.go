package querier

import (
	"cmp"
	"encoding/binary"
	"errors"
	"net/netip"
	"time"

	"github.com/modacast/modacast/openflow"
)

const (
	protoPIM = 103
	// pimHello is the first byte of a hello of PIM version 2 (RFC 7761, section 4.9).
	pimHello = 0x20
	// These are the advertisements of Multicast Router Discovery (RFC 4286).
	igmpAdvertisement = 0x30
	mldAdvertisement  = 151

	// These are the protocols' defaults, for a message that gives no time.
	defaultQueryInterval = 125 * time.Second
	defaultHelloHold     = 105 * time.Second
	defaultAdvertisement = 20 * time.Second
	// longestHold limits how long one message keeps a router present.
	longestHold = time.Hour
)

var (
	allPIMRouters4 = netip.MustParsePrefix("224.0.0.13/32")
	allPIMRouters6 = netip.MustParsePrefix("ff02::d/128")
	allSnoopers4   = netip.MustParseAddr("224.0.0.106")
	allSnoopers6   = netip.MustParseAddr("ff02::6a")
)

// RouterKind is a kind of message that multicast routers send.
type RouterKind uint8

// The kinds of router message.
const (
	GeneralQuery RouterKind = iota + 1
	GroupQuery
	Advertisement
	Hello
	// PIM is any message to all PIM routers other than a hello.
	PIM
	// Unrecognised is IGMP of any other type, such as DVMRP. It shows no router, and is to be flooded (RFC 4541, section 2.1.1).
	Unrecognised
)

// RouterMessage is a query, an advertisement or a PIM message from a multicast router.
type RouterMessage struct {
	Kind   RouterKind
	Sender Member
	// Group is the subject of a group query.
	Group netip.Addr
	// Hold is how long the message shows the router to be present. Only queries, advertisements and hellos have one.
	// A hello with a hold of zero says that the router is shutting down.
	Hold time.Duration
}

// Domain is one address family on one VLAN. Each domain has its own routers and its own querier.
type Domain struct {
	VLAN uint16
	IPv6 bool
}

// DomainOf returns the domain of an address on a VLAN.
func DomainOf(addr netip.Addr, vlan uint16) Domain { return Domain{vlan, addr.Is6()} }

// AdvertisementMatch selects the IPv6 advertisements of multicast routers. Those of IPv4 are IGMP, which [Matches] selects.
func AdvertisementMatch() openflow.Match {
	return openflow.Match{EthType: openflow.EthTypeIPv6, IPProto: protoICMPv6, ICMPv6Type: mldAdvertisement}
}

// PIMMatches selects the messages to all PIM routers. Whoever takes them must pass them on to the other routers.
func PIMMatches() []openflow.Match {
	return []openflow.Match{
		{EthType: openflow.EthTypeIPv4, IPProto: protoPIM, IPDst: allPIMRouters4},
		{EthType: openflow.EthTypeIPv6, IPProto: protoPIM, IPDst: allPIMRouters6},
	}
}

// routerMessage returns what a frame says about a router, or nil. A query from the unspecified address
// comes from a switch (RFC 4541, section 2.1.1), and so does one from our own Ethernet address.
func (r *report) routerMessage(sender Member) *RouterMessage {
	if r.router.Kind == 0 || r.from.IsUnspecified() && r.router.Kind != Unrecognised || r.mac == querierMAC {
		return nil
	}
	message := r.router
	message.Sender = sender
	message.Hold = min(message.Hold, longestHold)
	return &message
}

func (r *report) readIGMPQuery(message []byte) {
	const tenth = 100 * time.Millisecond
	group := netip.AddrFrom4([4]byte(message[4:]))
	response := time.Duration(message[1]) * tenth
	if len(message) > 8 {
		response = time.Duration(decodeCode(message[1])) * tenth
	} else if response == 0 {
		// This is IGMPv1, whose queries are all general.
		group = netip.IPv4Unspecified()
		response = v1Response
	}
	r.readQuery(group, response, message[8:])
}

func (r *report) readMLDQuery(message []byte) {
	milliseconds := int(binary.BigEndian.Uint16(message[4:]))
	if len(message) > 24 && milliseconds >= 0x8000 {
		// MLDv2 gives a long time as a 3-bit exponent and a 12-bit mantissa (RFC 3810, section 5.1.3).
		milliseconds = (milliseconds&0xfff | 0x1000) << (milliseconds>>12&7 + 3)
	}
	r.readQuery(netip.AddrFrom16([16]byte(message[8:])), time.Duration(milliseconds)*time.Millisecond, message[24:])
}

// readQuery sets the hold to the other querier present interval of RFC 3376, section 8.5. Only IGMPv3
// and MLDv2 queries have a tail, which gives the robustness variable and the query interval.
func (r *report) readQuery(group netip.Addr, response time.Duration, tail []byte) {
	count := robustness
	interval := defaultQueryInterval
	if len(tail) > 0 {
		if len(tail) < 4 {
			// No version has this length, so the query is ignored (RFC 3376, section 7.1).
			return
		}
		count = cmp.Or(int(tail[0]&7), count)
		interval = cmp.Or(time.Duration(decodeCode(tail[1]))*time.Second, interval)
	}
	r.router = RouterMessage{Kind: GroupQuery, Group: group, Hold: time.Duration(count)*interval + response/2}
	if group.IsUnspecified() {
		r.router.Kind = GeneralQuery
	}
}

// decodeCode is the inverse of intervalCode, without the unit.
func decodeCode(code byte) int {
	if code < 128 {
		return int(code)
	}
	return int(code&0xf|0x10) << (code>>4&7 + 3)
}

// readAdvertisement keeps a router for three of its intervals, with their jitter of 2.5%.
// An advertisement counts only if it goes to all snoopers (RFC 4286, section 3.5).
func (r *report) readAdvertisement(to netip.Addr, message []byte) {
	if to != allSnoopers4 && to != allSnoopers6 {
		return
	}
	interval := cmp.Or(time.Duration(message[1])*time.Second, defaultAdvertisement)
	r.router = RouterMessage{Kind: Advertisement, Hold: 3 * (interval + interval/40)}
}

// readPIM reads a PIM message. pseudoHeader is empty for IPv4, whose checksum covers only the message.
func (r *report) readPIM(pseudoHeader, message []byte) error {
	const holdOption = 1
	if len(message) < 4 || checksum(pseudoHeader, message) != 0 {
		return errors.New("the PIM checksum is wrong")
	}
	r.query = true
	r.router = RouterMessage{Kind: PIM}
	if message[0] != pimHello {
		return nil
	}
	r.router = RouterMessage{Kind: Hello, Hold: defaultHelloHold}
	for options := message[4:]; len(options) >= 4; {
		end := 4 + int(binary.BigEndian.Uint16(options[2:]))
		if end > len(options) {
			return errors.New("an option of the PIM hello is cut short")
		}
		if binary.BigEndian.Uint16(options) == holdOption && end == 6 {
			r.router.Hold = time.Duration(binary.BigEndian.Uint16(options[4:])) * time.Second
		}
		options = options[end:]
	}
	return nil
}

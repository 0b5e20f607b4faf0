package querier

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/modacast/modacast/openflow"
)

const (
	ethTypeVLAN = 0x8100
	maxVLAN     = 4094

	protoHopByHop = 0
	protoIGMP     = 2
	protoICMPv6   = 58

	igmpQuery    = 0x11
	igmpV1Report = 0x12
	igmpV2Report = 0x16
	igmpLeave    = 0x17
	igmpV3Report = 0x22

	mldQuery    = 130
	mldV1Report = 131
	mldDone     = 132
	mldV2Report = 143
)

// version groups the versions of IGMP and MLD that behave alike.
type version uint8

const (
	igmpV1    version = iota + 1
	withLeave         // IGMPv2 and MLDv1
	filtering         // IGMPv3 and MLDv2
)

// recordKind is a record's type on the wire.
type recordKind uint8

const (
	isInclude recordKind = iota + 1
	isExclude
	toInclude
	toExclude
	allow
	block
)

// record is a group record, as in IGMPv3. A report of an older version becomes EXCLUDE with no
// sources, and a leave becomes INCLUDE with no sources.
type record struct {
	version version
	kind    recordKind
	group   netip.Addr
	// sources is sorted and has no duplicates.
	sources []netip.Addr
}

// joins reports whether the record would turn a non-member into a member.
func (r record) joins() bool {
	return r.kind == isExclude || r.kind == toExclude || r.kind != block && len(r.sources) > 0
}

// namesSources reports whether the record can ask only for sources that it lists. RFC 4604 has
// every other record ignored for a source-specific group, including the older versions' leaves.
func (r record) namesSources() bool {
	return r.version == filtering && r.kind != isExclude && r.kind != toExclude
}

// report is a decoded IGMP or MLD frame. query marks a query or another router message, which changes no membership.
type report struct {
	mac     openflow.MAC
	vlan    uint16
	from    netip.Addr
	query   bool
	records []record
	// router has no kind unless the frame is of a kind that shows a router.
	router RouterMessage
}

func parse(frame []byte) (r report, err error) {
	if len(frame) < 18 {
		return r, fmt.Errorf("the frame has only %d bytes", len(frame))
	}
	r.mac = openflow.MAC(frame[6:])
	if r.mac[0]&1 != 0 || r.mac == (openflow.MAC{}) {
		return r, fmt.Errorf("%v is not a host's Ethernet address", r.mac)
	}
	ethType := binary.BigEndian.Uint16(frame[12:])
	packet := frame[14:]
	if ethType == ethTypeVLAN {
		r.vlan = binary.BigEndian.Uint16(packet) & 0xfff
		ethType = binary.BigEndian.Uint16(packet[2:])
		packet = packet[4:]
	}
	switch {
	case r.vlan > maxVLAN:
		err = fmt.Errorf("VLAN %d is reserved", r.vlan)
	case ethType == openflow.EthTypeIPv4:
		err = r.readIPv4(packet)
	case ethType == openflow.EthTypeIPv6:
		err = r.readIPv6(packet)
	default:
		err = fmt.Errorf("its Ethernet type %#04x is not IP", ethType)
	}
	return r, err
}

// readIPv4 decodes an IGMP packet. It accepts a packet without the router alert option, and a header
// checksum of zero, which checksum offload leaves behind. Real hosts send both.
func (r *report) readIPv4(packet []byte) error {
	if len(packet) < 20 || packet[0]>>4 != 4 {
		return errors.New("it has no IPv4 header")
	}
	header := int(packet[0]&0xf) * 4
	total := int(binary.BigEndian.Uint16(packet[2:]))
	r.from = netip.AddrFrom4([4]byte(packet[12:]))
	switch {
	case header < 20 || total < header+4 || total > len(packet):
		return fmt.Errorf("an IPv4 header of %d bytes and a length of %d do not fit IGMP in %d bytes", header, total, len(packet))
	case binary.BigEndian.Uint16(packet[10:]) != 0 && checksum(packet[:header]) != 0:
		return errors.New("the IPv4 checksum is wrong")
	case binary.BigEndian.Uint16(packet[6:])&0x3fff != 0:
		return errors.New("it is a fragment")
	case r.from.IsMulticast():
		return fmt.Errorf("its source %v is a group", r.from)
	case packet[9] == protoPIM:
		return r.readPIM(nil, packet[header:total])
	case packet[9] != protoIGMP:
		return fmt.Errorf("IP protocol %d is not IGMP", packet[9])
	}
	return r.readIGMP(netip.AddrFrom4([4]byte(packet[16:])), packet[header:total])
}

// readIGMP reads a message of at least 4 bytes, which is all that a solicitation or a termination of RFC 4286 has.
func (r *report) readIGMP(to netip.Addr, message []byte) error {
	recognised := []byte{igmpQuery, igmpV1Report, igmpV2Report, igmpLeave, igmpV3Report, igmpAdvertisement}
	if len(message) < 8 && slices.Contains(recognised, message[0]) {
		return fmt.Errorf("%d bytes are too few for IGMP", len(message))
	}
	if checksum(message) != 0 {
		return errors.New("the IGMP checksum is wrong")
	}
	switch message[0] {
	case igmpV1Report:
		return r.add(igmpV1, isExclude, message[4:8], nil)
	case igmpV2Report:
		return r.add(withLeave, isExclude, message[4:8], nil)
	case igmpLeave:
		return r.add(withLeave, toInclude, message[4:8], nil)
	case igmpV3Report:
		return r.readRecords(message, net.IPv4len)
	case igmpQuery:
		r.readIGMPQuery(message)
	case igmpAdvertisement:
		r.readAdvertisement(to, message)
	default:
		r.router.Kind = Unrecognised
	}
	r.query = true
	return nil
}

func (r *report) readIPv6(packet []byte) error {
	if len(packet) < 40 || packet[0]>>4 != 6 {
		return errors.New("it has no IPv6 header")
	}
	length := int(binary.BigEndian.Uint16(packet[4:]))
	next := packet[6]
	if length > len(packet)-40 {
		return fmt.Errorf("an IPv6 payload of %d bytes does not fit in %d", length, len(packet)-40)
	}
	message := packet[40 : 40+length]
	if next == protoHopByHop && len(message) >= 8 {
		next = message[0]
		message = message[min(8+8*int(message[1]), len(message)):]
	}
	r.from = netip.AddrFrom16([16]byte(packet[8:]))
	switch {
	case next == protoPIM && r.from.IsLinkLocalUnicast() && !r.from.Is4In6():
		return r.readPIM(slices.Concat(packet[8:40], []byte{byte(len(message) >> 8), byte(len(message)), 0, protoPIM}), message)
	case next != protoICMPv6:
		return fmt.Errorf("IPv6 header %d is not ICMPv6", next)
	case len(message) < 8 || message[0] != mldV2Report && message[0] != mldAdvertisement && len(message) < 24:
		return fmt.Errorf("%d bytes are too few for MLD", len(message))
	case icmpv6Checksum(packet[8:40], message) != 0:
		return errors.New("the ICMPv6 checksum is wrong")
	case packet[7] != 1:
		return fmt.Errorf("its hop limit is %d, not 1", packet[7])
	case r.from.Is4In6() || !r.from.IsLinkLocalUnicast() && !r.from.IsUnspecified():
		return fmt.Errorf("its source %v is not link-local", r.from)
	}
	switch message[0] {
	case mldQuery:
		r.query = true
		r.readMLDQuery(message)
		return nil
	case mldAdvertisement:
		r.query = true
		r.readAdvertisement(netip.AddrFrom16([16]byte(packet[24:])), message)
		return nil
	case mldV1Report:
		return r.add(withLeave, isExclude, message[8:24], nil)
	case mldDone:
		return r.add(withLeave, toInclude, message[8:24], nil)
	case mldV2Report:
		return r.readRecords(message, net.IPv6len)
	}
	return fmt.Errorf("ICMPv6 type %d is not MLD", message[0])
}

// readRecords reads an IGMPv3 or MLDv2 report. The two formats differ only in the size of an address.
func (r *report) readRecords(message []byte, size int) error {
	count := int(binary.BigEndian.Uint16(message[6:]))
	rest := message[8:]
	for i := range count {
		if len(rest) < 4 {
			return fmt.Errorf("record %d of %d is missing", i+1, count)
		}
		kind := recordKind(rest[0])
		end := 4 + size + size*int(binary.BigEndian.Uint16(rest[2:]))
		auxiliary := 4 * int(rest[1])
		if len(rest) < end+auxiliary {
			return fmt.Errorf("record %d of %d is cut short", i+1, count)
		}
		if kind >= isInclude && kind <= block {
			if err := r.add(filtering, kind, rest[4:4+size], rest[4+size:end]); err != nil {
				return err
			}
		}
		rest = rest[end+auxiliary:]
	}
	return nil
}

func (r *report) add(v version, kind recordKind, group, sources []byte) error {
	rec := record{version: v, kind: kind}
	rec.group, _ = netip.AddrFromSlice(group)
	if !rec.group.IsMulticast() || rec.group.Is4In6() {
		return fmt.Errorf("%v is not a multicast group", rec.group)
	}
	for raw := range slices.Chunk(sources, len(group)) {
		source, _ := netip.AddrFromSlice(raw)
		rec.sources = append(rec.sources, source)
	}
	slices.SortFunc(rec.sources, netip.Addr.Compare)
	rec.sources = slices.Compact(rec.sources)
	r.records = append(r.records, rec)
	return nil
}

// checksum returns the Internet checksum (RFC 1071). It is zero for data that contains a correct checksum.
// Only the last part may have an odd length.
func checksum(parts ...[]byte) uint16 {
	var sum uint64
	for _, part := range parts {
		for i, b := range part {
			sum += uint64(b) << (8 * (1 - i&1))
		}
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}

func icmpv6Checksum(addresses, message []byte) uint16 {
	return checksum(addresses, []byte{byte(len(message) >> 8), byte(len(message)), 0, protoICMPv6}, message)
}

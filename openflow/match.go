package openflow

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
)

// The Ethernet types that modacast matches.
const (
	EthTypeIPv4 = 0x0800
	EthTypeARP  = 0x0806
	EthTypeLLDP = 0x88cc
)

// MaskedMAC matches the bits of Addr that are set in Mask.
type MaskedMAC struct{ Addr, Mask MAC }

var allOnes = MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

// ExactMAC matches one address.
func ExactMAC(addr MAC) MaskedMAC { return MaskedMAC{Addr: addr, Mask: allOnes} }

// Match selects packets. A zero field matches anything. Matches can be
// compared with ==, whatever order a switch lists their fields in.
type Match struct {
	InPort         PortNo
	EthDst, EthSrc MaskedMAC
	EthType        uint16
	// Untagged selects frames that have no VLAN tag.
	Untagged         bool
	IPv4Src, IPv4Dst netip.Prefix
	// Other holds the remaining fields in their wire form.
	Other string
}

const (
	matchTypeOXM  = 1
	oxmClassBasic = 0x8000
	oxmInPort     = 0
	oxmEthDst     = 3
	oxmEthSrc     = 4
	oxmEthType    = 5
	oxmVLANID     = 6
	oxmIPv4Src    = 11
	oxmIPv4Dst    = 12
)

func (m *Match) encode(e *encoder) {
	start := e.offset()
	e.tlv(matchTypeOXM, func() {
		if m.InPort != 0 {
			e.oxm(oxmInPort, binary.BigEndian.AppendUint32(nil, uint32(m.InPort)), nil)
		}
		e.oxmMAC(oxmEthDst, m.EthDst)
		e.oxmMAC(oxmEthSrc, m.EthSrc)
		if m.EthType != 0 {
			e.oxm(oxmEthType, binary.BigEndian.AppendUint16(nil, m.EthType), nil)
		}
		if m.Untagged {
			e.oxm(oxmVLANID, []byte{0, 0}, nil)
		}
		e.oxmIPv4(oxmIPv4Src, m.IPv4Src)
		e.oxmIPv4(oxmIPv4Dst, m.IPv4Dst)
		e.bytes([]byte(m.Other))
	})
	e.pad(padding(e.offset() - start))
}

func (e *encoder) oxm(field uint8, value, mask []byte) {
	e.u16(oxmClassBasic)
	e.u8(field<<1 | uint8(min(len(mask), 1)))
	e.u8(uint8(len(value) + len(mask)))
	e.bytes(value)
	e.bytes(mask)
}

func (e *encoder) oxmMAC(field uint8, m MaskedMAC) {
	switch m.Mask {
	case MAC{}:
	case allOnes:
		e.oxm(field, m.Addr[:], nil)
	default:
		e.oxm(field, m.Addr[:], m.Mask[:])
	}
}

func (e *encoder) oxmIPv4(field uint8, prefix netip.Prefix) {
	switch {
	case !prefix.IsValid():
	case !prefix.Addr().Is4():
		e.fail("%v is not an IPv4 prefix", prefix)
	case prefix.IsSingleIP():
		e.oxm(field, prefix.Addr().AsSlice(), nil)
	default:
		mask := binary.BigEndian.AppendUint32(nil, ^uint32(0)<<(32-prefix.Bits()))
		e.oxm(field, prefix.Addr().AsSlice(), mask)
	}
}

func (m *Match) decode(d *decoder) {
	kind, fields := d.tlv()
	if kind != matchTypeOXM {
		d.fail("match type %d is not OXM", kind)
	}
	d.skip(padding(4 + len(fields.buf)))
	var other []byte
	for fields.more() {
		header := fields.take(4)
		payload := fields.take(int(header[3]))
		basic := binary.BigEndian.Uint16(header) == oxmClassBasic
		if !basic || !m.set(header[2]>>1, header[2]&1 == 1, payload) {
			other = append(append(other, header...), payload...)
		}
	}
	m.Other = string(other)
}

// set stores a field, and reports false if Match has no exact form for it.
func (m *Match) set(field uint8, masked bool, payload []byte) bool {
	switch field {
	case oxmInPort:
		if !masked && len(payload) == 4 && m.InPort == 0 {
			m.InPort = PortNo(binary.BigEndian.Uint32(payload))
			return m.InPort != 0
		}
	case oxmEthType:
		if !masked && len(payload) == 2 && m.EthType == 0 {
			m.EthType = binary.BigEndian.Uint16(payload)
			return m.EthType != 0
		}
	case oxmVLANID:
		if !masked && string(payload) == "\x00\x00" && !m.Untagged {
			m.Untagged = true
			return true
		}
	case oxmEthDst:
		return setMAC(&m.EthDst, masked, payload)
	case oxmEthSrc:
		return setMAC(&m.EthSrc, masked, payload)
	case oxmIPv4Src:
		return setIPv4(&m.IPv4Src, masked, payload)
	case oxmIPv4Dst:
		return setIPv4(&m.IPv4Dst, masked, payload)
	}
	return false
}

func setMAC(field *MaskedMAC, masked bool, payload []byte) bool {
	switch {
	case field.Mask != MAC{}:
		return false
	case !masked && len(payload) == 6:
		*field = ExactMAC(MAC(payload))
	case masked && len(payload) == 12 && MAC(payload[6:]) != MAC{}:
		*field = MaskedMAC{Addr: MAC(payload), Mask: MAC(payload[6:])}
	default:
		return false
	}
	return true
}

func setIPv4(field *netip.Prefix, masked bool, payload []byte) bool {
	mask := ^uint32(0)
	switch {
	case field.IsValid():
		return false
	case masked && len(payload) == 8:
		mask = binary.BigEndian.Uint32(payload[4:])
	case masked || len(payload) != 4:
		return false
	}
	length := bits.LeadingZeros32(^mask)
	if length != bits.OnesCount32(mask) {
		return false
	}
	*field = netip.PrefixFrom(netip.AddrFrom4([4]byte(payload)), length)
	return true
}

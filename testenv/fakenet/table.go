package fakenet

import (
	"container/list"
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/modacast/modacast/openflow"
)

// key is a header, packed so that it can be masked and hashed.
type key [7]uint64

func (h *header) key() key {
	mac := func(m openflow.MAC) uint64 {
		return uint64(binary.BigEndian.Uint32(m[:]))<<32 | uint64(binary.BigEndian.Uint16(m[4:]))<<16
	}
	src := h.ipSrc.As16()
	dst := h.ipDst.As16()
	return key{
		uint64(h.inPort)<<32 | uint64(h.marked)<<16 | uint64(h.proto)<<8 | uint64(h.icmpType), mac(h.dst) | uint64(h.ethType), mac(h.src) | uint64(h.vlan),
		binary.BigEndian.Uint64(src[:]), binary.BigEndian.Uint64(src[8:]), binary.BigEndian.Uint64(dst[:]), binary.BigEndian.Uint64(dst[8:]),
	}
}

func (k key) and(mask key) key {
	for i := range k {
		k[i] &= mask[i]
	}
	return k
}

// pattern is a packed match. mask selects the bits of a key to compare, and value has the bits that are required.
type pattern struct{ value, mask key }

func patternOf(m openflow.Match) pattern {
	value := header{inPort: m.InPort, dst: m.EthDst.Addr, src: m.EthSrc.Addr, ethType: m.EthType, proto: m.IPProto, icmpType: m.ICMPv6Type}
	mask := header{
		inPort: maskOf(m.InPort), dst: m.EthDst.Mask, src: m.EthSrc.Mask, ethType: maskOf(m.EthType), proto: maskOf(m.IPProto), icmpType: maskOf(m.ICMPv6Type),
	}
	if m.VLAN != 0 {
		value.vlan = tagged | m.VLAN
	}
	if m.VLAN != 0 || m.Untagged {
		mask.vlan = 2*tagged - 1
	}
	if m.Other == matchUnmarked {
		mask.marked = 1
	}
	value.ipSrc, mask.ipSrc = splitPrefix(m.IPSrc)
	value.ipDst, mask.ipDst = splitPrefix(m.IPDst)
	return pattern{value.key(), mask.key()}
}

// maskOf returns all ones if a field is set, and zero if the field is zero and so is a wildcard.
func maskOf[T ~uint8 | ~uint16 | ~uint32](field T) T { return -min(field, 1) }

func splitPrefix(prefix netip.Prefix) (addr, mask netip.Addr) {
	if prefix.Bits() <= 0 {
		return addr, mask
	}
	mask, _ = netip.AddrFromSlice(net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen()))
	return prefix.Addr(), mask
}

// covers reports whether p matches every frame that other matches.
func (p pattern) covers(other pattern) bool {
	return other.mask.and(p.mask) == p.mask && other.value.and(p.mask) == p.value
}

func (p pattern) overlaps(other pattern) bool {
	return p.value.and(other.mask) == other.value.and(p.mask)
}

type flow struct {
	openflow.Flow
	pattern
	// listed is the flow's element in the switch's list of flows. It is nil once the flow has been removed.
	listed          *list.Element
	addedAt, usedAt time.Duration
	packets, bytes  uint64
}

// table is a flow table that uses tuple space search. It has a hash table for each mask in use, so a lookup takes one
// probe for each mask.
type table []*subtable

type subtable struct {
	mask  key
	flows map[key][]*flow
}

func (t table) withMask(mask key) *subtable {
	for _, sub := range t {
		if sub.mask == mask {
			return sub
		}
	}
	return nil
}

// find returns the flow of exactly this pattern and priority, or nil.
func (t table) find(p pattern, priority uint16) *flow {
	if sub := t.withMask(p.mask); sub != nil {
		for _, f := range sub.flows[p.value] {
			if f.Priority == priority {
				return f
			}
		}
	}
	return nil
}

func (t *table) insert(f *flow) {
	sub := t.withMask(f.mask)
	if sub == nil {
		sub = &subtable{f.mask, map[key][]*flow{}}
		*t = append(*t, sub)
	}
	sub.flows[f.value] = append(sub.flows[f.value], f)
}

func (t *table) remove(f *flow) {
	sub := t.withMask(f.mask)
	sub.flows[f.value] = slices.DeleteFunc(sub.flows[f.value], func(other *flow) bool { return other == f })
	if len(sub.flows[f.value]) == 0 {
		delete(sub.flows, f.value)
	}
	*t = slices.DeleteFunc(*t, func(sub *subtable) bool { return len(sub.flows) == 0 })
}

// lookup returns the matching flow with the highest priority. conflicting is another matching flow with the same
// priority and different instructions, or nil.
func (t table) lookup(k key) (best, conflicting *flow) {
	for _, sub := range t {
		for _, f := range sub.flows[k.and(sub.mask)] {
			if best == nil || f.Priority > best.Priority {
				best = f
				conflicting = nil
			} else if f.Priority == best.Priority && !f.Instructions.Equal(best.Instructions) {
				conflicting = f
			}
		}
	}
	return best, conflicting
}

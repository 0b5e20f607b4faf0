package proxy

import (
	"encoding/binary"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
)

// listing says where the entries of a multipart reply have their length and
// what shows their owner.
type listing struct {
	lengthAt, ownerAt, least int
	ours                     func(qos.Layout, []byte) bool
}

func ourFlow(l qos.Layout, at []byte) bool { return l.OwnsCookie(binary.BigEndian.Uint64(at)) }
func ourGroup(l qos.Layout, at []byte) bool {
	return l.OwnsGroup(openflow.GroupID(binary.BigEndian.Uint32(at)))
}

func ourMeter(l qos.Layout, at []byte) bool {
	return l.OwnsMeter(openflow.MeterID(binary.BigEndian.Uint32(at)))
}

// listings go by multipart type: flows, groups' counters, groups, meters'
// counters and meters.
var listings = map[uint16]listing{
	1: {0, 24, 32, ourFlow}, 6: {0, 4, 8, ourGroup}, 7: {0, 4, 8, ourGroup}, 9: {4, 0, 8, ourMeter}, 10: {0, 4, 8, ourMeter},
}

// hide takes our rules out of a listing. A controller that reconciles its
// switches would otherwise delete them as strays.
func hide(raw []byte, layout qos.Layout) []byte {
	const entriesAt = 16
	if raw[1] != typeMultipartReply || len(raw) < entriesAt {
		return raw
	}
	list, known := listings[binary.BigEndian.Uint16(raw[headerLength:])]
	if !known {
		return raw
	}
	kept := append(make([]byte, 0, len(raw)), raw[:entriesAt]...)
	for rest := raw[entriesAt:]; len(rest) > 0; {
		if len(rest) < list.least {
			return raw
		}
		length := int(binary.BigEndian.Uint16(rest[list.lengthAt:]))
		if length < list.least || length > len(rest) {
			return raw
		}
		if !list.ours(layout, rest[list.ownerAt:]) {
			kept = append(kept, rest[:length]...)
		}
		rest = rest[length:]
	}
	binary.BigEndian.PutUint16(kept[2:], uint16(len(kept)))
	return kept
}

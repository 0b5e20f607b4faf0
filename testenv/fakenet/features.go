package fakenet

import (
	"encoding/binary"
	"slices"

	"github.com/modacast/modacast/openflow"
)

// This file describes what a switch can do. It encodes queue configurations and table features by itself, from the
// specification, so that the controller's decoders are tested against a second reading of it.

const (
	headerLength = 8

	typeMultipartReply     = 19
	typeQueueConfigRequest = 22
	typeQueueConfigReply   = 23
	multipartTableFeatures = 12

	actionOutput, actionSetQueue, actionGroup, actionSetField = 0, 21, 22, 25

	instructionGoto, instructionApply, instructionMeter = 1, 4, 6
)

// The types of a table's properties.
const (
	propertyInstructions  = 0
	propertyNextTables    = 2
	propertyWriteActions  = 4
	propertyApplyActions  = 6
	propertyMatch         = 8
	propertyWildcards     = 10
	propertyWriteSetField = 12
	propertyApplySetField = 14
)

// matchField is a field of the basic OXM class. size is its length in bytes, without a mask.
type matchField struct {
	number, size uint8
	maskable     bool
}

var (
	ethDstField = matchField{3, 6, false}
	// matchFields are in_port, eth_dst, eth_src, eth_type, vlan_vid, ip_proto, the IPv4 and IPv6 addresses, and icmpv6_type.
	matchFields = []matchField{
		{0, 4, false}, {3, 6, true}, {4, 6, true}, {5, 2, false}, {6, 2, false}, {10, 1, false},
		{11, 4, true}, {12, 4, true}, {26, 16, true}, {27, 16, true}, {29, 1, false},
	}
)

func (sw *bridge) groupFeatures() openflow.GroupFeatures {
	const chainsAndChecks = 1<<2 | 1<<3
	var features openflow.GroupFeatures
	actions := uint32(1<<actionOutput | 1<<actionSetQueue)
	if sw.hardware == nil {
		features.Capabilities = chainsAndChecks
		actions |= 1 << actionGroup
	}
	if sw.hardware == nil || !sw.hardware.NoRewrite {
		actions |= 1 << actionSetField
	}
	for _, kind := range []openflow.GroupType{openflow.GroupAll, groupIndirect} {
		features.Types |= 1 << kind
		features.MaxGroups[kind] = sw.capacity().groups
		features.Actions[kind] = actions
	}
	return features
}

func (sw *bridge) meterFeatures() openflow.MeterFeatures {
	if sw.meterless {
		return openflow.MeterFeatures{}
	}
	return openflow.MeterFeatures{MaxMeters: sw.capacity().meters, BandTypes: 1 << openflow.BandDrop, Flags: uint32(knownMeterFlags), MaxBands: maxBands}
}

// readEncoded answers the requests that this file decodes, and refuses all others.
func (sw *bridge) readEncoded(c *channel, request openflow.Envelope) refusal {
	data, err := request.MarshalBinary()
	if err != nil {
		return badType
	}
	kind := data[1]
	body := data[headerLength:]
	switch {
	case kind != typeQueueConfigRequest && kind != typeMultipartRequest:
		return badType
	case len(body) < 8:
		return badLength
	case kind == typeQueueConfigRequest:
		return sw.sendQueueConfig(c, request.XID, openflow.PortNo(binary.BigEndian.Uint32(body)))
	case binary.BigEndian.Uint16(body) != multipartTableFeatures:
		return badMultipart
	case len(body) > 8:
		// A request with a body asks to change the tables.
		return tablesAreFixed
	}
	sw.sendTableFeatures(c, request.XID)
	return accepted
}

// sendQueueConfig lists the queues of one port, or of all. They have no properties.
func (sw *bridge) sendQueueConfig(c *channel, xid uint32, number openflow.PortNo) refusal {
	const queueLength = 16
	body := binary.BigEndian.AppendUint64(nil, uint64(number)<<32)
	if number == openflow.PortAny {
		number = 0
	} else if sw.port(number) == nil {
		return badQueuePort
	}
	for _, q := range sw.queueStats(number) {
		body = binary.BigEndian.AppendUint32(body, q.Queue)
		body = binary.BigEndian.AppendUint32(body, uint32(q.Port))
		body = binary.BigEndian.AppendUint64(body, queueLength<<48)
	}
	c.send(openflow.Envelope{XID: xid, Message: &openflow.Unknown{Type: typeQueueConfigReply, Body: body}})
	return accepted
}

// sendTableFeatures describes each table in a page of its own.
func (sw *bridge) sendTableFeatures(c *channel, xid uint32) {
	tables := sw.capacity().tables
	for id := range tables {
		page := []byte{1: multipartTableFeatures, 7: 0}
		if id < tables-1 {
			// This flag says that more pages follow.
			page[3] = 1
		}
		c.send(openflow.Envelope{XID: xid, Message: &openflow.Unknown{Type: typeMultipartReply, Body: append(page, sw.tableFeatures(id)...)}})
	}
}

func (sw *bridge) tableFeatures(id uint8) []byte {
	instructions := typeList(instructionApply, instructionMeter)
	var next []byte
	for later := id + 1; later < sw.capacity().tables; later++ {
		next = append(next, later)
	}
	if len(next) > 0 {
		instructions = append(instructions, typeList(instructionGoto)...)
	}
	// The fixed part has a length, an id, a name, two metadata masks, a configuration and the number of entries.
	fixed := make([]byte, 64)
	fixed[2] = id
	binary.BigEndian.PutUint32(fixed[60:], sw.capacity().flows)
	entry := slices.Concat(fixed,
		property(propertyInstructions, instructions),
		property(propertyNextTables, next),
		property(propertyWriteActions, nil),
		property(propertyApplyActions, typeList(actionOutput, actionSetQueue, actionGroup, actionSetField)),
		property(propertyMatch, fieldList(true, matchFields...)),
		property(propertyWildcards, fieldList(false, matchFields...)),
		property(propertyWriteSetField, nil),
		property(propertyApplySetField, fieldList(false, ethDstField)))
	binary.BigEndian.PutUint16(entry, uint16(len(entry)))
	return entry
}

// property encodes a table's property. Its length does not count the padding to 8 bytes.
func property(kind uint16, body []byte) []byte {
	length := 4 + len(body)
	header := binary.BigEndian.AppendUint32(nil, uint32(kind)<<16|uint32(length))
	return slices.Concat(header, body, make([]byte, -length&7))
}

// typeList encodes the headers of instructions or actions.
func typeList(kinds ...uint16) (list []byte) {
	for _, kind := range kinds {
		list = binary.BigEndian.AppendUint32(list, uint32(kind)<<16|4)
	}
	return list
}

// fieldList encodes OXM headers. With masks, it marks the fields that can be masked.
func fieldList(masks bool, fields ...matchField) (list []byte) {
	for _, field := range fields {
		if masks && field.maskable {
			list = append(list, 0x80, 0, field.number<<1|1, 2*field.size)
		} else {
			list = append(list, 0x80, 0, field.number<<1, field.size)
		}
	}
	return list
}

package proxy

import (
	"bytes"
	"encoding/binary"
	"errors"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/nicira"
)

const (
	// outboxSize is how many messages the controller may fall behind by. Packets
	// are dropped from half of that on, which leaves room for its answers.
	outboxSize = 2048

	codeIsSlave = 10
	// quoted is how much of a refused message an error carries.
	quoted = 64

	// bundleAdd starts the body of the extension message that puts another in a bundle.
	bundleAdd, bundledAt = "ONF\x00\x00\x00\x08\xfd", 24
)

// modifying lists what a slave may not send: packets, and changes to flows,
// groups, ports, tables and meters.
var modifying = []byte{13, 14, 15, 16, 17, 29}

// asyncMasks choose, by reason, the packet-ins, port changes and flow removals
// that a controller gets. Of each pair the second is for a slave.
type asyncMasks [6]uint32

var (
	defaultMasks = asyncMasks{0b11, 0, 0b111, 0b111, 0b1111, 0}
	// neededMasks are what modacast must hear, whatever the other asks for.
	neededMasks = asyncMasks{0b10, 0, 0b111, 0, 0b1111, 0}
)

// upstream is one connection to the other controller. A role and the choice of
// messages belong to a whole connection, so here they are acted out instead.
// The tap's lock guards it.
type upstream struct {
	Upstream
	version uint8
	ids     *xids
	outbox  chan []byte
	end     func(error)

	slave bool
	masks asyncMasks
	// undo holds, by kind of setting, the message that puts it back.
	undo map[uint32]openflow.Message
}

func newUpstream(to Upstream, version uint8, ids *xids, end func(error)) *upstream {
	ids.forget()
	return &upstream{
		Upstream: to, version: version, ids: ids, end: end,
		outbox: make(chan []byte, outboxSize), masks: defaultMasks, undo: map[uint32]openflow.Message{},
	}
}

func (u *upstream) queue(raw []byte) {
	select {
	case u.outbox <- raw:
	default:
		u.end(errors.New("it does not read what it is sent"))
	}
}

// notify passes on what the switch says unasked, if the controller wants it.
func (u *upstream) notify(raw []byte, kind uint8) {
	if u == nil || kind == typePacketIn && len(u.outbox) > outboxSize/2 {
		return
	}
	var pair, reasonAt int
	switch kind {
	case typePacketIn:
		pair, reasonAt = 0, 14
	case typePortStatus:
		pair, reasonAt = 2, 8
	case typeFlowRemoved:
		pair, reasonAt = 4, 18
	}
	mask := u.masks[pair]
	if u.slave {
		mask = u.masks[pair+1]
	}
	if standard := u.version == openflow.Version && raw[1] == kind && len(raw) > reasonAt; mask != 0 && (!standard || mask>>raw[reasonAt]&1 == 1) {
		u.queue(raw)
	}
}

// answer passes on a reply under the id that the controller chose.
func (u *upstream) answer(raw []byte) {
	standIn := xidOf(raw)
	theirs, known := u.ids.original(standIn)
	if !known {
		return
	}
	setXID(raw, theirs)
	const quoteAt = 12
	switch {
	case raw[1] == typeError && len(raw) >= quoteAt+headerLength && xidOf(raw[quoteAt:]) == standIn:
		setXID(raw[quoteAt:], theirs)
	case raw[1] == typeRoleReply && u.version == openflow.Version && u.slave && len(raw) >= 12:
		binary.BigEndian.PutUint32(raw[headerLength:], uint32(openflow.RoleSlave))
	}
	u.queue(raw)
}

// request returns a message of the controller's as the switch is to get it, if
// at all, and what to do once that is sent.
func (u *upstream) request(raw []byte) (_ []byte, then func()) {
	if u.version == openflow.Version {
		if u.slave && bytes.IndexByte(modifying, raw[1]) >= 0 {
			refusal := &openflow.Error{Type: openflow.ErrorBadRequest, Code: codeIsSlave, Data: raw[:min(len(raw), quoted)]}
			reply, _ := openflow.Envelope{XID: xidOf(raw), Message: refusal}.MarshalBinary()
			u.queue(reply)
			return nil, nil
		}
		then = u.noteSetting(raw)
	}
	setXID(raw, u.ids.standIn(xidOf(raw)))
	if len(raw) >= bundledAt+headerLength && raw[1] == 4 && string(raw[headerLength:16]) == bundleAdd {
		setXID(raw[bundledAt:], xidOf(raw))
	}
	return raw, then
}

// noteSetting rewrites a setting that would shut modacast out.
func (u *upstream) noteSetting(raw []byte) (then func()) {
	switch subtype := nicira.Subtype(raw); {
	case raw[1] == typeRoleRequest && len(raw) >= 12:
		u.takeRole(raw[headerLength:])
	case raw[1] == typeSetAsync:
		u.takeMasks(raw[headerLength:])
	case subtype == nicira.SetAsyncConfig:
		u.takeMasks(raw[nicira.HeaderLength:])
	case subtype == nicira.SetAsyncConfig2:
		return func() { _ = u.Switch.Send(defaultMasks.message()) }
	case subtype == nicira.SetPacketInFormat:
		u.undo[subtype] = nicira.Message(subtype, 0, 0, 0, 0)
	case subtype == nicira.SetControllerID && len(raw) == nicira.HeaderLength+8:
		u.undo[subtype] = nicira.ControllerID(0)
		return func() { u.Renumbered(binary.BigEndian.Uint16(raw[len(raw)-2:])) }
	}
	return nil
}

func (u *upstream) takeRole(body []byte) {
	role := openflow.Role(binary.BigEndian.Uint32(body))
	if role != openflow.RoleNoChange {
		u.slave = role == openflow.RoleSlave
		u.undo[typeRoleRequest] = &openflow.RoleRequest{Role: openflow.RoleEqual}
	}
	if role == openflow.RoleSlave {
		binary.BigEndian.PutUint32(body, uint32(openflow.RoleEqual))
	}
}

// demote is for when a third controller has become master, which has made a
// slave of the whole connection.
func (u *upstream) demote() {
	u.slave = true
	_ = u.Switch.Send(&openflow.RoleRequest{Role: openflow.RoleEqual})
}

func (u *upstream) takeMasks(body []byte) {
	if len(body) != 4*len(u.masks) {
		return
	}
	for i := range u.masks {
		u.masks[i] = binary.BigEndian.Uint32(body[4*i:])
	}
	// The switch sees an equal, so it must send what the controller wants in either role.
	for i := 0; i < len(u.masks); i += 2 {
		binary.BigEndian.PutUint32(body[4*i:], u.masks[i]|u.masks[i+1]|neededMasks[i])
	}
	u.undo[typeSetAsync] = defaultMasks.message()
}

func (m asyncMasks) message() openflow.Message {
	body, _ := binary.Append(nil, binary.BigEndian, m)
	return &openflow.Unknown{Type: typeSetAsync, Body: body}
}

// undoSettings gives the next controller a connection that is as good as new.
func (u *upstream) undoSettings() {
	for kind, message := range u.undo {
		if _ = u.Switch.Send(message); kind == nicira.SetControllerID {
			u.Renumbered(0)
		}
	}
}

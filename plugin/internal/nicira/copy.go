package nicira

import (
	"encoding/binary"
	"slices"
	"strings"

	"github.com/modacast/modacast/openflow"
)

const actionRegLoad, actionResubmitTable, actionController2 = 7, 14, 37

// The mark is the top bit of one register.
const (
	// MarkRegister is that register's name.
	MarkRegister = "reg13"
	// These are the register's field headers, without and with a mask.
	markField, maskedMarkField = "\x00\x01\x1a\x04", "\x00\x01\x1b\x08"
	// Unmarked is the value of [openflow.Match.Other] that selects the packets which [Mark] has not marked.
	Unmarked = maskedMarkField + "\x00\x00\x00\x00" + "\x80\x00\x00\x00"
)

func extension(subtype byte, body string) openflow.UnknownAction {
	return openflow.UnknownAction{Type: actionExperimenter, Body: vendor + string([]byte{0, subtype}) + body}
}

// Mark returns the action that marks a packet until it leaves the switch (NXAST_REG_LOAD). The packet's bytes do not change.
func Mark() openflow.Action {
	// The first field is the bit's offset, 31, shifted left by 6 and added to the number of bits less one.
	return extension(actionRegLoad, "\x07\xc0"+markField+"\x00\x00\x00\x00\x00\x00\x00\x01")
}

// UsesMark reports whether a flow's match or actions may name the mark's register.
func UsesMark(flow *openflow.Flow) bool {
	names := func(wire string) bool {
		return strings.Contains(wire, markField) || strings.Contains(wire, maskedMarkField)
	}
	return names(flow.Match.Other) || names(flow.Instructions.Other) || slices.ContainsFunc(flow.Instructions.Apply, func(action openflow.Action) bool {
		unknown, _ := action.(openflow.UnknownAction)
		return names(unknown.Body)
	})
}

// Resubmit returns the action that looks a packet up in a table, and does what the matching flow says (NXAST_RESUBMIT_TABLE).
func Resubmit(table uint8) openflow.Action {
	const samePort = "\xff\xf8"
	return extension(actionResubmitTable, samePort+string([]byte{table, 0, 0, 0}))
}

// MeteredCopy returns the action that sends a copy of a packet to this connection, unless a meter drops the
// copy (NXAST_CONTROLLER2). The meter does not affect the packet itself.
func MeteredCopy(sw Switch, meter openflow.MeterID, maxLength uint16) openflow.Action {
	const propertyMaxLength, propertyControllerID, propertyMeter = 0, 1, 5
	body := make([]byte, 6)
	// A property is its type, its length and its value, padded to 8 bytes.
	add := func(property byte, value []byte) {
		body = slices.Concat(body, []byte{0, property, 0, byte(4 + len(value))}, value, make([]byte, 4-len(value)))
	}
	add(propertyMaxLength, binary.BigEndian.AppendUint16(nil, maxLength))
	add(propertyMeter, binary.BigEndian.AppendUint32(nil, uint32(meter)))
	addressed, hasID := sw.(*Addressed)
	if hasID {
		add(propertyControllerID, binary.BigEndian.AppendUint16(nil, uint16(addressed.Controller.Load())))
	}
	action := extension(actionController2, string(body))
	if hasID && addressed.Cloned {
		return clone(string([]byte{0xff, 0xff, 0, byte(4 + len(action.Body))}) + action.Body)
	}
	return action
}

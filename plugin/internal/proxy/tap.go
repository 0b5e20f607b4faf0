// Package proxy shares one connection to a switch between modacast and a
// controller upstream, each of which sees a switch of its own. It works on the
// wire form, so that what it has no need to understand passes unchanged.
package proxy

import (
	"bufio"
	"encoding/binary"
	"log/slog"
	"net"
	"sync"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/nicira"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// The types of message that get a closer look. Those up to port status are the
// same in OpenFlow 1.0.
const (
	typeHello, typeError, typeEchoRequest         = 0, 1, 2
	typePacketIn, typeFlowRemoved, typePortStatus = 10, 11, 12
	typeMultipartRequest, typeMultipartReply      = 18, 19
	typeRoleRequest, typeRoleReply, typeSetAsync  = 24, 25, 28

	headerLength = 8
)

// Tap is the connection to a switch, less what is meant for the upstream controller.
type Tap struct {
	net.Conn
	layout  qos.Layout
	version uint8
	log     *slog.Logger

	// reader and unread belong to Read.
	reader *bufio.Reader
	unread []byte

	// writing keeps the two controllers' messages whole.
	writing sync.Mutex

	mu sync.Mutex
	// upstream is nil while no controller is connected there.
	upstream *upstream
}

// NewTap wraps a connection on which the switch will speak this wire version.
func NewTap(transport net.Conn, version uint8, layout qos.Layout, log *slog.Logger) *Tap {
	return &Tap{Conn: transport, layout: layout, version: version, log: log, reader: bufio.NewReader(transport)}
}

// Write takes whole messages.
func (t *Tap) Write(messages []byte) (int, error) {
	t.writing.Lock()
	defer t.writing.Unlock()
	return t.Conn.Write(messages)
}

func (t *Tap) Read(buffer []byte) (int, error) {
	for len(t.unread) == 0 {
		raw, err := openflow.ReadRaw(t.reader)
		if err != nil {
			return 0, err
		}
		t.unread = t.sort(raw)
	}
	n := copy(buffer, t.unread)
	t.unread = t.unread[n:]
	return n, nil
}

// sort passes a message from the switch upstream, returns it for modacast, or both.
func (t *Tap) sort(raw []byte) (ours []byte) {
	t.mu.Lock()
	defer t.mu.Unlock()
	up := t.upstream
	switch in := nicira.PacketIn(raw); {
	case raw[1] == typeHello, raw[1] == typeEchoRequest:
		return raw
	case raw[1] == typePortStatus:
		up.notify(raw, raw[1])
		return raw
	case in != nil && t.layout.Owns(in):
		ours, _ = openflow.Envelope{Message: in}.MarshalBinary()
		return ours
	case in != nil:
		up.notify(raw, typePacketIn)
	case raw[1] == typePacketIn, raw[1] == typeFlowRemoved:
		if t.owns(raw) {
			return raw
		}
		up.notify(raw, raw[1])
	case xidOf(raw) == 0 && up != nil:
		up.queue(raw)
	case xidOf(raw) == 0 || openflow.OurXID(xidOf(raw)):
		if up != nil && t.version == openflow.Version && isError(raw, openflow.ErrorBadRequest, codeIsSlave) {
			up.demote()
		}
		return raw
	case up != nil:
		if t.version == openflow.Version {
			raw = hide(raw, t.layout)
		}
		up.answer(raw)
	}
	return nil
}

func (t *Tap) owns(raw []byte) bool {
	if t.version != openflow.Version {
		const frameAt = 18
		return raw[1] == typePacketIn && len(raw) > frameAt && topology.IsProbe(raw[frameAt:])
	}
	var envelope openflow.Envelope
	return envelope.UnmarshalBinary(raw) == nil && t.layout.Owns(envelope.Message)
}

func xidOf(raw []byte) uint32       { return binary.BigEndian.Uint32(raw[4:]) }
func setXID(raw []byte, xid uint32) { binary.BigEndian.PutUint32(raw[4:], xid) }

func isError(raw []byte, kind openflow.ErrorType, code uint16) bool {
	return raw[1] == typeError && len(raw) >= 12 && binary.BigEndian.Uint32(raw[8:]) == uint32(kind)<<16|uint32(code)
}

package fakenet

import (
	"cmp"
	"fmt"
	"math"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
)

const (
	portIn    openflow.PortNo = 0xfffffff8
	portFlood openflow.PortNo = 0xfffffffb
	portAll   openflow.PortNo = 0xfffffffc

	reasonNoMatch, reasonAction = 0, 1
)

var toTables = []openflow.Action{openflow.Output{Port: openflow.PortTable}}

// transit is a frame inside a switch, with what has been decided for it so far.
type transit struct {
	packet
	queue qos.QueueID
	flow  *flow
	meter *meter
	// out is where it leaves. Nil is the controller.
	out *port
}

// pass takes one frame through a switch.
type pass struct {
	sw *bridge
	// A dry pass counts nothing, and no meter drops it.
	dry       bool
	outputs   []transit
	ambiguity error
}

func (p *pass) apply(t *transit, actions []openflow.Action) {
	for _, action := range actions {
		switch action := action.(type) {
		case openflow.SetQueue:
			t.queue = qos.QueueID(action)
		case openflow.SetEthDst:
			t.setDst(openflow.MAC(action))
		case openflow.ToGroup:
			for _, bucket := range p.sw.groups[openflow.GroupID(action)].Buckets {
				p.applySet(*t, bucket.Actions)
			}
		case openflow.Output:
			p.output(*t, action.Port)
		}
	}
}

// applySet runs a bucket, which is a set and not a list: the frame is changed
// first, and then goes to the last group or else to the last output.
func (p *pass) applySet(t transit, actions []openflow.Action) {
	var toGroup, output []openflow.Action
	for i := range actions {
		switch one := actions[i : i+1]; one[0].(type) {
		case openflow.ToGroup:
			toGroup = one
		case openflow.Output:
			output = one
		default:
			p.apply(&t, one)
		}
	}
	if toGroup != nil {
		output = toGroup
	}
	p.apply(&t, output)
}

func (p *pass) output(t transit, number openflow.PortNo) {
	switch number {
	case openflow.PortTable:
		p.walk(t)
	case openflow.PortController:
		p.outputs = append(p.outputs, t)
	case portFlood, portAll:
		for _, out := range p.sw.ports {
			p.output(t, out.id.Number)
		}
	case t.inPort:
		// Only portIn sends a frame back where it came from.
	default:
		if number == portIn {
			number = t.inPort
		}
		if t.out = p.sw.port(number); t.out != nil {
			p.outputs = append(p.outputs, t)
		}
	}
}

func (p *pass) walk(t transit) {
	now := p.sw.net.now
	for next := uint8(0); ; {
		f, rival := p.sw.tables[next].lookup(t.key())
		if f == nil {
			return
		}
		if rival != nil {
			p.ambiguity = fmt.Errorf("on %s, two flows of priority %d in table %d match one frame and act differently: %+v and %+v",
				p.sw.name, f.Priority, next, f.Match, rival.Match)
		}
		m := p.sw.meters[f.Instructions.Meter]
		if !p.dry {
			f.usedAt, f.packets, f.bytes = now, f.packets+1, f.bytes+uint64(len(t.data))
			if m != nil && !m.passes(len(t.data), now) {
				return
			}
		}
		t.flow, t.meter = f, cmp.Or(t.meter, m)
		p.apply(&t, f.Instructions.Apply)
		if next = f.Instructions.Goto; next == 0 {
			return
		}
	}
}

// forward applies actions to a frame, and sends what comes of it.
func (sw *bridge) forward(in openflow.PortNo, frame packet, actions []openflow.Action) {
	frame.inPort = in
	p := pass{sw: sw}
	if p.apply(&transit{packet: frame}, actions); p.ambiguity != nil {
		sw.net.violate("%v", p.ambiguity)
	}
	for _, t := range p.outputs {
		if t.out == nil {
			sw.announce(packetIn(t))
			continue
		}
		if q := t.out.shaper.queues[t.queue]; q != nil && t.out.up() {
			q.Sent++
			q.bytes += uint64(len(t.data))
		}
		sw.net.transmit(t.out, t.packet)
	}
}

// packetIn holds the whole frame, as it must from a switch that has no buffers.
func packetIn(t transit) *openflow.PacketIn {
	in := &openflow.PacketIn{Length: uint16(len(t.data)), Reason: reasonAction, Cookie: math.MaxUint64, Match: openflow.Match{InPort: t.inPort}, Data: t.data}
	if t.flow != nil {
		in.Table, in.Cookie = t.flow.Table, t.flow.Cookie
		if t.flow.Priority == 0 && t.flow.mask == (key{}) {
			in.Reason = reasonNoMatch
		}
	}
	return in
}

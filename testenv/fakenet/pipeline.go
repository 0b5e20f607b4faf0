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

	// These are the reasons for a packet-in.
	reasonNoMatch = 0
	reasonAction  = 1
)

var toTables = []openflow.Action{openflow.Output{Port: openflow.PortTable}}

// transit is a frame inside a switch, with the queue, flow and meter that the pipeline has chosen for it so far.
type transit struct {
	packet
	queue qos.QueueID
	flow  *flow
	meter *meter
	// out is the egress port. It is nil for a frame that goes to the controller.
	out *port
}

// pass is the run of one frame through a switch's pipeline.
type pass struct {
	sw *bridge
	// dry says that the pass updates no counters, and that no meter drops the frame.
	dry     bool
	outputs []transit
	// ambiguity is set if the frame matched conflicting flows of equal priority.
	ambiguity error
}

func (p *pass) apply(t *transit, actions []openflow.Action) {
	for _, action := range actions {
		switch action := action.(type) {
		case openflow.SetQueue:
			if p.sw.hardware == nil || !p.sw.hardware.IgnoresSetQueue {
				t.queue = qos.QueueID(action)
			}
		case openflow.SetEthDst:
			t.setDst(openflow.MAC(action))
		case openflow.ToGroup:
			for _, bucket := range p.sw.groups[openflow.GroupID(action)].Buckets {
				p.applySet(*t, bucket.Actions)
			}
		case openflow.Output:
			p.output(*t, action.Port)
		case openflow.UnknownAction:
			p.applyExtension(t, action)
		}
	}
}

// applySet runs a bucket's actions as an OpenFlow action set, in which their order does not matter. It first modifies
// the frame. It then sends the frame to the last group in the set, or to the last output if there is no group.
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
		p.walk(t, 0)
	case openflow.PortController:
		p.outputs = append(p.outputs, t)
	case portFlood, portAll:
		for _, out := range p.sw.ports {
			p.output(t, out.id.Number)
		}
	case t.inPort:
		// OpenFlow sends a frame back out of its ingress port only if the action names the reserved port IN_PORT.
	default:
		if number == portIn {
			number = t.inPort
		}
		t.marked = 0
		t.out = p.sw.port(number)
		if t.out != nil {
			p.outputs = append(p.outputs, t)
		}
	}
}

// walk takes a frame through the flow tables, starting at the first that is given.
func (p *pass) walk(t transit, first uint8) {
	now := p.sw.net.now
	for next := first; ; {
		f, conflicting := p.sw.tables[next].lookup(t.key())
		if f == nil {
			return
		}
		if conflicting != nil {
			p.ambiguity = fmt.Errorf("on %s, two flows of priority %d in table %d match one frame and act differently: %+v and %+v",
				p.sw.name, f.Priority, next, f.Match, conflicting.Match)
		}
		m := p.sw.meters[f.Instructions.Meter]
		if !p.dry {
			f.usedAt = now
			f.packets++
			f.bytes += uint64(len(t.data))
			if m != nil && !m.passes(len(t.data), now) {
				return
			}
		}
		t.flow = f
		t.meter = cmp.Or(t.meter, m)
		p.apply(&t, f.Instructions.Apply)
		next = f.Instructions.Goto
		if next == 0 {
			return
		}
	}
}

// forward applies actions to a frame, and sends the resulting copies to their ports or to the controllers.
func (sw *bridge) forward(in openflow.PortNo, frame packet, actions []openflow.Action) {
	frame.inPort = in
	p := pass{sw: sw}
	p.apply(&transit{packet: frame}, actions)
	if p.ambiguity != nil {
		sw.net.violate("%v", p.ambiguity)
	}
	for _, t := range p.outputs {
		if t.out == nil {
			sw.sendAsync(packetIn(t))
			continue
		}
		if q := t.out.shaper.queues[t.queue]; q != nil && t.out.up() {
			q.Sent++
			q.bytes += uint64(len(t.data))
		}
		sw.net.transmit(t.out, t.packet)
	}
}

// packetIn returns the packet-in message for a frame. The message has the whole frame, because the switch has no
// buffers.
func packetIn(t transit) *openflow.PacketIn {
	in := &openflow.PacketIn{Length: uint16(len(t.data)), Reason: reasonAction, Cookie: math.MaxUint64, Match: openflow.Match{InPort: t.inPort}, Data: t.data}
	if t.flow != nil {
		in.Table = t.flow.Table
		in.Cookie = t.flow.Cookie
		if t.flow.Priority == 0 && t.flow.mask == (key{}) {
			in.Reason = reasonNoMatch
		}
	}
	return in
}

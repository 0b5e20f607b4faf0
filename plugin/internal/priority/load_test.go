package priority

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// port models a hardware port with the queues 0 and 1. Its switch answers a barrier before it has sent the packet-outs' frames.
type port struct {
	// weights are the queues' shares of the link while both have frames.
	weights [2]int
	// Frames reach the queues at the rate intake, and leave at the rate wire.
	intake, wire topology.Rate
	holds        int
	ignoresQueue bool

	frame              topology.Size
	pending            []int
	waiting, sent      [2]int
	turn               int
	nextIn, nextOnWire time.Time
}

func (p *port) advance(now time.Time) {
	for p.nextOnWire.Before(now) {
		for ; len(p.pending) > 0 && p.nextIn.Before(p.nextOnWire); p.pending = p.pending[1:] {
			p.waiting[p.pending[0]] = min(p.waiting[p.pending[0]]+1, p.holds)
			p.nextIn = p.nextIn.Add(p.intake.TimeFor(p.frame))
		}
		queue := 1
		if p.turn++; p.waiting[1] == 0 || p.waiting[0] > 0 && p.turn%(p.weights[0]+p.weights[1]) < p.weights[0] {
			queue = 0
		}
		if p.waiting[queue] > 0 {
			p.waiting[queue]--
			p.sent[queue]++
		}
		p.nextOnWire = p.nextOnWire.Add(p.wire.TimeFor(p.frame))
	}
}

func (p *port) Exchange(_ context.Context, messages ...openflow.Message) ([]openflow.Message, error) {
	p.advance(time.Now())
	for _, message := range messages {
		out, loads := message.(*openflow.PacketOut)
		if !loads {
			return []openflow.Message{&openflow.Page[openflow.QueueStats]{Entries: []openflow.QueueStats{
				{Queue: 0, Bytes: uint64(p.sent[0]) * uint64(p.frame)}, {Queue: 1, Bytes: uint64(p.sent[1]) * uint64(p.frame)},
			}}}, nil
		}
		queue := int(out.Actions[0].(openflow.SetQueue))
		if p.ignoresQueue {
			queue = 0
		}
		for range out.Actions[1:] {
			p.pending = append(p.pending, queue)
		}
		p.nextIn = time.Now()
	}
	return nil, nil
}

func TestVerdicts(t *testing.T) {
	const mbit = topology.Mbit
	strict := [2]int{0, 1}
	for _, c := range []struct {
		name string
		port port
		want Verdict
	}{
		{"strict", port{weights: strict, intake: 50 * mbit, wire: 2 * mbit, holds: 1000}, Strict},
		{"strict with short queues", port{weights: strict, intake: 50 * mbit, wire: 2 * mbit, holds: 50}, Strict},
		{"strict with a slow processor", port{weights: strict, intake: 3 * mbit, wire: 2 * mbit, holds: 1000}, Strict},
		{"equal", port{weights: [2]int{1, 1}, intake: 50 * mbit, wire: 2 * mbit, holds: 1000}, NotStrict},
		{"weighted", port{weights: [2]int{1, 10}, intake: 50 * mbit, wire: 2 * mbit, holds: 1000}, NotStrict},
		{"inverted", port{weights: [2]int{1, 0}, intake: 50 * mbit, wire: 2 * mbit, holds: 1000}, NotStrict},
		{"one queue", port{weights: strict, intake: 50 * mbit, wire: 2 * mbit, holds: 1000, ignoresQueue: true}, Uncounted},
		{"strict but too fast", port{weights: strict, intake: 50 * mbit, wire: 1000 * mbit, holds: 1000}, Unknown},
		{"equal but too fast", port{weights: [2]int{1, 1}, intake: 50 * mbit, wire: 1000 * mbit, holds: 1000}, Unknown},
	} {
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				l := newLoader(&c.port, topology.Port{}, qos.Egress{Rate: c.port.wire, MaxFrame: 1518, Classes: &qos.Classes{}})
				l.mayLoad = func() error { return nil }
				c.port.frame, c.port.nextOnWire = topology.Size(len(l.frame)), time.Now()
				if got, err := l.compare(t.Context(), 1, 0); err != nil || got.Verdict != c.want {
					t.Errorf("got %+v and %v, want %s", got, err, c.want)
				}
			})
		})
	}
}

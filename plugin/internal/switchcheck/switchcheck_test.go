package switchcheck

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// scripted is a switch with one port, which has all that sessions need until a test takes something away.
type scripted struct {
	// sent has the count of each queue.
	sent                      map[uint32]uint64
	ignoresSetQueue, silent   bool
	groups                    openflow.GroupFeatures
	refuseGroup               func(openflow.Group) *openflow.Error
	installed                 int
	entries                   uint32
	instructions              []uint16
	fields                    []neededField
	ratedQueue                uint32
	rateProperty, thousandths uint16
}

func newScripted() *scripted {
	return &scripted{
		sent: map[uint32]uint64{0: 0, 1: 5, 2: 0}, entries: 1000, instructions: []uint16{4, 6}, fields: neededFields,
		groups:      openflow.GroupFeatures{Types: 1, MaxGroups: [4]uint32{32}, Actions: [4]uint32{1 | 1<<21 | 1<<25}},
		refuseGroup: func(openflow.Group) *openflow.Error { return nil },
	}
}

func entry(kind uint16, body []byte) []byte {
	return append(binary.BigEndian.AppendUint32(nil, uint32(kind)<<16|uint32(4+len(body))), body...)
}

func (s *scripted) tablePage() []byte {
	var instructions, fields []byte
	for _, kind := range s.instructions {
		instructions = append(instructions, entry(kind, nil)...)
	}
	for _, field := range s.fields {
		fields = append(fields, 0x80, 0, field.number<<1|1, 0)
	}
	table := binary.BigEndian.AppendUint32(make([]byte, 60), s.entries)
	for _, property := range [][]byte{entry(0, instructions), entry(8, fields)} {
		table = slices.Concat(table, property, make([]byte, -len(property)&7))
	}
	binary.BigEndian.PutUint16(table, uint16(len(table)))
	return append([]byte{1: 12, 7: 0}, table...)
}

func (s *scripted) queueConfig() []byte {
	rate := make([]byte, 12)
	binary.BigEndian.PutUint16(rate[4:], s.thousandths)
	return slices.Concat([]byte{3: 1, 7: 0}, binary.BigEndian.AppendUint32(nil, s.ratedQueue), []byte{3: 1, 5: 32, 11: 0}, entry(s.rateProperty, rate))
}

func (s *scripted) Exchange(_ context.Context, messages ...openflow.Message) (replies []openflow.Message, err error) {
	if s.silent {
		return nil, context.DeadlineExceeded
	}
	for _, message := range messages {
		switch m := message.(type) {
		case *openflow.Query[openflow.QueueStats]:
			page := &openflow.Page[openflow.QueueStats]{}
			for id, packets := range s.sent {
				page.Entries = append(page.Entries, openflow.QueueStats{Port: 1, Queue: id, Packets: packets})
			}
			replies = append(replies, page)
		case *openflow.Query[openflow.GroupFeatures]:
			replies = append(replies, &openflow.Page[openflow.GroupFeatures]{Entries: []openflow.GroupFeatures{s.groups}})
		case *openflow.GroupMod:
			if m.Command == openflow.Delete {
				s.installed = 0
			} else if refusal := s.refuseGroup(m.Group); refusal != nil {
				err = refusal
			} else {
				s.installed++
			}
		case *openflow.PacketOut:
			if !s.ignoresSetQueue {
				s.sent[uint32(m.Actions[0].(openflow.SetQueue))]++
			}
		case *openflow.Unknown:
			if m.Type == 22 {
				replies = append(replies, &openflow.Unknown{Type: 23, Body: s.queueConfig()})
			} else {
				replies = append(replies, &openflow.Unknown{Type: 19, Body: s.tablePage()})
			}
		}
	}
	return replies, err
}

var testPorts = []Port{{
	Port:   topology.Port{ID: topology.PortID{Number: 1}, Name: "p1", Speed: topology.Gbit},
	Egress: qos.Egress{Rate: topology.Gbit, Classes: &qos.Classes{List: []qos.Class{{Queue: 1}, {Queue: 2}}}},
}}

// audit checks the port at a second of the test's time.
func audit(t *testing.T, c *Checker, second int64) error {
	t.Helper()
	c.Check(t.Context(), testPorts, true, time.Unix(1e9+second, 0))
	_, fault := c.Verdict(1)
	return fault
}

func TestWhatASwitchLacksIsNamed(t *testing.T) {
	refuse := func(kind openflow.ErrorType, code uint16, actions int) func(*scripted) {
		return func(s *scripted) {
			s.refuseGroup = func(g openflow.Group) *openflow.Error {
				if len(g.Buckets[0].Actions) < actions {
					return nil
				}
				return &openflow.Error{Type: kind, Code: code}
			}
		}
	}
	rate := func(queue uint32, property, thousandths uint16) func(*scripted) {
		return func(s *scripted) { s.ratedQueue, s.rateProperty, s.thousandths = queue, property, thousandths }
	}
	const sound = "port: <nil>, rewrite: <nil>, meter: <nil>, trees: 375"
	for _, c := range []struct {
		change func(*scripted)
		want   string
	}{
		{func(*scripted) {}, sound},
		{func(s *scripted) { delete(s.sent, 2) }, "port: p1: it has no queue 2 (it lists the queues [0 1])"},
		{func(s *scripted) { s.ignoresSetQueue = true }, "port: p1: set_queue does not select its queue 1"},
		{func(s *scripted) { s.groups.Types = 2 }, "port: p1: its switch has no groups of type ALL"},
		{func(s *scripted) { s.groups.Actions[0] = 1 }, "port: p1: its switch's groups have no set_queue"},
		{func(s *scripted) { s.groups.Actions[0] = 0 }, sound},
		{func(s *scripted) { s.groups.Actions[0] = 1 | 1<<21 }, "port: <nil>, rewrite: its groups cannot rewrite"},
		{refuse(openflow.ErrorBadAction, 13, 3), "port: <nil>, rewrite: its groups cannot rewrite a MAC address (OFPBAC_BAD_SET_TYPE)"},
		{refuse(openflow.ErrorBadAction, 0, 2), "port: p1: its switch refuses a group with set_queue"},
		{refuse(openflow.ErrorGroupModFailed, 1, 2), "give --first-group 1 --max-sessions 14"},
		{refuse(openflow.ErrorGroupModFailed, 3, 2), sound},
		{func(s *scripted) { s.instructions = []uint16{4} }, "port: <nil>, rewrite: <nil>, meter: its flow table 0 has no meter instruction"},
		{func(s *scripted) { s.instructions = []uint16{6} }, "port: p1: its switch's flow table 0 has no apply-actions"},
		{func(s *scripted) { s.fields = neededFields[:9] }, "cannot match ipv6_dst, icmpv6_type"},
		{func(s *scripted) { s.entries = 68 }, "meter: <nil>, trees: 10"},
		{func(s *scripted) { s.entries = 40 }, "holds only 40 flows"},
		{rate(2, 2, 500), "port: p1: its queue 2 has a max-rate of 500 Mbit/s"},
		{rate(2, 2, 1000), sound},
		{rate(2, 1, 0xffff), sound},
		{rate(1, 1, 100), sound},
		{rate(0, 1, 100), "port: p1: its queue 0 has a min-rate of 100 Mbit/s"},
	} {
		sw := newScripted()
		c.change(sw)
		checker := New(sw, qos.DefaultLayout())
		_ = audit(t, checker, 0)
		fault := audit(t, checker, 6)
		limits := checker.Limits()
		got := fmt.Sprintf("port: %v, rewrite: %v, meter: %v, trees: %d", fault, limits.RewriteFault, limits.MeterFault, limits.Trees)
		if !strings.Contains(got, c.want) || sw.installed > 0 {
			t.Errorf("got %q with %d groups left, want %q", got, sw.installed, c.want)
		}
	}
}

func TestQueuesThatReturnAreProvenAgain(t *testing.T) {
	sw := newScripted()
	c := New(sw, qos.DefaultLayout())
	if err := audit(t, c, 0); err != nil {
		t.Fatal(err)
	}
	sw.silent = true
	if err := audit(t, c, 1); err != nil {
		t.Errorf("a slow switch lost its verdict: %v", err)
	}
	sw.silent = false
	clear(sw.sent)
	if err := audit(t, c, 2); err == nil || !strings.Contains(err.Error(), "it lists no queues") {
		t.Errorf("without its queues: %v", err)
	}
	sw.sent = map[uint32]uint64{1: 0, 2: 0}
	sw.ignoresSetQueue = true
	if err := audit(t, c, 3); !errors.Is(err, qos.ErrSettling) {
		t.Errorf("before its counters move: %v", err)
	}
	sw.ignoresSetQueue = false
	if err := audit(t, c, 4); err != nil {
		t.Errorf("with its queues back: %v", err)
	}
}

func FuzzReplies(f *testing.F) {
	f.Add(newScripted().tablePage()[multipartHeader:])
	f.Add(newScripted().queueConfig()[configHeader:])
	f.Fuzz(func(t *testing.T, data []byte) {
		tables := parseTables(data)
		for _, table := range tables {
			table.verdict()
		}
		if len(tables) > len(data)/tableHeader || len(parseQueues(data)) > len(data)/queueHeader {
			t.Errorf("%d bytes gave more entries than they can hold", len(data))
		}
	})
}

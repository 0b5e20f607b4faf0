// Package packetsim runs sessions' compiled meters, groups, flows and queues,
// packet by packet, on a simulated clock. It is deterministic and needs no root.
//
// Meters behave as Open vSwitch's do and queues as Linux's HTB does. Switches
// stall for as long as the link model allows, and every port is flooded. Agents
// that hold packets are as late, and their clocks as wrong, as they may be.
package packetsim

import (
	"slices"
	"time"

	"github.com/modacast/modacast/internal/minheap"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Lost is the time of a packet that never got somewhere.
const Lost time.Duration = -1

// Link is what leaves a port.
type Link struct {
	Egress qos.Egress
	// Wire is the speed at which frames are put on it, once the queues let them go.
	Wire  topology.Rate
	Delay time.Duration
	// To is zero for a link to a host.
	To topology.PortID
}

// Source is a session's plan, and the frames that reach its first switch.
type Source struct {
	Plan   qos.Plan
	Frames []Frame
}

// Frame is a packet. A source's go by rising time.
type Frame struct {
	At   time.Duration
	Size topology.Size
}

// Network is what to simulate.
type Network struct {
	Links   map[topology.PortID]Link
	Sources []Source
	// Stall is how long a switch may stop. Each does so about half of the time, at
	// moments that Seed decides.
	Stall time.Duration
	Seed  uint64
	// NoLending keeps sessions to their guaranteed rates, which is all that the
	// link model counts on. HTB does lend them what is idle.
	NoLending bool
}

// Trace gives, for each link of a source's tree, when each frame reached its far
// end, or Lost. The links go by the ports that they leave.
type Trace map[topology.PortID][]time.Duration

type packet struct {
	source, number int
	size           topology.Size
	// stamp is by the clock of the agent that made it, and zero until then.
	stamp time.Duration
}

type simulation struct {
	Network
	now    time.Duration
	events minheap.Heap[int64, func()]
	// scheduled orders the events of one instant.
	scheduled int64
	rules     map[openflow.DatapathID]*openflow.Rules
	meters    map[meterKey]*meter
	ports     map[topology.PortID]*port
	agents    map[agentKey]*agent
	traces    []Trace
	// travelling counts the packets not yet delivered or dropped. The flood ends with them.
	travelling int
}

type meterKey struct {
	sw openflow.DatapathID
	id openflow.MeterID
}

// Run returns a trace for each source. Simulated time must stay under eight minutes.
func (n Network) Run() []Trace {
	s := &simulation{
		Network: n, rules: map[openflow.DatapathID]*openflow.Rules{}, meters: map[meterKey]*meter{},
		ports: map[topology.PortID]*port{}, agents: map[agentKey]*agent{},
	}
	for i, source := range n.Sources {
		s.install(source)
		for number, frame := range source.Frames {
			s.arrive(source.Plan.Ingress, packet{source: i, number: number, size: frame.Size}, frame.At)
		}
	}
	for s.events.Len() > 0 {
		key, event := s.events.Pop()
		s.now = time.Duration(key >> orderBits)
		event()
	}
	return s.traces
}

const orderBits = 24

func (s *simulation) at(when time.Duration, event func()) {
	s.scheduled++
	s.events.Push(int64(when)<<orderBits|s.scheduled&(1<<orderBits-1), event)
}

func (s *simulation) install(source Source) {
	for _, sw := range source.Plan.Switches() {
		if s.rules[sw] == nil {
			s.rules[sw] = &openflow.Rules{}
		}
		rules := source.Plan.Rules(sw, true)
		s.rules[sw].Include(rules)
		for _, entry := range rules.Meters {
			s.meters[meterKey{sw, entry.ID}] = newMeter(entry.Bands[0])
		}
	}
	trace := Trace{}
	for _, branch := range source.Plan.Branches {
		if s.ports[branch.From] == nil {
			p := newPort(s, branch.From)
			s.ports[branch.From] = p
			s.at(0, p.serve)
		}
		s.ports[branch.From].addQueue(branch.Queue)
		trace[branch.From] = slices.Repeat([]time.Duration{Lost}, len(source.Frames))
	}
	s.traces = append(s.traces, trace)
}

// arrive has a switch take a packet, at the end of any stall. Packets keep their order.
func (s *simulation) arrive(in topology.PortID, p packet, when time.Duration) {
	s.travelling++
	s.at(when, func() {
		s.at(s.stalled(when, s.Stall, uint64(in.Switch)), func() { s.travelling--; s.forward(in, p) })
	})
}

// stalled returns when something that stops for a spell, about half of the time, next runs.
func (s *simulation) stalled(when, spell time.Duration, who uint64) time.Duration {
	if spell > 0 && s.coin(uint64(when/spell)+who<<32) {
		return when.Truncate(spell) + spell - 1
	}
	return when
}

func (s *simulation) coin(toss uint64) bool {
	mixed := (s.Seed + toss) * 0x9e3779b97f4a7c15
	return (mixed^mixed>>29)*0xbf58476d1ce4e5b9>>63 == 1
}

func (s *simulation) forward(in topology.PortID, p packet) {
	rules, stream := s.rules[in.Switch], s.Sources[p.source].Plan.Stream
	var best *openflow.Flow
	for i := range rules.Flows {
		f := &rules.Flows[i]
		if m := &f.Match; (m.InPort == 0 || m.InPort == in.Number) && m.IPDst.Contains(stream.Group) && m.IPSrc.Contains(stream.Source) &&
			(best == nil || f.Priority > best.Priority) {
			best = f
		}
	}
	if best == nil || best.Instructions.Meter != 0 && !s.meters[meterKey{in.Switch, best.Instructions.Meter}].pass(s.now, p.size) {
		return
	}
	s.apply(in.Switch, best.Instructions.Apply, p)
}

func (s *simulation) apply(sw openflow.DatapathID, actions []openflow.Action, p packet) {
	var queue qos.QueueID
	for _, action := range actions {
		switch action := action.(type) {
		case openflow.SetQueue:
			queue = qos.QueueID(action)
		case openflow.Output:
			if plan := &s.Sources[p.source].Plan; plan.Hold != nil && plan.Hold.Agents[sw].Port == action.Port {
				s.hold(sw, plan, p)
			} else {
				s.ports[topology.PortID{Switch: sw, Number: action.Port}].enqueue(queue, p)
			}
		case openflow.ToGroup:
			groups := s.rules[sw].Groups
			for _, bucket := range groups[slices.IndexFunc(groups, func(g openflow.Group) bool { return g.ID == openflow.GroupID(action) })].Buckets {
				s.apply(sw, bucket.Actions, p)
			}
		}
	}
}

// meter counts bits, starts full, and refills by the millisecond.
type meter struct {
	band   openflow.Band
	bits   int64
	usedAt time.Duration
}

func newMeter(band openflow.Band) *meter { return &meter{band: band, bits: 1000 * int64(band.Burst)} }

func (m *meter) pass(now time.Duration, size topology.Size) bool {
	capacity, rate := 1000*int64(m.band.Burst), int64(m.band.Rate)
	elapsed := min(now.Milliseconds()-m.usedAt.Milliseconds(), capacity/rate)
	if m.bits, m.usedAt = min(capacity, m.bits+elapsed*rate), now; m.bits < 8*int64(size) {
		return false
	}
	m.bits -= 8 * int64(size)
	return true
}

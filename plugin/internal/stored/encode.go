package stored

import (
	"slices"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Encode returns a record's stored form. policy is the name of the policy that created the session,
// or empty.
func Encode(r controller.Record, policy string) ([]byte, error) {
	buffers := getScratch()
	defer scratchPool.Put(buffers)
	return marshal(fromRecord(r, policy, buffers), buffers)
}

func fromRecord(r controller.Record, policy string, buffers *scratch) *record {
	out := &record{Version: Version, Policy: policy, Members: fromAddrs(r.Members), Promised: fromAddrs(r.Promised), Live: fromSession(r.Live, buffers)}
	for _, session := range r.Draining {
		out.Draining = append(out.Draining, fromSession(session, buffers))
	}
	return out
}

func fromTraffic(t qos.Traffic) traffic { return traffic{int64(t.Rate), int64(t.Burst)} }
func fromPort(p topology.PortID) port   { return port{uint64(p.Switch), uint64(p.Number)} }

func fromEgress(e qos.Egress) egress {
	return egress{int64(e.Rate), int64(e.Reservable), e.MaxQueues, int64(e.MaxFrame), int64(e.MaxDepth), int64(e.Intake), e.Blocking, e.Jitter}
}

func fromSession(s *controller.Session, buffers *scratch) *tree {
	l := s.Plan.Layout
	t := &tree{
		Request: request{
			s.Name, address{addr: s.Source}, address{addr: s.Group}, s.VLAN, fromAddrs(s.Receivers), s.Open,
			fromTraffic(s.Traffic), s.MaxDelay, s.MaxSkew, s.Priority, s.Preempt, string(s.Hold), string(s.Budgets), s.Join.From, s.Join.Ports,
		},
		Rule:   string(s.Rule),
		Layout: layout{l.Cookie, l.Table, l.Priority, l.Sessions, uint32(l.FirstMeter), uint32(l.FirstGroup)},
		ID:     s.Plan.ID, MeterSlot: s.Plan.MeterSlot, Labelled: s.Plan.Labelled, Meter: fromTraffic(s.Plan.Meter), Delay: s.Delay, Skew: s.Skew, Cost: s.Cost,
		Windows: make([]window, 0, len(s.Windows)),
	}
	firstLink := len(buffers.links)
	for i := range s.Links {
		from := &s.Links[i]
		hop := &from.Hop
		e := fromEgress(hop.Egress)
		egressIndex := slices.Index(t.Egresses, e)
		if egressIndex < 0 {
			egressIndex = len(t.Egresses)
			t.Egresses = append(t.Egresses, e)
		}
		firstHost := len(buffers.hosts)
		buffers.hosts = appendAddresses(buffers.hosts, from.Hosts)
		to := link{
			From: from.From, To: from.To, Interface: from.Interface, Out: fromPort(from.Out), In: fromPort(from.In), Hosts: buffers.hosts[firstHost:],
			Delay: [3]time.Duration{hop.Delay.Least, hop.Delay.Measured, hop.Delay.Most}, Capped: hop.Delay.Capped, Egress: egressIndex,
			Allowance: hop.Allowance, Traffic: fromTraffic(hop.Traffic), Budget: from.Budget, Held: from.Held, Class: hop.Class, Limit: hop.Limit,
		}
		// The first link is the source's own, and has no queue.
		if i > 0 {
			branch := &s.Plan.Branches[i-1]
			to.Queue = uint32(branch.Queue.ID)
			to.Rate = int64(branch.Queue.Rate)
			to.Depth = int64(branch.Queue.Depth)
			to.After = branch.After
		}
		buffers.links = append(buffers.links, to)
	}
	t.Links = buffers.links[firstLink:]
	for _, w := range s.Windows {
		t.Windows = append(t.Windows, window{address{addr: w.Receiver}, w.Earliest, w.Latest, w.Held})
	}
	if hold := s.Plan.Hold; hold != nil {
		t.Hold = &holding{map[uint64]agent{}, fromTraffic(hold.Traffic), hold.Target}
		for sw, a := range hold.Agents {
			t.Hold.Agents[uint64(sw)] = agent{uint32(a.Port), a.Precision, a.ClockError, int64(a.Buffer), a.FramesPerSecond}
		}
	}
	if s.Unheld != nil {
		t.Unheld = &fallback{Reason: s.Unheld.Reason}
		for _, sw := range s.Unheld.Switches {
			t.Unheld.Switches = append(t.Unheld.Switches, uint64(sw))
		}
	}
	return t
}

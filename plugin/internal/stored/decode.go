package stored

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Decode is the inverse of [Encode]. Decoded sessions stay in memory, so their slices have no spare
// capacity and they share equal names. The result does not refer to data.
func Decode(data []byte) (r controller.Record, policy string, err error) {
	buffers := getScratch()
	defer scratchPool.Put(buffers)
	in := unmarshalFast(data, buffers)
	if in == nil {
		in, err = unmarshal(data)
	}
	// The version is checked before err. A later format may give a key another type, and
	// encoding/json then still decodes the other keys.
	switch {
	case in.Version > Version:
		return r, "", fmt.Errorf("it is in format %d, from a later modacast; this one reads up to %d", in.Version, Version)
	case err != nil:
		return r, "", fmt.Errorf("it is damaged: %w", err)
	case in.Version < 1 || in.Live == nil || slices.Contains(in.Draining, nil):
		return r, "", errors.New("it is damaged: its version or a tree is missing")
	}
	r, err = in.value()
	if err != nil {
		return r, "", fmt.Errorf("it is damaged: %w", err)
	}
	return r, intern(in.Policy), nil
}

// unmarshal decodes a record with encoding/json alone. With an error, it returns the part that
// could be decoded.
func unmarshal(data []byte) (*record, error) {
	var r record
	err := json.Unmarshal(data, &r)
	for _, t := range r.trees() {
		if t == nil {
			continue
		}
		for i := range t.Links {
			l := &t.Links[i]
			l.From = intern(l.From)
			l.To = intern(l.To)
			l.Interface = intern(l.Interface)
		}
	}
	return &r, err
}

func (r *record) value() (out controller.Record, err error) {
	out = controller.Record{Members: toAddrs(r.Members), Promised: toAddrs(r.Promised), Draining: makeExact[*controller.Session](len(r.Draining))}
	for i, t := range r.Draining {
		out.Draining[i], err = t.session()
		if err != nil {
			return controller.Record{}, err
		}
	}
	out.Live, err = r.Live.session()
	return out, err
}

// makeExact returns a slice without spare capacity, or nil for a length of zero.
func makeExact[T any](length int) []T {
	if length == 0 {
		return nil
	}
	return make([]T, length)
}

func (t traffic) value() qos.Traffic {
	return qos.Traffic{Rate: topology.Rate(t[0]), Burst: topology.Size(t[1])}
}

func (p port) value() topology.PortID {
	return topology.PortID{Switch: openflow.DatapathID(p[0]), Number: openflow.PortNo(p[1])}
}

func (t *tree) session() (*controller.Session, error) {
	if len(t.Links) == 0 {
		return nil, errors.New("a tree has no links")
	}
	r, l := t.Request, t.Layout
	s := &controller.Session{Delay: t.Delay, Skew: t.Skew, Cost: t.Cost, Links: make([]controller.Link, len(t.Links)), Request: controller.Request{
		Name: r.Name, Source: r.Source.addr, Group: r.Group.addr, VLAN: r.VLAN, Receivers: toAddrs(r.Receivers), Open: r.Open,
		Traffic: r.Traffic.value(), MaxDelay: r.MaxDelay, MaxSkew: r.MaxSkew, Priority: r.Priority, Preempt: r.Preempt,
		Hold: controller.Hold(intern(r.Hold)), Budgets: controller.BudgetRule(intern(r.Budgets)), Join: controller.JoinLimit{From: r.JoinFrom, Ports: r.JoinPorts},
	}}
	s.Rule = cmp.Or(controller.BudgetRule(intern(t.Rule)), controller.Additive)
	if err := s.Rule.Validate(); err != nil {
		return nil, err
	}
	s.Plan = qos.Plan{
		ID: t.ID, MeterSlot: t.MeterSlot, Stream: s.Stream(), Labelled: t.Labelled, Ingress: t.Links[0].In.value(), Meter: t.Meter.value(), Hold: t.Hold.value(),
		Branches: make([]qos.Branch, 0, len(t.Links)-1), Layout: qos.Layout{
			Cookie: l.Cookie, Table: l.Table, Priority: l.Priority, Sessions: l.Sessions,
			FirstMeter: openflow.MeterID(l.FirstMeter), FirstGroup: openflow.GroupID(l.FirstGroup),
		},
	}
	for i := range t.Links {
		from := &t.Links[i]
		if from.Egress < 0 || from.Egress >= len(t.Egresses) {
			return nil, fmt.Errorf("link %s->%s has no kind of port", from.From, from.To)
		}
		s.Links[i] = from.value(t.Egresses[from.Egress])
		// The first link is the source's own, and has no queue.
		if i > 0 {
			queue := qos.Queue{ID: qos.QueueID(from.Queue), Stream: s.Plan.Stream, Rate: topology.Rate(from.Rate), Depth: topology.Size(from.Depth)}
			s.Plan.Branches = append(s.Plan.Branches, qos.Branch{From: from.Out.value(), To: from.In.value(), Queue: queue, After: from.After})
		}
	}
	copyHosts(s.Links, t.Links)
	s.Windows = makeExact[controller.Window](len(t.Windows))
	for i, w := range t.Windows {
		s.Windows[i] = controller.Window{Receiver: w.Receiver.addr, Earliest: w.Earliest, Latest: w.Latest, Held: w.Held}
	}
	if t.Unheld != nil {
		s.Unheld = &controller.Fallback{Reason: t.Unheld.Reason, Switches: makeExact[openflow.DatapathID](len(t.Unheld.Switches))}
		for i, sw := range t.Unheld.Switches {
			s.Unheld.Switches[i] = openflow.DatapathID(sw)
		}
	}
	return s, nil
}

// copyHosts sets the Hosts of every link with one allocation. Each link gets a part of the array
// with no spare capacity, so an append to one link's hosts cannot overwrite the next link's.
func copyHosts(to []controller.Link, from []link) {
	total := 0
	for i := range from {
		total += len(from[i].Hosts)
	}
	all := make([]netip.Addr, 0, total)
	for i := range from {
		start := len(all)
		for _, host := range from[i].Hosts {
			all = append(all, host.addr)
		}
		if len(all) > start {
			to[i].Hosts = slices.Clip(all[start:])
		}
	}
}

// value converts a link, except for its hosts.
func (l *link) value(e egress) controller.Link {
	return controller.Link{
		From: l.From, To: l.To, Interface: l.Interface, Out: l.Out.value(), In: l.In.value(),
		Budget: l.Budget, Held: l.Held, Reserved: topology.Rate(l.Rate), Hop: qos.Hop{
			Delay:     topology.Delay{Least: l.Delay[0], Measured: l.Delay[1], Most: l.Delay[2], Settled: !l.Capped, Capped: l.Capped},
			Allowance: l.Allowance, Class: l.Class, Limit: l.Limit, Traffic: l.Traffic.value(), Egress: qos.Egress{
				Rate: topology.Rate(e.Rate), Reservable: topology.Rate(e.Reservable), MaxQueues: e.MaxQueues,
				MaxFrame: topology.Size(e.MaxFrame), MaxDepth: topology.Size(e.MaxDepth), Intake: topology.Size(e.Intake),
				Blocking: e.Blocking, Jitter: e.Jitter,
			},
		},
	}
}

func (h *holding) value() *qos.Holding {
	if h == nil {
		return nil
	}
	hold := &qos.Holding{Agents: map[openflow.DatapathID]qos.Holder{}, Traffic: h.Traffic.value(), Target: h.Target}
	for sw, a := range h.Agents {
		hold.Agents[openflow.DatapathID(sw)] = qos.Holder{
			Port: openflow.PortNo(a.Port), Precision: a.Precision, ClockError: a.ClockError, Buffer: topology.Size(a.Buffer), FramesPerSecond: a.FramesPerSecond,
		}
	}
	return hold
}

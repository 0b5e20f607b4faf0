package gauge

import (
	"fmt"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
)

// Counts are a switch's counters at one moment.
type Counts struct {
	// Edition differs from one moment's to the next.
	Edition int
	// Standing has the flows that belong to no session and are for one port.
	Standing map[openflow.Match]uint64
	Meters   map[openflow.MeterID]openflow.MeterStats
	Queues   map[openflow.PortNo]map[qos.QueueID]qos.QueueCount
	Held     map[qos.Stream]qos.HoldCount

	arrivals map[arrival]uint32
}

type arrival struct {
	session uint32
	port    openflow.PortNo
}

// CountFlows starts a switch's counts with those of our flows.
func CountFlows(flows []openflow.FlowStats) Counts {
	counts := Counts{Standing: map[openflow.Match]uint64{}, arrivals: make(map[arrival]uint32, len(flows)/2)}
	for i := range flows {
		switch flow, packets := &flows[i].Flow, flows[i].Packets; {
		case flow.Match.InPort == 0:
		case uint32(flow.Cookie) == 0:
			counts.Standing[flow.Match] = packets
		default:
			counts.arrivals[arrival{uint32(flow.Cookie), flow.Match.InPort}] += uint32(packets)
		}
	}
	return counts
}

// Count takes the latest counters. It does nothing until the first switch has new ones.
func (s *Session) Count(tree *controller.Session, counts map[openflow.DatapathID]*Counts, now time.Time) (findings []Finding) {
	plan := &tree.Plan
	first := counts[plan.Ingress.Switch]
	if first == nil || first.Edition == s.edition {
		return nil
	}
	if meter, read := first.Meters[plan.MeterID()]; read && len(meter.Bands) == 1 {
		s.Packets = meter.Packets
		if news(&s.Policed, meter.Bands[0].Packets, &s.policedAt, now) {
			findings = append(findings, Finding{Kind: Policed, Text: fmt.Sprintf(
				"the source exceeds %v in bursts of %v, and the meter has dropped %d packets", tree.Traffic.Rate, tree.Traffic.Burst, s.Policed)})
		}
	}
	s.edition = first.Edition
	return append(append(findings, s.countHeld(plan, counts, now)...), s.countLinks(tree, counts, now)...)
}

func (s *Session) countHeld(plan *qos.Plan, counts map[openflow.DatapathID]*Counts, now time.Time) []Finding {
	if plan.Hold == nil {
		return nil
	}
	var late uint64
	for sw := range plan.Hold.Agents {
		if counts[sw] != nil {
			late += counts[sw].Held[plan.Stream].Late + counts[sw].Held[plan.Stream].Dropped
		}
	}
	if !news(&s.Late, late, &s.lateAt, now) {
		return nil
	}
	return []Finding{{Kind: Late, Text: fmt.Sprintf("%d packets have missed their time at an agent", late)}}
}

func (s *Session) countLinks(tree *controller.Session, counts map[openflow.DatapathID]*Counts, now time.Time) (findings []Finding) {
	plan, links := &tree.Plan, s.Links(tree)
	// passed is by switch: the packets that its flow has handed on.
	passed := map[openflow.DatapathID]uint32{plan.Ingress.Switch: uint32(s.Packets - min(s.Packets, s.Policed))}
	for i := range links {
		l, link := &links[i], &tree.Links[i+1]
		near, far := counts[link.Out.Switch], counts[link.In.Switch]
		if near == nil {
			continue
		}
		if queue, read := near.Queues[link.Out.Number][plan.Branches[i].Queue.ID]; read {
			if l.Sent = queue.Sent; news(&l.Dropped, queue.Dropped, &l.droppedAt, now) {
				findings = append(findings, Finding{Dropped, link.Name(), fmt.Sprintf("it has lost %d of the session's frames", l.Dropped)})
			}
		}
		if len(link.Hosts) > 0 || far == nil {
			continue
		}
		entered := passed[link.Out.Switch]
		left, read := far.arrivals[arrival{plan.ID, link.In.Number}]
		passed[link.In.Switch] = left
		// A packet may be on the link for longer than between two counts.
		if left != l.left || !read || link.Budget > time.Second {
			l.stalls = 0
		} else if entered > l.entered {
			l.stalls = inARow(l.stalls, true)
		}
		l.entered, l.left = entered, left
		findings = append(findings, l.judge(link)...)
	}
	return findings
}

// news stores a count of mishaps, and reports whether they have begun anew.
func news(count *uint64, latest uint64, lastAt *uint32, now time.Time) bool {
	grew := latest > *count
	begun := grew && uint32(now.Unix())-*lastAt > quietTime
	if *count = latest; grew {
		*lastAt = uint32(now.Unix())
	}
	return begun
}

package monitor

import (
	"fmt"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/protocol/event"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/switchsync"
	"github.com/modacast/modacast/qos"
)

// Count takes the latest counters. It does nothing until the first switch has new ones.
func (s *measurements) Count(tree *controller.Session, counts map[openflow.DatapathID]*switchsync.Counters, now time.Time) (findings []finding) {
	plan := &tree.Plan
	first := counts[plan.Ingress.Switch]
	if first == nil || first.Generation == s.generation {
		return nil
	}
	if meter, read := first.Meters[plan.MeterID()]; read && len(meter.Bands) == 1 {
		s.Packets = meter.Packets
		if begins(&s.Policed, meter.Bands[0].Packets, &s.policedAt, now) {
			findings = append(findings, finding{Kind: event.Policed, Text: fmt.Sprintf(
				"the source exceeds %v in bursts of %v, and the meter has dropped %d packets", tree.Traffic.Rate, tree.Traffic.Burst, s.Policed)})
		}
	}
	s.generation = first.Generation
	findings = append(findings, s.countHeld(plan, counts, now)...)
	return append(findings, s.countLinks(tree, counts, now)...)
}

func (s *measurements) countHeld(plan *qos.Plan, counts map[openflow.DatapathID]*switchsync.Counters, now time.Time) []finding {
	if plan.Hold == nil {
		return nil
	}
	var late uint64
	for sw := range plan.Hold.Agents {
		if counts[sw] != nil {
			late += counts[sw].Held[plan.Stream].Late + counts[sw].Held[plan.Stream].Dropped
		}
	}
	if !begins(&s.Late, late, &s.lateAt, now) {
		return nil
	}
	return []finding{{Kind: event.Late, Text: fmt.Sprintf("%d packets have missed their time at an agent", late)}}
}

func (s *measurements) countLinks(tree *controller.Session, counts map[openflow.DatapathID]*switchsync.Counters, now time.Time) (findings []finding) {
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
			l.Sent = queue.Sent
			if offered, known := passed[link.Out.Switch]; known {
				l.queue.note(offered, uint32(queue.Sent+queue.Dropped))
			}
			if begins(&l.Dropped, queue.Dropped, &l.droppedAt, now) {
				findings = append(findings, finding{event.Dropped, link.Name(), fmt.Sprintf("it has lost %d of the session's frames", l.Dropped)})
			}
		}
		if len(link.Hosts) > 0 || far == nil {
			findings = append(findings, l.judge(link)...)
			continue
		}
		entered := passed[link.Out.Switch]
		left, read := far.Arrivals[switchsync.Arrival{Session: plan.ID, Port: link.In.Number}]
		passed[link.In.Switch] = left
		// A packet may be on the link for longer than between two counts.
		if left != l.left || !read || link.Budget > time.Second {
			l.stalls = 0
		} else if entered > l.entered {
			l.stalls = inARow(l.stalls, true)
		}
		l.entered = entered
		l.left = left
		l.wiped = near.Wiped || far.Wiped
		findings = append(findings, l.judge(link)...)
	}
	return findings
}

// begins stores a count of lost or late packets, and reports whether it has begun to grow after a quiet time.
func begins(count *uint64, latest uint64, lastAt *uint32, now time.Time) bool {
	grew := latest > *count
	begun := grew && uint32(now.Unix())-*lastAt > quietTime
	*count = latest
	if grew {
		*lastAt = uint32(now.Unix())
	}
	return begun
}

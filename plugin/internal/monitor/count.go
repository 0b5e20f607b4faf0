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

type switchCounters = map[openflow.DatapathID]*switchsync.Counters

// Count takes the latest counters, and returns what they have added. It does nothing until the first switch has new ones.
func (s *measurements) Count(tree *controller.Session, counts switchCounters, now time.Time) (added usage, findings []finding) {
	plan := &tree.Plan
	first := counts[plan.Ingress.Switch]
	if first == nil || first.Generation == s.generation {
		return usage{}, nil
	}
	if meter, read := first.Meters[plan.MeterID()]; read && len(meter.Bands) == 1 {
		s.Packets = meter.Packets
		s.Bytes = meter.Bytes
		s.Policed = meter.Bands[0].Packets
		var report bool
		added, report = s.meter.note(meter, tree.Traffic, now)
		if report {
			findings = append(findings, finding{Kind: event.Policed, Text: "the " + s.meter.diagnosis(tree.Traffic).explain(tree, s.Policed)})
		}
	}
	s.generation = first.Generation
	findings = append(findings, s.countHeld(plan, counts, now)...)
	dropped, onLinks := s.countLinks(tree, counts, now)
	added.dropped = dropped
	return added, append(findings, onLinks...)
}

func (s *measurements) countHeld(plan *qos.Plan, counts switchCounters, now time.Time) []finding {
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

// countLinks takes the counters of the queues and flows, and returns how many more packets the queues have dropped.
func (s *measurements) countLinks(tree *controller.Session, counts switchCounters, now time.Time) (dropped uint64, findings []finding) {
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
			if link.Hop.Class > 0 {
				queue.Dropped = l.classDrops(plan.Branches[i].Queue.ID, queue.Dropped)
			}
			if offered, known := passed[link.Out.Switch]; known {
				l.queue.note(offered, uint32(queue.Sent+queue.Dropped))
			}
			dropped += queue.Dropped - min(queue.Dropped, l.Dropped)
			if begins(&l.Dropped, queue.Dropped, &l.droppedAt, now) {
				findings = append(findings, finding{event.Dropped, link.Name(), l.dropText(link)})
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
	return dropped, findings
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

// classDrops turns a class's count of dropped frames into the count since the session has used the link.
func (l *Link) classDrops(queue qos.QueueID, total uint64) uint64 {
	// The switch keeps only the lower bits of some counters, and starts again when a queue is made anew.
	added := int32(uint32(total) - l.classDropped)
	if l.class != uint16(queue) || added < 0 {
		added = 0
		l.queue = queueWatch{}
	}
	l.class = uint16(queue)
	l.classDropped = uint32(total)
	return l.Dropped + uint64(added)
}

func (l *Link) dropText(link *controller.Link) string {
	if link.Hop.Class > 0 {
		return fmt.Sprintf("queue %d, which the session shares, has lost %d frames", l.class, l.Dropped)
	}
	return fmt.Sprintf("it has lost %d of the session's frames", l.Dropped)
}

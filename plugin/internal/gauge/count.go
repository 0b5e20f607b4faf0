package gauge

import (
	"fmt"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
)

// Count takes the latest counters, about once a second.
func (s *Session) Count(tree *controller.Session, counts map[openflow.DatapathID]Counts, now time.Time) (findings []Finding) {
	s.follow(tree)
	plan := &tree.Plan
	if meter, read := counts[plan.Ingress.Switch].Meters[plan.MeterID()]; read && len(meter.Bands) == 1 {
		s.Packets = meter.Packets
		if news(&s.Policed, meter.Bands[0].Packets, &s.policedAt, now) {
			findings = append(findings, Finding{Kind: Policed, Text: fmt.Sprintf(
				"the source exceeds %v in bursts of %v, and the meter has dropped %d packets", tree.Traffic.Rate, tree.Traffic.Burst, s.Policed)})
		}
	}
	// passed is by switch: the packets that its flow has handed to its group.
	passed := map[openflow.DatapathID]uint64{plan.Ingress.Switch: s.Packets - min(s.Packets, s.Policed)}
	for i, link := range tree.Links[1:] {
		l := s.Links[link.Out]
		if queue, read := counts[link.Out.Switch].Queues[link.Out.Number][plan.Branches[i].Queue.ID]; read {
			if l.Sent = queue.Sent; news(&l.Dropped, queue.Dropped, &l.droppedAt, now) {
				findings = append(findings, Finding{Dropped, link.Name(), fmt.Sprintf("it has lost %d of the session's frames", l.Dropped)})
			}
		}
		if len(link.Hosts) > 0 {
			continue
		}
		entered := passed[link.Out.Switch]
		left, read := counts[link.In.Switch].Flows[plan.Match(link.In)]
		passed[link.In.Switch] = left
		// A packet may be on the link for longer than between two counts.
		if left != l.left || !read || link.Budget > time.Second {
			l.stalls = 0
		} else if entered > l.entered {
			l.stalls++
		}
		l.entered, l.left = entered, left
		findings = append(findings, l.judge(link)...)
	}
	return findings
}

// news stores a count of drops, and reports whether they have begun anew.
func news(count *uint64, latest uint64, droppedAt *time.Time, now time.Time) bool {
	grew := latest > *count
	begun := grew && now.Sub(*droppedAt) > quietTime
	if *count = latest; grew {
		*droppedAt = now
	}
	return begun
}

package monitor

import (
	"net/netip"
	"slices"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Prober sends probes through queues, as discovery does.
type Prober interface {
	Probe(from topology.PortID, queue qos.QueueID, host netip.Addr, vlan uint16)
	Take(from topology.PortID, queue qos.QueueID) topology.QueueSample
}

// probe is one that is to be sent.
type probe struct {
	from  topology.PortID
	queue qos.QueueID
	// host is set on a link to hosts.
	host netip.Addr
	// shared says that the queue is a class, which other sessions may be probing too.
	shared bool
}

// Probe judges the last probes and returns the next. It takes the links of one depth at a
// time, so that no packet's path has two probes on it: the link model has room for one.
func (s *measurements) Probe(tree *controller.Session, prober Prober, now time.Time) (next []probe, findings []finding) {
	unsure := false
	if s.probed != nil {
		findings, unsure = s.collect(tree, prober)
	}
	depths := tree.Depths()
	s.repeats = inARow(s.repeats, unsure && s.repeats < strikes)
	if s.repeats == 0 {
		s.depth = s.depth%max(1, slices.Max(depths)) + 1
	}
	for i, link := range tree.Links[1:] {
		if depths[i+1] == s.depth && !s.cut[link.Out] {
			var host netip.Addr
			if len(link.Hosts) > 0 {
				host = link.Hosts[0]
			}
			s.Links(tree)[i].awaited = true
			next = append(next, probe{link.Out, tree.Plan.Branches[i].Queue.ID, host, link.Hop.Class > 0})
		}
	}
	s.probed = tree
	s.ProbeAt = now.Add(qos.ProbeInterval + tree.Delay)
	return next, findings
}

// Abandon forgets the probes that are under way.
func (s *measurements) Abandon(prober Prober) {
	if s.probed != nil {
		s.collect(nil, prober)
	}
	s.probed = nil
}

func (s *measurements) collect(tree *controller.Session, prober Prober) (findings []finding, unsure bool) {
	depths := s.probed.Depths()
	var judged []int
	for i, link := range s.probed.Links[1:] {
		if depths[i+1] != s.depth {
			continue
		}
		sample := prober.Take(link.Out, s.probed.Plan.Branches[i].Queue.ID)
		// A host's answer can be held up or lost in its own queue.
		if tree != s.probed || sample.Doubtful || !sample.Arrived && len(link.Hosts) > 0 {
			continue
		}
		l := &s.Links(tree)[i]
		awaited := l.awaited
		l.awaited = false
		if !awaited || s.cut[link.Out] {
			continue
		}
		l.lost = inARow(l.lost, !sample.Arrived)
		if sample.Arrived {
			l.Probes++
			l.Delay = sample.Delay
			l.Worst = max(l.Worst, sample.Delay)
			// A round trip to a host can suggest that a bound is broken, but not show it.
			least := sample.Delay - sample.Noise
			l.late = inARow(l.late, least > link.Budget && len(link.Hosts) == 0)
			l.near = inARow(l.near, least > riskyDelay(&link))
			l.path.note(least)
		}
		judged = append(judged, i)
	}
	if len(judged) == 0 {
		return nil, false
	}
	s.sumPaths(tree)
	arrivals := standingArrivals(tree, s.Links(tree))
	for _, i := range judged {
		l := &s.links[i]
		link := &tree.Links[i+1]
		l.path.checkDeadline(arrivals[i], link.Deadline)
		findings = append(findings, l.judge(link)...)
		unsure = unsure || l.alarm != broken && l.near+l.lost > 0
	}
	return findings, unsure
}

// riskyDelay returns the delay above which a link is at risk.
func riskyDelay(link *controller.Link) time.Duration {
	own := link.Hop.Delay.Measured
	return own + (link.Budget-own)*riskShare/100
}

package plugin

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/plugin/internal/edge"
	"github.com/modacast/modacast/plugin/internal/gauge"
)

const (
	// The monitor goes through all sessions once an audit, in this many steps.
	monitorSteps = 10
	// probesPerStep limits the probes through sessions' queues. With many sessions,
	// each is probed less often.
	probesPerStep = 50
	// watchEvery is how many rounds pass before a session's hosts are watched anew.
	watchEvery = 20
)

// monitor holds the sessions' promises against measurements, and keeps their hosts
// under watch.
func (p *Plugin) monitor(ctx context.Context) {
	ticker := time.NewTicker(auditInterval / monitorSteps)
	defer ticker.Stop()
	var all, toProbe []*record
	for tick := 0; ; tick++ {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		p.mu.Lock()
		now, step := time.Now(), tick%monitorSteps
		if step == 0 {
			all = slices.SortedFunc(maps.Values(p.records), func(a, b *record) int { return a.stream.Compare(b.stream) })
			p.auditGap.Store(1 + uint64(p.controller.Queues()/queuesPerAudit+len(p.agents)/switchesPerAudit))
			p.edge.Expire(p.packetsOfLocked, p.sourceTimeout(), now)
		}
		for _, r := range all[len(all)*step/monitorSteps : len(all)*(step+1)/monitorSteps] {
			p.countLocked(r, tick/monitorSteps%watchEvery == 0, now)
		}
		if len(toProbe) == 0 {
			toProbe = all
		}
		for left := probesPerStep; left > 0 && len(toProbe) > 0 && p.adoption == nil; toProbe = toProbe[1:] {
			left -= p.probeLocked(toProbe[0], now)
		}
		p.mu.Unlock()
	}
}

// sourceTimeout is how long a source must be silent to count as gone. That is seen
// only at audits.
func (p *Plugin) sourceTimeout() time.Duration {
	return max(30*time.Second, 3*auditInterval*time.Duration(p.auditGap.Load()))
}

// treeOfLocked returns nil if the record's session has gone.
func (p *Plugin) treeOfLocked(r *record) *controller.Session {
	if p.records[r.name] != r {
		return nil
	}
	return p.controller.Carrying(r.stream)
}

func (p *Plugin) countLocked(r *record, watch bool, now time.Time) {
	tree := p.treeOfLocked(r)
	if tree == nil {
		return
	}
	if watch {
		p.scout.watch(slices.Concat(tree.Hosts(), tree.Receivers), tree.VLAN)
	}
	before := r.gauge.Packets
	if p.tell(r, r.gauge.Count(tree, p.counts, now)); r.gauge.Packets != before {
		r.activeAt = now
	}
}

func (p *Plugin) probeLocked(r *record, now time.Time) int {
	tree := p.treeOfLocked(r)
	if tree == nil || now.Before(r.gauge.ProbeAt) {
		return 0
	}
	if p.controller.Check(p.networkLocked(), tree) != nil {
		// The operator has been told, and lost probes would be no news.
		r.gauge.Abandon(p.scout)
		r.gauge.ProbeAt = now.Add(auditInterval)
		return 1
	}
	sent, findings := r.gauge.Probe(tree, p.scout, now)
	p.tell(r, findings)
	return sent
}

func (p *Plugin) tell(r *record, findings []gauge.Finding) {
	for _, finding := range findings {
		p.journal.add(Event{Kind: EventKind(finding.Kind), Session: r.name, Link: finding.Link, Text: finding.Text})
	}
}

// packetsOfLocked adds up a source's packets, whether or not a session took them.
func (p *Plugin) packetsOfLocked(seen edge.Sighting) uint64 {
	counts := p.counts[seen.Port.Switch]
	if counts == nil {
		return 0
	}
	packets := counts.Standing[seen.Match()]
	if tree := p.controller.Carrying(seen.Stream); tree != nil && tree.Plan.Ingress == seen.Port {
		packets += counts.Meters[tree.Plan.MeterID()].Packets
	}
	return packets
}

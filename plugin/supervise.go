package plugin

import (
	"context"
	"maps"
	"time"

	"github.com/modacast/modacast/topology"
)

const (
	// lookInterval is how often the supervisor wakes by itself.
	lookInterval = 100 * time.Millisecond
	// reviewInterval is how often every session is compared with the network when
	// there is no news, unless that takes more than a fiftieth of the time.
	reviewInterval = 250 * time.Millisecond
)

// supervisor keeps sessions whole while the network and their members change.
type supervisor struct {
	*Plugin
	graph   *topology.Graph
	outline outline
	// A review is due at reviewAt. Even with news, none comes before restAt, so that
	// they never take more than half of the time.
	reviewAt, restAt time.Time
}

// outline changes when the network gains or loses something, but not when a delay wanders.
type outline struct{ news, edges, links, hosts int }

func outlineOf(g *topology.Graph, news int) outline {
	o := outline{news: news}
	count := func(tally *int, counts bool) {
		if counts {
			*tally++
		}
	}
	for _, port := range g.Ports {
		count(&o.edges, port.Edge)
	}
	for _, link := range g.Links {
		count(&o.links, link.Delay.Settled)
	}
	for _, host := range g.Hosts {
		count(&o.hosts, host.Delay.Settled)
	}
	return o
}

func (p *Plugin) supervise(ctx context.Context) {
	s := supervisor{Plugin: p}
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
		case <-p.alert:
		}
		due, next := s.look(ctx, time.Now())
		for _, name := range due {
			s.mend(ctx, name)
		}
		timer.Reset(min(time.Until(next), lookInterval))
	}
}

// look takes in what has happened, and returns the sessions to mend and when to look again.
func (s *supervisor) look(ctx context.Context, now time.Time) (due []string, next time.Time) {
	changed := s.followGraph(now)
	news, next := s.edge.Take(now)
	for _, query := range news.Queries {
		s.scout.emit(query.Port, query.Frame)
	}
	for _, complaint := range news.Complaints {
		port, _ := s.graph.Port(complaint.Port)
		s.journal.add(Event{Kind: EventLimited, Text: "port " + port.Name + ": " + complaint.Err.Error()})
	}

	s.mu.Lock()
	defer s.unlock()
	if s.stopping {
		return nil, now.Add(lookInterval)
	}
	s.kickLocked(news.Switches)
	for s.draining.Len() > 0 && s.draining.Least() <= now.UnixNano() {
		_, empty := s.draining.Pop()
		s.controller.Remove(empty)
	}
	network := s.networkLocked()
	if s.adoptingLocked(network, now) {
		maps.Copy(s.roll.unsettled, news.Groups)
		return nil, next
	}
	s.callRollLocked(ctx, network, news.Groups, changed, now)
	if changed = s.suspect.Swap(false) || changed; changed && !now.Before(s.restAt) || !now.Before(s.reviewAt) {
		for _, name := range s.controller.Review(network, now) {
			s.reportLocked(network, name)
		}
		took := time.Since(now)
		s.reviewAt, s.restAt = now.Add(max(reviewInterval, 50*took)), now.Add(2*took)
	} else if changed {
		s.reviewAt, next = s.restAt, s.restAt
	}
	if changed {
		s.controller.Reconsider()
	}
	return s.controller.Due(now), next
}

// followGraph reports whether the network has gained or lost anything.
func (s *supervisor) followGraph(now time.Time) bool {
	latest := s.scout.view()
	g, news := latest.graph, latest.news
	if g == s.graph {
		return false
	}
	before := s.outline
	if s.graph, s.outline = g, outlineOf(g, news); s.outline == before {
		return false
	}
	s.edge.Follow(g, now)
	return true
}

// mend takes the lock for one session at a time, so that the first are back while
// the rest are still being planned.
func (s *supervisor) mend(ctx context.Context, name string) {
	s.mu.Lock()
	defer s.unlock()
	if s.stopping {
		return
	}
	network := s.networkLocked()
	session := s.controller.Mend(ctx, network, name, time.Now())
	if session == nil {
		s.reportLocked(network, name)
		return
	}
	s.changes.Go(func() {
		if _, err := s.replace(session, automatic); err != nil {
			s.log.Warn("a change to a session failed, and was undone", "name", name, "error", err)
		}
	})
}

package discovery

import (
	"time"

	"github.com/modacast/modacast/topology"
)

const (
	// Building graphs may take one part in so many of the time: for a switch, port or host that
	// has come or gone, and for any other change, such as a new estimate of a delay.
	urgentShare, ordinaryShare = 5, 50
	// longestLag is the most that the published graph lags behind discovery.
	longestLag = 100 * time.Millisecond
	// On a network of at most smallNetwork ports, whatever comes or goes is published at once.
	smallNetwork = 500
)

// View is one published graph. It never changes.
type View struct {
	Graph *topology.Graph
	// Changes counts the times that a switch, port or host had come or gone when the graph was built.
	Changes int
	// Generation rises when the network gains or loses something, but not when a delay only wanders.
	Generation int
	// Shape rises with Generation, except when all that is new is that some delay has settled.
	Shape int

	census census
	// replaced is closed when the next view is published.
	replaced chan struct{}
}

// Replaced is closed when the next view is published.
func (v *View) Replaced() <-chan struct{} { return v.replaced }

// census counts what a graph has, so that two graphs can be compared quickly.
type census struct {
	shape
	measuredLinks, measuredHosts int
	settled                      bool
}

type shape struct{ changes, routedChanges, edgePorts, links int }

func takeCensus(g *topology.Graph, changes int) census {
	c := census{shape: shape{changes: changes, links: len(g.Links)}, settled: g.Settled}
	for i := range g.Ports {
		if g.Ports[i].Edge {
			c.edgePorts++
		}
	}
	for i := range g.Links {
		if g.Links[i].Delay.Settled {
			c.measuredLinks++
		}
	}
	for i := range g.Hosts {
		if g.Hosts[i].Delay.Settled {
			c.measuredHosts++
		}
	}
	return c
}

// buildSchedule paces the building of graphs.
type buildSchedule struct {
	builtAt time.Time
	took    time.Duration
	// awaited says that Run knows of a change that is still to be published.
	awaited bool
}

// View returns the latest view.
func (s *Service) View() *View { return s.view.Load() }

// Graph returns the latest graph.
func (s *Service) Graph() *topology.Graph { return s.view.Load().Graph }

// nextBuild returns when a changed graph may next be built. The caller holds the lock.
func (s *Service) nextBuild() time.Time {
	last := s.view.Load()
	switch {
	case s.discovery.News() == last.Changes:
		return s.schedule.builtAt.Add(min(ordinaryShare*s.schedule.took, longestLag))
	case len(last.Graph.Ports) > smallNetwork:
		return s.schedule.builtAt.Add(min(urgentShare*s.schedule.took, longestLag))
	}
	return s.schedule.builtAt
}

// publishIfDue builds and publishes a graph if it has changed, and may be built. The caller holds the lock.
func (s *Service) publishIfDue() {
	last := s.view.Load()
	routedChanged := s.routes.changes != last.census.routedChanges
	if !s.discovery.Changed() && !routedChanged {
		return
	}
	start := time.Now()
	if start.Before(s.nextBuild()) && !routedChanged {
		return
	}
	next := &View{
		Graph: s.routes.addTo(s.discovery.Graph()), Changes: s.discovery.News(),
		Generation: last.Generation, Shape: last.Shape, replaced: make(chan struct{}),
	}
	next.census = takeCensus(next.Graph, next.Changes)
	next.census.routedChanges = s.routes.changes
	if next.census != last.census {
		next.Generation++
	}
	if next.census.shape != last.census.shape {
		next.Shape++
	}
	s.schedule = buildSchedule{builtAt: start, took: time.Since(start)}
	s.view.Store(next)
	close(last.replaced)
	if next.Generation != last.Generation {
		s.changed.Ring()
	}
}

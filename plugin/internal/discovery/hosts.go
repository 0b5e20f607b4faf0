package discovery

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/topology"
)

const (
	// AnswerTimeout is how long a request waits for its hosts to answer.
	AnswerTimeout = 4 * time.Second
	// measureTimeout is how long it waits for the link to a host that has answered to be measured.
	measureTimeout = 8 * time.Second
)

// Watch has hosts found, and their links measured, for about a minute from now.
// The routes' routers are sought on the same VLAN, since an open session there is to reach them.
func (s *Service) Watch(hosts []netip.Addr, vlan uint16) {
	now := time.Now()
	s.update(func() {
		s.routes.watchRouters(s.discovery, vlan, now)
		for _, addr := range hosts {
			s.discovery.Watch(s.routes.track(address{addr, vlan}, topology.PortID{}, now), vlan, now)
		}
	})
}

// Recall has a stored session's hosts sought first on the ports where they were.
func (s *Service) Recall(session *controller.Session) {
	now := time.Now()
	s.update(func() {
		for i := range session.Links {
			link := &session.Links[i]
			for _, addr := range link.Hosts {
				nextHop := s.routes.track(address{addr, session.VLAN}, topology.PortID{}, now)
				s.discovery.Recall(nextHop, session.VLAN, cmp.Or(link.Out, link.In), now)
			}
		}
	})
}

// Expect has a host that was heard from on a port asked for there at once.
func (s *Service) Expect(host topology.Host) {
	if host.Addr.IsUnspecified() {
		return
	}
	s.update(func() {
		now := time.Now()
		nextHop := s.routes.track(address{host.Addr, host.VLAN}, host.Port, now)
		// A packet with a routed source does not show that its router has moved, since any host can send one.
		elsewhere := slices.ContainsFunc(s.Graph().Locate(nextHop, host.VLAN), func(h topology.Host) bool { return h.Port != host.Port })
		if nextHop == host.Addr || !elsewhere {
			host.Addr = nextHop
			s.discovery.Expect(host, now)
		}
	})
}

// TimeToMeasure returns how long a request may wait for those of its hosts that are not yet
// measured, or zero if there are none. The channel is closed when the graph next changes.
func (s *Service) TimeToMeasure(hosts []netip.Addr, vlan uint16) (time.Duration, <-chan struct{}) {
	view := s.View()
	var timeout time.Duration
	for _, addr := range hosts {
		places := view.Graph.Locate(addr, vlan)
		if len(places) == 0 {
			timeout = max(timeout, AnswerTimeout)
		} else if len(places) == 1 && !places[0].Delay.Settled {
			timeout = measureTimeout
		}
	}
	if timeout > 0 {
		timeout = s.Stretch(timeout)
	}
	return timeout, view.replaced
}

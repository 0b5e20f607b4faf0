package monitor

import (
	"net/netip"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// micros is a delay in microseconds, or zero if it is not known.
type micros uint32

func inMicros(delay time.Duration) micros {
	return micros(max(1, min(delay, time.Hour).Microseconds()))
}

func (m micros) duration() time.Duration { return time.Duration(m) * time.Microsecond }

// Arrival returns the measured delay from the source to the link's receivers, and the highest that it has been.
// Each is zero while it is not known, and on a link between switches.
func (l *Link) Arrival() (last, worst time.Duration) {
	return l.arrival.duration(), l.worstArrival.duration()
}

// sumPaths sets the arrival of each link to receivers. That is the delay of the source's link plus the last probe's time
// on each link of the path. Probes do not pass through agents, so a held packet's planned release stands in for its wait there.
func (s *measurements) sumPaths(tree *controller.Session) {
	held := map[netip.Addr]time.Duration{}
	for _, window := range tree.Windows {
		if window.Held > 0 {
			held[window.Receiver] = window.Held
		}
	}
	// sinceIngress has the switches to which every link has been measured.
	sinceIngress := map[openflow.DatapathID]time.Duration{tree.Plan.Ingress.Switch: 0}
	links := s.Links(tree)
	for i := range links {
		l := &links[i]
		link := &tree.Links[i+1]
		upstream, known := sinceIngress[link.Out.Switch]
		switch {
		case !known || s.cut[link.Out] || l.Probes == 0 || l.lost > 0:
			l.arrival = 0
		case len(link.Hosts) == 0:
			sinceIngress[link.In.Switch] = upstream + l.Delay
		default:
			l.arrival = inMicros(tree.Links[0].Hop.Delay.Measured + max(upstream, held[link.Hosts[0]]) + l.Delay)
			l.worstArrival = max(l.worstArrival, l.arrival)
		}
	}
}

// setCut records the links that a fault has cut off, and forgets the delays to their receivers. Those links are not
// probed: the operator has been told of the fault, and lost probes would add nothing to that.
func (s *measurements) setCut(tree *controller.Session, cut map[topology.PortID]bool) {
	s.cut = cut
	links := s.Links(tree)
	for i := range links {
		if cut[tree.Links[i+1].Out] {
			links[i].arrival = 0
		}
	}
}

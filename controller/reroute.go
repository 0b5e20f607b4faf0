package controller

import "math"

// isKey reports whether a stop's switch forks or has a receiver.
func (d *draft) isKey(index int32) bool {
	next := &d.stops[index+1]
	return index == 0 || d.stops[index].forks > 1 || next.parent != index || next.index == none
}

// The roles of switches in a reroute. Others on the tree have their stop's index.
const (
	free    = -1
	carried = -2
)

// reach says which other ways a reroute tries.
type reach int

const (
	anyWay reach = iota
	nearWays
)

// reroute tries other ways to feed a stop's switch, one from each switch of the
// rest of the tree, and keeps each that is better. It tries only the ways whose
// weight, with the delay so far at the urgency's price, is within reach of the
// present one's.
func (s *search) reroute(index int32, weight func(*arc, float64) float64, urgency float64, within reach, better func() bool) {
	old := &s.old
	old.stops = append(old.stops[:0], s.current.stops...)
	target, limit := old.stops[index].arc.to, s.assignRoles(old, index, weight, urgency)
	if within == anyWay {
		limit = math.Inf(1)
	}
	for s.startAt(target); s.frontier.Len() > 0 && s.work > 0; {
		reached, at := s.frontier.Pop()
		switch role := s.role[at]; {
		case reached > limit:
			return
		case reached > s.distance[at]:
		case role >= 0:
			if reached+urgency*old.stops[role].arrival <= limit {
				s.tryFrom(old, at, target, better)
			}
		default:
			s.work -= 2 * len(s.in[at])
			for _, via := range s.in[at] {
				a := &s.arcs[via]
				if through := reached + weight(a, old.stops[index].burst); through < s.distance[a.from] && s.role[a.from] != carried {
					s.distance[a.from], s.onward[a.from] = through, via
					s.frontier.Push(through, a.from)
				}
			}
		}
	}
}

// assignRoles frees the switches that only lead to a stop, and returns the most
// that a near way may weigh.
func (s *search) assignRoles(d *draft, index int32, weight func(*arc, float64) float64, urgency float64) float64 {
	for sw := range s.role {
		s.role[sw] = free
	}
	s.role[s.root] = 0
	s.work -= len(d.stops)
	for i := int32(1); int(i) < len(d.stops)-len(s.exits); i++ {
		a := d.stops[i].arc
		if s.role[a.to] = i; i == index || s.role[a.from] == carried {
			s.role[a.to] = carried
		}
	}
	top, present := d.stops[index].parent, weight(d.stops[index].arc, d.stops[index].burst)
	for ; !d.isKey(top); top = d.stops[top].parent {
		s.role[d.stops[top].arc.to], present = free, present+weight(d.stops[top].arc, d.stops[top].burst)
	}
	return 1.3*present + urgency*d.stops[top].arrival
}

// tryFrom lays out the old tree with the way that leads from a switch to target.
func (s *search) tryFrom(old *draft, from, target int32, better func() bool) {
	old.follow(s.into)
	changed := false
	for at := from; at != target; at = s.arcs[s.onward[at]].to {
		next := s.arcs[s.onward[at]].to
		changed = changed || s.into[next] != s.onward[at]
		s.into[next] = s.onward[at]
	}
	if changed {
		if s.lay(s.trial, s.into); better() {
			s.current, s.trial = s.trial, s.current
		}
	}
	s.current.follow(s.into)
}

package controller

import (
	"fmt"
	"strconv"
	"time"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Cause is the kind of reason for a [Refusal].
type Cause string

// The causes of refusal.
const (
	// CauseHost is a source or receiver that is not in one known place.
	CauseHost Cause = "host"
	// CauseUnreachable is a receiver that no links lead to.
	CauseUnreachable Cause = "unreachable"
	// CauseUnenforceable is a switch or port that cannot keep a bound.
	CauseUnenforceable Cause = "unenforceable"
	// CauseCapacity is a link or switch that is full.
	CauseCapacity Cause = "capacity"
	// CauseDelay and CauseSkew are bounds that are too tight.
	CauseDelay Cause = "delay"
	CauseSkew  Cause = "skew"
)

// Refusal says why a request was not admitted, and what would fit.
type Refusal struct {
	Cause  Cause
	Reason string
	// LeastDelay and LeastSkew, where not zero, are what the bounds must be
	// raised to together.
	LeastDelay, LeastSkew time.Duration
	// MostRate, unless zero, is a lower rate that fits within the same bounds.
	MostRate topology.Rate

	// HoldWouldFit says that agents to hold its packets are all that it lacks.
	HoldWouldFit bool

	lacksAgent bool
	// atSource says that it would be the same for any receivers.
	atSource bool
}

// ForWantOfRoom reports whether emptier links might change the answer.
func (r *Refusal) ForWantOfRoom() bool {
	return !r.atSource && (r.Cause == CauseCapacity || r.Cause == CauseDelay || r.Cause == CauseSkew)
}

func (r *Refusal) Error() string {
	text := r.Reason
	if r.LeastDelay > 0 {
		text += "; the least max-delay possible is " + millis(r.LeastDelay)
	}
	if r.LeastSkew > 0 {
		text += "; the least max-skew possible is " + millis(r.LeastSkew)
	}
	if r.HoldWouldFit {
		text += "; holding would have worked, with an agent at the source's and each receiver's switch (serve --hold)"
	}
	if r.MostRate > 0 {
		text += fmt.Sprintf("; a rate of %v would fit", r.MostRate)
	}
	return text
}

func refuse(cause Cause, format string, args ...any) *Refusal {
	return &Refusal{Cause: cause, Reason: fmt.Sprintf(format, args...)}
}

func millis(d time.Duration) string {
	return strconv.FormatFloat(float64(d.Round(100*time.Microsecond))/1e6, 'f', -1, 64) + " ms"
}

// advisable rounds a bound up far enough that it still fits when the delay
// estimates have wandered a little.
func advisable(bound time.Duration) time.Duration {
	return (bound + 1250*time.Microsecond).Truncate(time.Millisecond)
}

// explainUnreachable names an obstacle on the path that has the fewest.
func (p *planner) explainUnreachable(edge Link) *Refusal {
	g := p.network.Graph
	paths := g.ShortestPaths(p.uplink.In.Switch, func(link topology.Link) float64 {
		switch out, cause, _ := p.obstacle(link.From, link.Delay); cause {
		case "":
			return 0
		case CauseCapacity:
			// Of two full links, the roomier is nearer to fitting.
			return 2 - min(1, float64(out.Free(out.reserved))/float64(p.enforced.Rate))
		default:
			return float64(2 * len(g.Links))
		}
	})
	for link, ok := paths.LastLink(edge.Out.Switch); ok; link, ok = paths.LastLink(link.From.Switch) {
		if _, cause, err := p.obstacle(link.From, link.Delay); err != nil {
			return refuse(cause, "no path to %s is open: link %s->%s %v", edge.To, g.Name(link.From.Switch), g.Name(link.To.Switch), err)
		}
	}
	return refuse(CauseUnreachable, "no links lead from %s to %s, where %s is%s", p.uplink.To, edge.From, edge.To, p.blindSpot())
}

// blindSpot names a switch that hides what is behind it, to follow a reason.
func (p *planner) blindSpot() string {
	for _, sw := range p.network.Graph.Switches {
		if fault := p.network.Switches[sw.ID].Fault; sw.Mute && fault != nil {
			return fmt.Sprintf("; the way may be through %s, and %v", p.network.Graph.Name(sw.ID), fault)
		}
	}
	return ""
}

// question names how hosts are asked for.
func (p *planner) question() string {
	question := "ARP"
	if p.request.Group.Is6() {
		question = "neighbour discovery"
	}
	if p.request.VLAN != 0 {
		question += fmt.Sprint(" on VLAN ", p.request.VLAN)
	}
	return question
}

// explainBounds describes the tree that came nearest to the bounds.
func (p *planner) explainBounds(s *search) *Refusal {
	var leastDelay, leastSkew time.Duration
	links := p.assemble(s.current)
	if len(links) == 1 {
		refusal := refuse(CauseDelay, "link %s alone can take %s", links[0].Name(), millis(links[0].Budget))
		refusal.LeastDelay = advisable(links[0].Budget)
		return refusal
	}
	if s.current.delay > s.delay {
		// Whether skew is in the way too shows only under the delay that is advised.
		leastDelay = advisable(time.Duration(s.current.delay) * time.Microsecond)
		s.delay = float64(leastDelay.Microseconds())
		if p.Baseline&ShortestPaths == 0 {
			s = newSearch(s.mesh, s.bounds, s.shortestPaths((*arc).least))
			s.fit()
		}
	}
	if s.current.skew > s.skew {
		leastSkew = advisable(time.Duration(s.current.skew) * time.Microsecond)
	}

	windows := arrivals(links)
	last, first := len(links)-1, len(links)-1
	for i := len(links) - len(p.edges); i < len(links); i++ {
		if windows[i].Latest > windows[last].Latest {
			last = i
		}
		if windows[i].Earliest < windows[first].Earliest {
			first = i
		}
	}
	tightest, distance := links[last], links[0].Hop.Delay.Measured
	for i := last; i > 0; i = links[i].parent {
		distance += links[i].Hop.Delay.Measured
		if links[i].Budget-links[i].Hop.Fixed() > tightest.Budget-tightest.Hop.Fixed() {
			tightest = links[i]
		}
	}
	free := p.ledger.Free(tightest.Out, tightest.Hop.Egress)

	refusal := refuse(CauseDelay, "receiver %s is %s away, and link %s has %v free", links[last].To, millis(distance), tightest.Name(), free)
	if leastDelay == 0 {
		refusal = refuse(CauseSkew, "a packet can reach %s after %s but %s only after %s, and link %s has %v free",
			links[first].To, millis(windows[first].Earliest), links[last].To, millis(windows[last].Latest), tightest.Name(), free)
	}
	refusal.LeastDelay, refusal.LeastSkew = leastDelay, leastSkew
	return refusal
}

// suggestRate finds a lower rate that fits, all else being the same. Bounds that a
// lower rate only just meets are better raised, so it is for a lack of capacity.
func (p planner) suggestRate(refusal *Refusal) {
	if refusal.Cause != CauseCapacity {
		return
	}
	try := func(rate topology.Rate) (*search, bool) {
		p.request.Traffic.Rate = rate
		s, refused := p.firstTree()
		return s, refused == nil && s.keptBy(s.current)
	}
	asked := p.request.Traffic.Rate
	s, fits := try(minRate)
	if !fits {
		return
	}
	uplink := p.uplink.Hop.Egress.Reservable - p.ledger.Entering(p.uplink.In)
	rate := min(asked, uplink, topology.Rate(min(s.widest(), 1e9)*1e6+0.5)-qos.Traffic{}.WithProbes().Rate)
	// A burst grows with its rate, so the widest path may be too slow.
	for range 4 {
		if rate = rate / topology.Kbit * topology.Kbit; rate >= minRate {
			if _, fits := try(rate); fits {
				refusal.MostRate = rate
				return
			}
		}
		rate /= 2
	}
}

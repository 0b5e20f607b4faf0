package packetsim_test

import (
	"cmp"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/planning/offline"
	"github.com/modacast/modacast/internal/protocol/fixedqueue"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// This file makes and books networks whose ports have fixed queues.

// newFixedScenario gives every port fixed queues if the seed is even. Otherwise about two switches in three have them.
func newFixedScenario(ctx context.Context, seed uint64) *scenario {
	const mostRequests, mostRefusals = 40, 5
	rng := rand.New(rand.NewPCG(seed, 18))
	s := &scenario{network: randomFixedNetwork(rng, seed%2 == 1), ctx: ctx, seed: seed}
	s.controller = controller.New(controller.Config{Allowance: s.allowance})
	for refusals := 0; s.requests < mostRequests && refusals < mostRefusals; {
		r := s.nextRequest(rng)
		// Shared classes give no lower bound on delay, so they need looser bounds than queues of one's own do.
		r.MaxDelay *= time.Duration(pick(rng, 1, 2))
		r.MaxSkew = pick(rng, nil, r.MaxSkew)
		if !s.admit(r, true) {
			refusals++
		}
	}
	s.fillUp(rng, s.fullestPort())
	s.busiest = s.fullestPort()
	return s
}

func (s *scenario) nextRequest(rng *rand.Rand) controller.Request {
	s.requests++
	return s.randomRequest(rng, s.requests)
}

// fillUp books sessions from a port's switch to the far end of its link, with ever smaller bursts, until the smallest is refused.
func (s *scenario) fillUp(rng *rand.Rand, port topology.PortID) {
	const mostRequests, leastBurst = 24, 100
	far := s.links[port].To.Switch
	if far == 0 {
		return
	}
	burst := topology.Size(12_800)
	for range mostRequests {
		r := s.nextRequest(rng)
		r.Source = offline.Addr(offline.Node(port.Switch))
		r.Receivers = append(r.Receivers[:0], offline.Addr(offline.Node(far)))
		r.Traffic = qos.Traffic{Rate: 20*topology.Kbit + topology.Rate(rng.Int64N(20*int64(burst))), Burst: burst}
		// An impossible bound gets advice, which leads to the highest classes that have room.
		r.MaxDelay = pick(rng, us, us, r.MaxDelay/4, time.Second)
		r.MaxSkew = nil
		before := s.controller.Reserved(port)
		s.admit(r, true)
		if s.controller.Reserved(port) == before {
			burst /= 2
		}
		if burst < leastBurst {
			return
		}
	}
}

func randomFixedNetwork(rng *rand.Rand, mixed bool) *network {
	m := randomMap(rng)
	// Where switches are quick and links are short, a session can come and go within one class's limit.
	scale := pick[time.Duration](rng, 1, 20)
	for i := range m.Cables {
		m.Cables[i].Delay /= scale
		// Behind a fast link, a burst reaches a slow one almost at once.
		m.Cables[i].Rate *= pick[topology.Rate](rng, 1, 1, 1, 8)
	}
	n := &network{Network: offline.Network(m, 1), allowance: us + upTo(rng, 5*ms/scale), slowWires: rng.IntN(2) == 0, hasClasses: true}
	n.addLinks(rng, pick(rng, 0, 300*us), func() topology.Rate { return pick[topology.Rate](rng, 12, 100, 1000, 1000) * topology.Mbit })
	cannotRewrite := rng.IntN(4) == 0
	for i, sw := range n.Graph.Switches {
		state := n.Switches[sw.ID]
		state.Allowance = pick(rng, 0, 20*us, us+upTo(rng, 5*ms/scale))
		if cannotRewrite && rng.IntN(2) == 0 {
			state.RewriteFault = errors.New("its groups cannot rewrite a MAC address")
		}
		n.Switches[sw.ID] = state
		if mixed && i > 0 && rng.IntN(5) < 2 {
			continue
		}
		count := 1 + rng.IntN(qos.MaxClasses)
		overhead := pick[topology.Rate](rng, 0, 40)
		for _, port := range n.Graph.Ports {
			if port.ID.Switch == sw.ID {
				n.fix(port.ID, randomClasses(rng, count, n.links[port.ID].Egress), overhead)
			}
		}
	}
	return n
}

// fix gives a port fixed queues. The port sends at their service rate and no faster, although its
// nominal rate is higher by a percentage of overhead.
func (n *network) fix(port topology.PortID, classes *qos.Classes, overhead topology.Rate) {
	link := n.links[port]
	link.Wire = classes.Service
	link.Egress = qos.Egress{
		Rate: classes.Service * (100 + overhead) / 100, Reservable: (classes.Service - classes.Other.Rate) * 99 / 100,
		MaxQueues: math.MaxInt32, MaxFrame: link.Egress.MaxFrame, Classes: classes,
	}
	n.links[port] = link
	n.Switches[port.Switch].Ports[port.Number] = controller.PortState{Egress: link.Egress}
}

func randomClasses(rng *rand.Rand, count int, shaped qos.Egress) *qos.Classes {
	c := &qos.Classes{Service: shaped.Rate, Other: qos.Traffic{
		Rate:  pick(rng, topology.Kbit, shaped.Rate/100, shaped.Rate/20),
		Burst: shaped.MaxFrame + pick(rng, topology.ProbeSize, 2*topology.ProbeSize, 3000),
	}}
	limits := fixedqueue.DefaultLimits(count, c.Service, c.Other.Burst)
	if rng.IntN(4) > 0 {
		limit := upTo(rng, 2*ms) + c.Service.TimeFor(2*c.Other.Burst)
		for i := range limits {
			limit += us + upTo(rng, min(2*limit, 80*ms/time.Duration(count)))
			limits[i] = limit
		}
	}
	hasSmallBuffers := rng.IntN(3) == 0
	ids := rng.Perm(qos.MaxClasses)
	for i, limit := range limits {
		class := qos.Class{Queue: qos.QueueID(1 + ids[i]), Limit: limit, Buffer: 2 * c.Service.Over(limit)}
		if hasSmallBuffers {
			class.Buffer = topology.Size(3000 + rng.IntN(30_000))
		}
		c.List = append(c.List, class)
	}
	return c
}

// arrivalModel says with what token bucket a session enters its class on a link.
type arrivalModel func(tree *controller.Session, link *controller.Link) qos.Traffic

func asBooked(_ *controller.Session, link *controller.Link) qos.Traffic { return link.Hop.Queued() }

// withoutGrowth is a wrong model, in which the classes that a session has passed do not add to its burst.
func withoutGrowth(tree *controller.Session, link *controller.Link) qos.Traffic {
	traffic := tree.Plan.Meter.WithProbes()
	for _, earlier := range linksTo(tree, link.Out.Switch) {
		traffic = traffic.Jittered(earlier.Hop.Allowance + earlier.Hop.Egress.Blocking)
	}
	traffic = traffic.Jittered(link.Hop.Allowance)
	traffic.Burst = min(traffic.Burst, link.Hop.Queued().Burst)
	return traffic
}

// loads adds up what the sessions bring to the classes of each port.
func (s *scenario) loads(model arrivalModel) map[topology.PortID]*qos.ClassLoads {
	loads := map[topology.PortID]*qos.ClassLoads{}
	for _, tree := range s.controller.Sessions() {
		for i := range tree.Links {
			link := &tree.Links[i]
			if link.Hop.Class == 0 {
				continue
			}
			if loads[link.Out] == nil {
				loads[link.Out] = &qos.ClassLoads{}
			}
			var load qos.ClassLoads
			load[link.Hop.Class-1] = model(tree, link)
			*loads[link.Out] = loads[link.Out].Plus(load)
		}
	}
	return loads
}

// fullness returns the largest share of its limit or its buffer that is booked in any class of a port that has sessions.
func (s *scenario) fullness(port topology.PortID, loads *qos.ClassLoads) (share float64) {
	if loads == nil {
		return 0
	}
	classes := s.links[port].Egress.Classes
	use := classes.Use(loads)
	for i, class := range classes.List {
		if loads[i].Burst > 0 {
			share = max(share, float64(use[i].Ahead)/float64(use[i].Capacity), float64(use[i].Backlog)/float64(class.Buffer))
		}
	}
	return share
}

// portsByFullness lists the fixed ports that have sessions, the fullest first.
func (s *scenario) portsByFullness() (ports []topology.PortID) {
	loads := s.loads(asBooked)
	for _, port := range s.Graph.Ports {
		if loads[port.ID] != nil {
			ports = append(ports, port.ID)
		}
	}
	slices.SortStableFunc(ports, func(a, b topology.PortID) int { return cmp.Compare(s.fullness(b, loads[b]), s.fullness(a, loads[a])) })
	return ports
}

func (s *scenario) fullestPort() topology.PortID {
	if ports := s.portsByFullness(); len(ports) > 0 {
		return ports[0]
	}
	return topology.PortID{}
}

// linksTo returns the links by which a tree leads from its first switch to another.
func linksTo(tree *controller.Session, sw openflow.DatapathID) []*controller.Link {
	for i := 1; i < len(tree.Links); i++ {
		if link := &tree.Links[i]; link.In.Switch == sw {
			return append(linksTo(tree, link.Out.Switch), link)
		}
	}
	return nil
}

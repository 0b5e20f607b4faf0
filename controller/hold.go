package controller

import (
	"context"
	"maps"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/solver"
	"github.com/modacast/modacast/topology"
)

// A hold agent stamps a packet as it enters the network. The agent at each receiver's switch releases it at
//
//	stamp + target - the measured delay of that receiver's link
//
// where target is just late enough for the slowest path. Holding absorbs all variation between the
// agents. Only the release, the clocks and the last link can still vary. The last link's budget is its
// measured delay plus an excess, which is the same for every receiver.

// holding is the part of a held plan that is the same for every tree.
type holding struct {
	agents map[openflow.DatapathID]qos.Holder
	// entry is the longest time from a packet's arrival at the first switch to its stamping.
	entry time.Duration
	// margin is the time that a release must allow in addition to the budgets of the links between switches. tail
	// is how late a release can be.
	margin, tail time.Duration
	// spread is how far apart two releases can be that are scheduled for the same moment.
	spread time.Duration
	// leastExcess is the least excess that the links' free rates allow, and mostExcess is the most that the skew bound allows.
	leastExcess, mostExcess time.Duration
}

func (h *holding) overhead() time.Duration { return h.entry + h.margin + h.tail }

func (p *planner) agentAt(sw openflow.DatapathID) (qos.Holder, *Refusal) {
	if p.assumeAgents {
		return qos.TypicalHolder(), nil
	}
	state := p.network.Switches[sw]
	if err := state.holdFault(); err != nil {
		refusal := refuse(CauseUnenforceable, "switch %s cannot hold packets: %v", p.network.Graph.Name(sw), err)
		refusal.lacksAgent = true
		return state.Holder, refusal
	}
	return state.Holder, nil
}

// prepareHolding adds the agents' delays to the links that prepare has made, and sets p.hold.
func (p *planner) prepareHolding() *Refusal {
	ingress := p.uplink.In.Switch
	first, refusal := p.agentAt(ingress)
	if refusal != nil {
		return refusal
	}
	h := &holding{agents: map[openflow.DatapathID]qos.Holder{ingress: first}, entry: ceilMicro(p.uplink.Hop.Allowance + first.Precision)}
	p.enforced = p.enforced.Jittered(h.entry)
	var precision, clock, early time.Duration
	var tightest Link
	for i := range p.edges {
		edge := &p.edges[i]
		agent, refusal := p.agentAt(edge.Out.Switch)
		if refusal != nil {
			return refusal
		}
		h.agents[edge.Out.Switch] = agent
		precision = max(precision, agent.Precision)
		clock = max(clock, agent.ClockError)
		// An agent releases a packet straight to the port, so the agent's noise replaces the switch's.
		edge.Hop.Allowance = max(0, p.allowanceOf(edge.Out.Switch)-agent.Precision)
		edge.Hop.Traffic = p.enforced.Jittered(agent.Precision)
		edge.Budget = ceilMicro(edge.Hop.Budget(p.ledger.Free(edge.Out, edge.Hop.Egress)))
		early = max(early, edge.Hop.Delay.Measured-edge.Hop.Earliest())
		if edge.excess() > h.leastExcess {
			h.leastExcess = edge.excess()
			tightest = *edge
		}
	}
	h.margin = ceilMicro(h.entry + first.ClockError + clock)
	h.tail = ceilMicro(first.ClockError + clock + precision)
	h.spread = ceilMicro(precision + 2*clock)
	h.mostExcess = maxBound
	p.hold = h
	if p.request.MaxSkew == nil || len(p.edges) < 2 {
		return nil
	}
	h.mostExcess = (*p.request.MaxSkew - h.spread - ceilMicro(early)).Truncate(time.Microsecond)
	if h.mostExcess < h.leastExcess {
		refusal := refuse(CauseSkew, "even a held packet can take from %s to %s on link %s, which has %v free", millis(tightest.Hop.Earliest()),
			millis(tightest.Budget+h.spread), tightest.Name(), p.ledger.Free(tightest.Out, tightest.Hop.Egress))
		refusal.LeastSkew = withMargin(h.leastExcess + h.spread + early)
		return refusal
	}
	return nil
}

// excess returns the part of the link's budget above its measured delay.
func (l Link) excess() time.Duration { return l.Budget - l.Hop.Delay.Measured }

// pad adds the delays of holding to a costGraph's entry and exits.
func (h *holding) pad(cg *costGraph, edges []Link) {
	cg.entry += float64(h.overhead().Microseconds())
	for i, edge := range edges {
		exit := &cg.exits[i]
		exit.fixed += float64((h.leastExcess - edge.excess()).Microseconds())
		if cg.rule == (burstOnceRule{}) {
			// The last link is a run by itself, and the same in every tree.
			exit.fixed = float64(ceilMicro(edge.Hop.Delay.Measured + h.leastExcess).Microseconds())
			exit.free = math.Inf(1)
			exit.price = 0
		}
	}
}

// allocateHeld sets the budgets and release times of a held tree. The links must be as assemble returned them.
func (p *planner) allocateHeld(ctx context.Context, links []Link) (*Session, error) {
	h := p.hold
	firstEdge := len(links) - len(p.edges)
	room := (p.request.MaxDelay - h.overhead()).Truncate(time.Microsecond)
	// reach is the least time from the source to the farthest receiver, with no excess.
	farthest := 0
	reach := links[0].Budget
	for i, window := range arrivals(links) {
		if far := window.Latest - links[i].excess(); i >= firstEdge && far >= reach {
			farthest = i
			reach = far
		}
	}
	a := p.newAllocation(links, heldRateFloors(links))
	budgets := a.least
	if len(p.edges) > 0 {
		problem := a.problem
		problem.MaxDelay = room.Microseconds()
		// The excess starts from the budget that the farthest receiver's link would get with no bound on skew.
		natural, err := a.solve(ctx, problem)
		if err != nil {
			return nil, err
		}
		excess := max(h.leastExcess, min(time.Duration(natural[farthest])*time.Microsecond-links[farthest].Hop.Delay.Measured, h.mostExcess, room-reach))
		if p.activePlan != nil {
			// Keeping the active plan's target, where possible, saves installing a second tree.
			if fixed := links[0].Budget + p.activePlan.Hold.Target - h.margin; fixed >= reach {
				problem.MaxDelay = min(room, fixed+excess).Microseconds()
			}
		}
		budgets, err = a.solve(ctx, p.heldProblem(problem, links, excess))
		if err != nil {
			return nil, err
		}
		for i := firstEdge; i < len(links); i++ {
			budgets[i] = (links[i].Hop.Delay.Measured + excess).Microseconds()
		}
	}
	session := p.reserve(a, budgets)
	p.timeReleases(session, p.activePlan)
	if p.activePlan != nil && p.checkBounds(session) != nil {
		p.timeReleases(session, nil)
	}
	setDeadlines(links, arrivals(links), true)
	if refusal := p.checkBounds(session); refusal != nil {
		return nil, refusal
	}
	return session, nil
}

// heldRateFloors returns the least rate that each link of a held tree reserves, however loose the delay bound is.
//
// Every packet is held for as long as the slowest packet could take, so the least reservation would
// mean the longest hold. The floor is four times the session's rate, but at most a tenth of the free
// rate on the fullest link between the agents.
func heldRateFloors(links []Link) []topology.Rate {
	const timesRate, shareOfFree = 4, 10
	rate := maxRate
	for _, link := range links[1:] {
		if len(link.Hosts) == 0 {
			rate = min(rate, timesRate*link.Hop.Traffic.Rate, link.Reserved/shareOfFree)
		}
	}
	rates := make([]topology.Rate, len(links))
	for i, link := range links {
		if len(link.Hosts) == 0 {
			rates[i] = rate
		}
	}
	return rates
}

// heldProblem fixes the budget of each receiver's link at its delay plus the excess.
//
// Under [Additive] the problem uses MODA's held model, with an extra link for the agent ahead of each receiver's
// link. The links between switches have no variation, since the agent absorbs it. The held model has no runs, so
// under [BurstOnce] the skew bound is met through the excess alone.
func (p *planner) heldProblem(problem solver.Problem, links []Link, excess time.Duration) solver.Problem {
	h := p.hold
	problem.Links = slices.Clone(problem.Links)
	if p.rule() == BurstOnce {
		for i := len(links) - len(p.edges); i < len(links); i++ {
			problem.Links[i].MinBudget = (links[i].Hop.Delay.Measured + excess).Microseconds()
			problem.Links[i].Cost = solver.Power{}
		}
		return problem
	}
	problem.Model = solver.Held
	problem.MaxDelay += (h.margin + h.tail).Microseconds()
	if p.request.MaxSkew != nil {
		problem.MaxSkew = new(p.request.MaxSkew.Microseconds())
	}
	for i := len(links) - len(p.edges); i < len(links); i++ {
		last := &problem.Links[i]
		budget := (links[i].Hop.Delay.Measured + excess).Microseconds()
		agent := solver.Link{
			From: last.From, To: "agent " + strconv.Itoa(i), Cost: solver.Power{},
			MinBudget: (h.margin + h.tail).Microseconds(), Variation: h.spread.Microseconds(),
		}
		last.From = agent.To
		last.MinBudget = budget
		last.Variation = budget - last.Propagation
		last.Cost = solver.Power{}
		problem.Links = append(problem.Links, agent)
	}
	return problem
}

// timeReleases sets when each receiver's packets are released, and works out the session's bounds. If
// activePlan is not nil, its release times are kept where they are still late enough, unless p.shorten
// asks for a shorter hold.
func (p *planner) timeReleases(s *Session, activePlan *qos.Plan) {
	h := p.hold
	links := s.Links
	windows := arrivals(s.Links)
	firstEdge := len(links) - len(p.edges)
	uplink := windows[0]
	soonest := func(i int) time.Duration { return windows[links[i].parent].Latest - uplink.Latest + h.margin }
	s.Plan.Hold = &qos.Holding{Agents: maps.Clone(h.agents), Traffic: p.enforced}
	before := map[topology.PortID]time.Duration{}
	if activePlan != nil {
		s.Plan.Hold.Target = max(0, activePlan.Hold.Target-p.shorten)
		for _, branch := range activePlan.Branches {
			before[branch.From] = branch.After
		}
	}
	for i := firstEdge; i < len(links); i++ {
		s.Plan.Hold.Target = max(s.Plan.Hold.Target, soonest(i)+links[i].Hop.Delay.Measured)
	}

	s.Delay = uplink.Latest
	s.Skew = 0
	var latest time.Duration
	earliest := 2 * maxBound
	for i := 1; i < len(links); i++ {
		link := &links[i]
		branch := &s.Plan.Branches[i-1]
		if link.parent == 0 {
			link.Held = h.entry
		}
		if i < firstEdge {
			continue
		}
		branch.After = before[link.Out]
		if branch.After < soonest(i) || activePlan == nil || s.Plan.Hold.Target != activePlan.Hold.Target {
			branch.After = s.Plan.Hold.Target - link.Hop.Delay.Measured
		}
		link.Held = h.entry + branch.After + h.tail
		windows[i] = Window{
			Earliest: max(windows[i].Earliest, uplink.Earliest+branch.After-h.tail+link.Hop.Earliest().Truncate(time.Microsecond)),
			Latest:   uplink.Latest + link.Held + link.Budget, Held: branch.After,
		}
		latest = max(latest, branch.After+link.Budget)
		earliest = min(earliest, branch.After+link.Hop.Earliest())
		s.Delay = max(s.Delay, windows[i].Latest)
		s.Skew = max(s.Skew, link.ownSkew())
	}
	if len(p.edges) > 1 {
		s.Skew = max(s.Skew, ceilMicro(latest-earliest+h.spread))
	}
	p.setWindows(s, windows)
}

// checkAgents says why a hold agent has no room for its part of a booking, or returns nil.
func (c *Controller) checkAgents(network Network, next *Session, booking, booked qos.Booking) *Refusal {
	for _, sw := range slices.Sorted(maps.Keys(next.Plan.Hold.Agents)) {
		agent := next.Plan.Hold.Agents[sw]
		used := c.ledger.Holding(sw)
		needed := booking.Holding[sw]
		if free := agent.Buffer - used.Buffer; needed.Buffer > max(free, booked.Holding[sw].Buffer) {
			return refuse(CauseCapacity, "the agent of %s has %v of buffer free, and the session needs %v",
				network.Graph.Name(sw), max(0, free), needed.Buffer).of(agents, topology.PortID{Switch: sw})
		}
		if free := agent.FramesPerSecond - used.FramesPerSecond; needed.FramesPerSecond > max(free, booked.Holding[sw].FramesPerSecond) {
			return refuse(CauseCapacity, "the agent of %s can send %d more frames a second, and in its smallest frames the session needs %d",
				network.Graph.Name(sw), max(0, free), needed.FramesPerSecond).of(agents, topology.PortID{Switch: sw})
		}
	}
	return nil
}

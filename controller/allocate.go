package controller

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/solver"
	"github.com/modacast/modacast/topology"
)

// assemble turns a draft into links. Each link starts out reserving all of its port's free rate.
// A link with fixed queues gets its fastest class that has room.
func (p *planner) assemble(d *draft) []Link { return p.assembleWith(d, nil) }

// assembleWith is assemble with the index of each link's class, unless that list is nil.
func (p *planner) assembleWith(d *draft, classes []int) []Link {
	g := p.network.Graph
	links := append(make([]Link, 0, len(d.nodes)), p.uplink)
	for i := 1; i < len(d.nodes)-len(p.edges); i++ {
		step := &g.Links[d.nodes[i].arc.link]
		link := p.newLink(step.From, step.Delay)
		link.To = g.Name(step.To.Switch)
		link.In = step.To
		link.Hop.Allowance = linkAllowance(&link.Hop.Egress, link.Hop.Allowance, p.allowanceOf(step.To.Switch))
		links = append(links, link)
	}
	links = append(links, p.edges...)
	for i := 1; i < len(links); i++ {
		link := &links[i]
		link.parent = int(d.nodes[i].parent)
		// A link gets the traffic that leaves its parent, with two exceptions. The meter undoes the burst's growth
		// on the source's link, and an agent's release undoes its growth on the links between switches.
		if link.parent != 0 && (!p.held || len(link.Hosts) == 0) {
			link.Hop.Traffic = links[link.parent].Hop.Onward()
		}
		switch {
		case d.nodes[i].arc.menu == nil:
			link.setRate(p.ledger.Free(link.Out, link.Hop.Egress))
		case classes == nil:
			link.setClass(d.nodes[i].class)
		default:
			link.setClass(classes[i])
		}
	}
	markRuns(links, p.rule(), p.held)
	return links
}

// allocation is a tree stated as a MODA problem (see package solver), in microseconds. A link's budget in the
// problem is its fixed delay plus the time that its run's burst waits on it.
type allocation struct {
	// links is the result of assemble.
	links   []Link
	problem solver.Problem
	// least is each link's budget if the link reserves all of its port's free rate.
	least []int64
	// floors are the rates that the links must reserve whatever their budgets.
	floors []topology.Rate
}

// newAllocation states the problem without its delay and skew bounds. The model is work-conserving, since queues
// never hold back an early packet.
func (p *planner) newAllocation(links []Link, floors []topology.Rate) *allocation {
	a := &allocation{links: links, floors: floors, least: make([]int64, len(links))}
	a.problem = solver.Problem{Source: "source", Model: solver.WorkConserving, Links: make([]solver.Link, len(links))}
	for i := range links {
		link := &links[i]
		a.least[i] = (link.fixed() + link.wait()).Microseconds()
		stated := solver.Link{
			From: a.problem.Source, To: strconv.Itoa(i), Propagation: link.earliest().Microseconds(),
			MinBudget: a.least[i], JoinsRun: link.joinsRun, Cost: solver.Power{},
		}
		if p.rule() == BurstOnce {
			// The solver treats the part of a budget above propagation and variation as the burst's wait.
			stated.Variation = link.fixed().Microseconds() - stated.Propagation
		}
		if i > 0 {
			floors[i] = min(max(floors[i], link.Hop.Traffic.Rate), link.Reserved)
			stated.From = strconv.Itoa(link.parent)
		}
		if i > 0 && !link.inClass() {
			stated.Cost = shareCost(link, floors[i], p.priceOf(link))
		}
		if i > 0 && len(link.Hosts) > 0 {
			a.problem.Destinations = append(a.problem.Destinations, stated.To)
		}
		a.problem.Links[i] = stated
	}
	return a
}

// shareCost prices the rate that a budget needs on a link.
func shareCost(link *Link, floor topology.Rate, price float64) solver.CostFunc {
	fixed := link.Hop.Fixed().Seconds()
	bits := 8 * float64(link.runBurst)
	return func(budget int64) float64 {
		return price * max(float64(floor), bits/(float64(budget)/1e6-fixed))
	}
}

// solve returns the budgets of least cost. If the problem is infeasible, solve returns the least budgets, so that
// checkBounds can say by how much they miss.
func (a *allocation) solve(ctx context.Context, problem solver.Problem) ([]int64, error) {
	solution, err := solver.Solve(ctx, problem)
	if err != nil {
		return nil, fmt.Errorf("allocate budgets: %w", err)
	}
	if solution.Status != solver.Optimal {
		return a.least, nil
	}
	return solution.Budgets, nil
}

func hasOwnQueue(links []Link) bool {
	for i := 1; i < len(links); i++ {
		if !links[i].inClass() {
			return true
		}
	}
	return false
}

// split returns the budgets of a tree that is not held. It solves for a bound on skew that is skewMargin below the request's.
func (p *planner) split(ctx context.Context, t *drafter, d *draft, a *allocation, skewMargin time.Duration) ([]int64, error) {
	if !hasOwnQueue(a.links) {
		return a.least, nil
	}
	if p.Baseline&EqualSplit != 0 && !anyInClass(a.links) {
		t.splitEqually(d)
		budgets := make([]int64, len(a.links))
		for i := range budgets {
			budgets[i] = max(a.least[i], int64(d.nodes[i].budget))
		}
		return budgets, nil
	}
	problem := a.problem
	problem.MaxDelay = p.request.MaxDelay.Microseconds()
	if p.request.MaxSkew != nil {
		problem.MaxSkew = new(max(0, *p.request.MaxSkew-skewMargin).Microseconds())
	}
	return a.solve(ctx, problem)
}

// allocate turns a draft that meets the bounds into a session with budgets and reservations.
func (p *planner) allocate(ctx context.Context, t *drafter, d *draft) (*Session, error) {
	switch {
	case p.held:
		return p.allocateHeld(ctx, p.assemble(d))
	case d.hasClasses():
		return p.allocateClasses(ctx, t, d)
	}
	return p.allocateRates(ctx, t, d, p.assemble(d))
}

// allocateRates sets the rates of the session's own queues, in a tree that is not held. Its links already have their classes.
func (p *planner) allocateRates(ctx context.Context, t *drafter, d *draft, links []Link) (*Session, error) {
	// For skew, the solver uses the burst as it entered the run. Switch noise has made the burst larger by the time
	// that it reaches a fork. In a tree with no fixed queues, minimum rates cover the difference. In a mixed tree, the
	// problem is solved again with a lower bound on skew until the real skew fits.
	const trials = 4
	mixed := anyInClass(links)
	floors := make([]topology.Rate, len(links))
	if p.rule() == BurstOnce && p.request.MaxSkew != nil && !mixed {
		floors = ratesForSkew(links, p.request.MaxSkew.Truncate(time.Microsecond))
	}
	a := p.newAllocation(links, floors)
	var margin time.Duration
	for trial := 1; ; trial++ {
		budgets, err := p.split(ctx, t, d, a, margin)
		if err != nil {
			return nil, err
		}
		session := p.reserve(a, budgets)
		session.setBounds()
		refusal := p.checkBounds(session)
		switch {
		case refusal == nil:
			windows := arrivals(links)
			setDeadlines(links, windows, false)
			p.setWindows(session, windows)
			return session, nil
		case !mixed || refusal.Cause != CauseSkew || trial > trials:
			return nil, refusal
		case trial == trials:
			// No budgets keep this margin, so the links get their least.
			margin = *p.request.MaxSkew
		default:
			margin = 2*margin + ceilMicro(session.Skew-*p.request.MaxSkew)
		}
	}
}

// reserve turns the problem's budgets into queues.
func (p *planner) reserve(a *allocation, budgets []int64) *Session {
	links := a.links
	session := &Session{Request: p.request, Rule: p.rule(), Links: links, Plan: qos.Plan{
		Layout: p.Layout, Stream: p.request.Stream(), Ingress: p.uplink.In, Meter: p.meter, Branches: make([]qos.Branch, 0, len(links)-1),
	}}
	for i := 1; i < len(links); i++ {
		link := &links[i]
		queue := qos.Queue{Stream: session.Plan.Stream}
		if link.inClass() {
			queue.ID = link.Hop.Egress.Classes.List[link.Hop.Class-1].Queue
		} else {
			hop := link.Hop
			hop.Traffic = qos.Traffic{Rate: a.floors[i], Burst: link.runBurst}
			// Rounding the rate up can only shorten the wait, which keeps every bound.
			link.setRate(hop.RateFor(time.Duration(budgets[i]) * time.Microsecond))
			session.Cost += float64(link.Reserved) * p.priceOf(link)
		}
		queue.Rate = link.Reserved
		queue.Depth = link.Hop.Depth(link.Budget)
		session.Plan.Branches = append(session.Plan.Branches, qos.Branch{From: link.Out, To: link.In, Queue: queue})
	}
	return session
}

// checkBounds is the authoritative test of the bounds. It uses whole microseconds, whereas the search uses floating point.
func (p *planner) checkBounds(session *Session) *Refusal {
	if session.Delay > p.request.MaxDelay {
		return &Refusal{Cause: CauseDelay, Reason: "the best tree just misses the bound", LeastDelay: withMargin(session.Delay)}
	}
	if p.request.MaxSkew != nil && session.Skew > *p.request.MaxSkew {
		return &Refusal{Cause: CauseSkew, Reason: "the best tree just misses the bound", LeastSkew: withMargin(session.Skew)}
	}
	return nil
}

// setWindows gives each receiver the window of its link.
func (p *planner) setWindows(session *Session, byLink []Window) {
	byEdge := byLink[len(byLink)-len(p.edges):]
	session.Windows = make([]Window, len(p.receivers))
	for i, receiver := range p.receivers {
		session.Windows[i] = byEdge[p.space.edgeOf[i]]
		session.Windows[i].Receiver = receiver
	}
}

package controller

import (
	"context"
	"fmt"
	"net/netip"
	"strconv"
	"time"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/solver"
)

// price is the cost of one bit per second out of a port: its share of the link,
// dearer as the part that can be reserved fills. The last of that costs ten times
// what the first does.
func (o outlet) price() float64 {
	return 1 / float64(max(o.Reservable*10/9-o.reserved, 1))
}

// shareCost prices the rate that a budget, in microseconds, needs on a link.
func shareCost(hop qos.Hop, price float64) solver.CostFunc {
	fixed := hop.Fixed().Seconds()
	return func(budget int64) float64 {
		return price * max(float64(hop.Traffic.Rate), 8*float64(hop.Traffic.Burst)/(float64(budget)/1e6-fixed))
	}
}

// shape states a tree as a MODA problem with no bounds and no costs, in
// microseconds. Queues never hold a packet back, so it is work-conserving.
func shape(links []Link) (problem solver.Problem, budgets []int64) {
	problem = solver.Problem{Source: "source", Model: solver.WorkConserving}
	for i, link := range links {
		from, to := strconv.Itoa(link.parent), strconv.Itoa(i)
		if i == 0 {
			from = problem.Source
		} else if len(link.Hosts) > 0 {
			problem.Destinations = append(problem.Destinations, to)
		}
		budgets = append(budgets, link.Budget.Microseconds())
		problem.Links = append(problem.Links, solver.Link{
			From: from, To: to, Propagation: link.Hop.Earliest().Microseconds(), MinBudget: budgets[i], Cost: solver.Power{},
		})
	}
	return problem, budgets
}

// extremes returns the most delay and skew that the links' budgets allow.
func extremes(links []Link) (delay, skew time.Duration) {
	if len(links) == 1 {
		return links[0].Budget, 0
	}
	latest, widest, err := solver.Extremes(shape(links))
	if err != nil {
		// Only a budget beyond the solver's range, of twelve days, gets here.
		return solver.MaxValue * time.Microsecond, solver.MaxValue * time.Microsecond
	}
	skew = time.Duration(widest) * time.Microsecond
	for _, link := range links {
		skew = max(skew, link.ownSkew())
	}
	return time.Duration(latest) * time.Microsecond, skew
}

// assemble gives a draft's links in full, each at the least budget that its spare
// capacity allows.
func (p *planner) assemble(d *draft) []Link {
	g := p.network.Graph
	links := append(make([]Link, 0, len(d.stops)), p.uplink)
	for _, s := range d.stops[1 : len(d.stops)-len(p.edges)] {
		step := g.Links[s.arc.link]
		link := p.newLink(step.From, step.Delay)
		link.To, link.In = g.Name(step.To.Switch), step.To
		links = append(links, link)
	}
	links = append(links, p.edges...)
	for i := 1; i < len(links); i++ {
		link := &links[i]
		// The meter undoes whatever the source's link did to the burst, and a release
		// whatever the inner links did.
		if link.parent = int(d.stops[i].parent); link.parent != 0 && (!p.held || len(link.Hosts) == 0) {
			link.Hop.Traffic = links[link.parent].Hop.Onward()
		}
		link.Budget = ceilMicro(link.Hop.Budget(p.ledger.Free(link.Out, link.Hop.Egress)))
	}
	return links
}

// arrivals returns when a packet can reach the end of each link.
func arrivals(links []Link) []Window {
	windows := make([]Window, len(links))
	for i, link := range links {
		if i > 0 {
			windows[i] = windows[link.parent]
		}
		windows[i].Earliest += link.Hop.Earliest().Truncate(time.Microsecond)
		windows[i].Latest += link.Budget
	}
	return windows
}

// split returns budgets, in microseconds, for links that are at their least.
func (p *planner) split(ctx context.Context, t *drafter, d *draft, links []Link) ([]int64, error) {
	problem, budgets := shape(links)
	if p.Baseline&EqualSplit != 0 || len(links) == 1 {
		t.splitEqually(d)
		for i := 1; i < len(links); i++ {
			budgets[i] = max(budgets[i], int64(d.stops[i].budget))
		}
		return budgets, nil
	}
	problem.MaxDelay = p.request.MaxDelay.Microseconds()
	if p.request.MaxSkew != nil {
		problem.MaxSkew = new(p.request.MaxSkew.Microseconds())
	}
	p.priceLinks(&problem, links)
	return solveOr(ctx, problem, budgets)
}

func (p *planner) priceLinks(problem *solver.Problem, links []Link) {
	for i := 1; i < len(links); i++ {
		problem.Links[i].Cost = shareCost(links[i].Hop, p.outletOf(&links[i]).price())
	}
}

// solveOr returns the least budgets if there is no solution. The check of the session
// then says by how much they miss.
func solveOr(ctx context.Context, problem solver.Problem, least []int64) ([]int64, error) {
	solution, err := solver.Solve(ctx, problem)
	if err != nil {
		return nil, fmt.Errorf("allocate budgets: %w", err)
	}
	if solution.Status != solver.Optimal {
		return least, nil
	}
	return solution.Budgets, nil
}

// allocate gives a draft that keeps the bounds its budgets and reservations.
func (p *planner) allocate(ctx context.Context, t *drafter, d *draft) (*Session, error) {
	links := p.assemble(d)
	if p.held {
		return p.allocateHeld(ctx, links)
	}
	budgets, err := p.split(ctx, t, d, links)
	if err != nil {
		return nil, err
	}
	session := p.reserve(links, budgets)
	session.Delay, session.Skew = extremes(links)
	if refusal := p.checkBounds(session); refusal != nil {
		return nil, refusal
	}
	p.setWindows(session, arrivals(links))
	return session, nil
}

// reserve turns budgets, in microseconds, into queues.
func (p *planner) reserve(links []Link, budgets []int64) *Session {
	session := &Session{Request: p.request, Links: links, Plan: qos.Plan{
		Layout: p.Layout, Stream: p.request.Stream(), Ingress: p.uplink.In, Meter: p.meter, Branches: make([]qos.Branch, 0, len(links)-1),
	}}
	for i := 1; i < len(links); i++ {
		link := &links[i]
		link.Reserved = link.Hop.RateFor(time.Duration(budgets[i]) * time.Microsecond)
		// Rounding the rate up can only shorten the budget, which keeps every bound.
		link.Budget = ceilMicro(link.Hop.Budget(link.Reserved))
		session.Cost += float64(link.Reserved) * p.outletOf(link).price()
		session.Plan.Branches = append(session.Plan.Branches, qos.Branch{From: link.Out, To: link.In, Queue: qos.Queue{
			Stream: session.Plan.Stream, Rate: link.Reserved, Depth: link.Hop.Depth(link.Budget),
		}})
	}
	return session
}

// checkBounds has the word that counts, since the search works in floating point.
func (p *planner) checkBounds(session *Session) *Refusal {
	if session.Delay > p.request.MaxDelay {
		return &Refusal{Cause: CauseDelay, Reason: "the best tree just misses the bound", LeastDelay: advisable(session.Delay)}
	}
	if p.request.MaxSkew != nil && session.Skew > *p.request.MaxSkew {
		return &Refusal{Cause: CauseSkew, Reason: "the best tree just misses the bound", LeastSkew: advisable(session.Skew)}
	}
	return nil
}

// setWindows gives each receiver the window of its link.
func (p *planner) setWindows(session *Session, byLink []Window) {
	windowOf := map[netip.Addr]Window{}
	for i, window := range byLink {
		for _, window.Receiver = range session.Links[i].Hosts {
			windowOf[window.Receiver] = window
		}
	}
	session.Windows = make([]Window, len(p.receivers))
	for i, receiver := range p.receivers {
		session.Windows[i] = windowOf[receiver]
	}
}

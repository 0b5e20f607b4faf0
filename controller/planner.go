package controller

import (
	"cmp"
	"context"
	"math"
	"net/netip"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// planner plans a tree for one request. It reads the network and the ledger, and changes neither.
type planner struct {
	Config
	network Network
	ledger  *qos.Ledger
	request Request
	// receivers are those to serve, whether or not the request names them.
	receivers []netip.Addr
	// pinned has, for some switches, the only port by which the tree may enter them.
	pinned map[openflow.DatapathID]topology.PortID
	// keptClasses, unless nil, has the only class that the tree may use on some ports. activeLoads are the session's present loads.
	keptClasses map[topology.PortID]int
	activeLoads map[topology.PortID]qos.ClassLoads
	// avoided has switches that the tree must not enter.
	avoided []openflow.DatapathID
	// advise adds to a refusal for capacity a guess at a rate that would fit.
	advise bool
	// trial asks only whether the request fits, and so stops at the first tree that does.
	trial bool
	// space has the buffers, and the cost graphs that earlier searches have built.
	space *workspace
	// held plans for agents that hold the packets. assumeAgents plans as if every switch had a typical agent.
	held, assumeAgents bool
	// activePlan is the session's active plan if that is held, or else nil.
	activePlan *qos.Plan
	// shorten is by how much the hold may become shorter than activePlan's.
	shorten time.Duration

	// The rest is set by prepare.

	// uplink is the source's link, and edges are the links to the receivers.
	uplink Link
	edges  []Link
	// meter is the ingress meter's setting. enforced is the traffic that can pass the meter, plus
	// probes, which the queues must carry.
	meter, enforced qos.Traffic
	largestFrame    topology.Size
	hold            *holding
}

func (p *planner) rule() BudgetRule { return p.ruleFor(p.request) }

// plan returns the cheapest session that it finds among those for which accept returns nil.
func (p planner) plan(ctx context.Context, accept func(*Session) error) (*Session, error) {
	s, refusal := p.firstTree()
	searching := p.Baseline&ShortestPaths == 0
	if refusal == nil && !s.metBy(s.current) && (!searching || !s.fit()) {
		refusal = p.explainBounds(s)
	}
	if refusal != nil {
		if p.advise && refusal.Cause == CauseCapacity {
			refusal.MostRate = p.widestRate()
		}
		return nil, refusal
	}
	fitting := []*draft{s.clone(s.current)}
	if !searching || p.trial || len(p.edges) == 0 {
		return p.cheapestOf(ctx, s, fitting, accept)
	}
	session, err := p.cheapestOf(ctx, s, s.reduceCost(ctx), accept)
	if err != nil {
		// A trial stops at the first tree that fits. That tree is tried here too, so that a request never fails
		// after its trial has succeeded.
		if first, failure := p.cheapestOf(ctx, s, fitting, accept); failure == nil {
			return first, nil
		}
	}
	return session, err
}

// cheapestOf allocates budgets on each draft, and returns the cheapest session that is accepted. If none is, it
// returns the first draft's error.
func (p *planner) cheapestOf(ctx context.Context, s *search, drafts []*draft, accept func(*Session) error) (best *Session, firstErr error) {
	for _, d := range drafts {
		session, err := p.allocate(ctx, &s.drafter, d)
		if err == nil && best != nil && best.Cost <= session.Cost {
			continue
		}
		if err == nil {
			err = accept(session)
		}
		if err == nil {
			best = session
		}
		firstErr = cmp.Or(firstErr, err)
	}
	if best == nil {
		return nil, firstErr
	}
	return best, nil
}

// firstTree starts a search at the tree of quickest paths, or says why there is
// no tree at all.
func (p *planner) firstTree() (*search, *Refusal) {
	refusal := p.prepare()
	if refusal == nil && p.held {
		refusal = p.prepareHolding()
	}
	if refusal != nil {
		return nil, refusal
	}
	cg := p.costGraph()
	if exit := cg.unreachedExit(cg.quickest); exit != none {
		return nil, p.explainUnreachable(p.edges[exit])
	}
	b := bounds{float64(p.request.MaxDelay.Microseconds()), math.Inf(1)}
	if !p.held && p.request.MaxSkew != nil {
		b.skew = float64(p.request.MaxSkew.Microseconds())
	}
	s := &p.space.search
	s.start(cg, b)
	return s, nil
}

// costGraphKey has everything that can differ between the cost graphs of one call of propose.
type costGraphKey struct {
	rate                                      topology.Rate
	held, assumeAgents, pinned, kept, avoided bool
}

// costGraph returns the links that the session can use, with the quickest routes over them.
func (p *planner) costGraph() *costGraph {
	key := costGraphKey{p.request.Traffic.Rate, p.held, p.assumeAgents, p.pinned != nil, p.keptClasses != nil, p.avoided != nil}
	for _, cg := range p.space.costGraphs.inUse() {
		if cg.key == key {
			return cg
		}
	}
	cg := p.space.costGraphs.next()
	cg.key = key
	p.buildCostGraph(cg)
	if p.held {
		p.hold.pad(cg, p.edges)
	}
	if p.Baseline&ShortestPaths != 0 {
		cg.quickest = cg.shortestPaths(func(a *arc, _ float64) float64 { return a.fixed })
	} else {
		cg.quickest = cg.rule.quickest(cg)
	}
	return cg
}

package controller

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// treeRequest asks for a tree for a new or an existing entry.
type treeRequest struct {
	network   Network
	entry     *entry
	request   Request
	receivers []netip.Addr
	// advise makes a refusal say what would fit, which takes several more searches.
	advise bool
	// trial asks only whether the request fits. A request that fits as a trial is sure to fit in a full search.
	trial bool
	// links is the network's link table if decisions share one, or else nil.
	links *linkTable
	// space is set by propose.
	space *workspace
	// shorten is by how much the hold may become shorter than the active tree's.
	shorten time.Duration
	// inPlace keeps every receiver of the active tree on its present path.
	inPlace bool
	// reclaim lets the tree take what other sessions have booked on their cut links, where they guarantee nothing.
	reclaim bool
	// fallback, unless nil, allows a tree without hold agents and without the bound on skew.
	fallback *Fallback
	// booked is what the entry has booked. It is set by propose.
	booked qos.Booking
}

// candidate is a tree that fits once those victims that are in its way have been evicted.
type candidate struct {
	*Session
	victims []claim
	// booked is what the entry had booked during the search. It is kept to save working it out again.
	booked qos.Booking
}

// propose finds a tree, and changes nothing. It prefers a tree that grafts onto the active one, and one that
// pre-empts no other session.
func (c *Controller) propose(ctx context.Context, req treeRequest) (candidate, error) {
	req.booked = req.entry.booking()
	c.ledger.Release(req.booked)
	defer c.ledger.Book(req.booked)
	req.space = acquireWorkspace(req.links)
	defer req.space.release()
	session, err := c.search(ctx, req)
	refusal, refused := errors.AsType[*Refusal](err)
	if !refused {
		return candidate{Session: session, booked: req.booked}, err
	}
	if found := c.preempt(ctx, req, refusal); found.Session != nil {
		return found, nil
	}
	if !req.advise {
		return candidate{}, refusal.withoutAdvice()
	}
	return candidate{}, c.advise(ctx, req, refusal)
}

// preempt looks for a tree that fits by evicting other sessions, if the request allows that.
func (c *Controller) preempt(ctx context.Context, req treeRequest, refusal *Refusal) candidate {
	req.advise = false
	if !refusal.ForWantOfRoom() || !req.reclaim && !req.request.Preempt || !c.fitsAlone(ctx, req) {
		return candidate{}
	}
	if c.isSnapshot {
		c.needsSessions = true
		return candidate{}
	}
	for victims := range c.victims(req) {
		c.adjustLedger(victims, c.ledger.Release)
		session, err := c.searchOnChangedLedger(ctx, req)
		c.adjustLedger(victims, c.ledger.Book)
		if err == nil {
			return candidate{session, victims, req.booked}
		}
	}
	return candidate{}
}

// fitsAlone reports whether a request would fit if nothing else were booked. That test is far quicker than listing the victims.
func (c *Controller) fitsAlone(ctx context.Context, req treeRequest) bool {
	booked := c.ledger
	defer func() { c.ledger = booked }()
	c.ledger = qos.Ledger{}
	_, err := c.searchOnChangedLedger(ctx, req)
	return err == nil
}

// searchOnChangedLedger searches while the ledger is temporarily changed. It shares no cost graph with other
// searches, since those depend on the ledger.
func (c *Controller) searchOnChangedLedger(ctx context.Context, req treeRequest) (*Session, error) {
	req.space.costGraphs.reset()
	defer req.space.costGraphs.reset()
	return c.search(ctx, req)
}

// search finds a tree on the present ledger. It uses hold agents only if the request asks for them, or if its
// bound on skew needs them.
func (c *Controller) search(ctx context.Context, req treeRequest) (*Session, error) {
	p := planner{
		Config: c.config, network: req.network, ledger: &c.ledger, request: req.request, receivers: req.receivers,
		held: req.request.Hold == HoldAlways, trial: req.trial, shorten: req.shorten, space: req.space,
	}
	if live := req.entry.at(Active); live != nil && live.Plan.Hold != nil {
		p.activePlan = &live.Plan
	}
	session, err := c.searchTrees(ctx, req, p)
	plain, _ := errors.AsType[*Refusal](err)
	last := plain
	if plain != nil && plain.Cause == CauseSkew && req.request.Hold == "" {
		p.held = true
		session, err = c.searchTrees(ctx, req, p)
		last, _ = errors.AsType[*Refusal](err)
	}
	switch {
	case last == nil:
		return session, err
	case last.lacksAgent && req.fallback != nil:
		p.held = false
		p.request.MaxSkew = nil
		session, err = c.searchTrees(ctx, req, p)
		if err == nil {
			session.Request = req.request
			session.Unheld = req.fallback
		}
		return session, err
	case last.lacksAgent && req.advise:
		p.assumeAgents = true
		p.trial = true
		_, err := p.plan(ctx, func(*Session) error { return nil })
		plain.HoldWouldFit = err == nil
	case last.Cause == CauseSkew && last.LeastSkew < plain.LeastSkew || last.Cause == CauseCapacity:
		return nil, last
	}
	return nil, plain
}

// searchTrees plans under ever fewer constraints until a tree fits. It first keeps the active tree's paths and
// classes, and avoids the switches at which the last change failed.
func (c *Controller) searchTrees(ctx context.Context, req treeRequest, p planner) (session *Session, err error) {
	constraints := req.constraints()
	p.activeLoads = req.booked.Classes
	avoided := [][]openflow.DatapathID{nil}
	if len(req.entry.avoided) > 0 {
		avoided = slices.Insert(avoided, 0, req.entry.avoided)
	}
	for _, switches := range avoided {
		for _, keep := range constraints {
			p.avoided = switches
			p.pinned = keep.arrivals
			p.keptClasses = keep.classes
			p.advise = req.advise && p.pinned == nil && p.keptClasses == nil && p.avoided == nil
			session, err = p.plan(ctx, func(next *Session) error { return c.labelAndCheck(req, next) })
			if refusal, refused := errors.AsType[*Refusal](err); !refused || refusal.Cause == CauseHost || refusal.lacksAgent {
				return session, err
			}
		}
	}
	return nil, err
}

// constraint is what a new tree must keep of the active one. The zero value is nothing.
type constraint struct {
	arrivals map[openflow.DatapathID]topology.PortID
	classes  map[topology.PortID]int
}

// constraints lists those to try, the strictest first.
func (req treeRequest) constraints() (list []constraint) {
	live := req.entry.at(Active)
	if live == nil {
		return []constraint{{}}
	}
	strictest := constraint{live.pins(req.network), live.classesToKeep()}
	if req.inPlace {
		return []constraint{strictest}
	}
	if strictest.classes != nil {
		list = append(list, strictest)
	}
	if len(strictest.arrivals) > 0 {
		list = append(list, constraint{arrivals: strictest.arrivals})
	}
	return append(list, constraint{})
}

// pins returns the port by which the tree enters each switch that it can still reach.
func (t *tree) pins(network Network) map[openflow.DatapathID]topology.PortID {
	pinned := make(map[openflow.DatapathID]topology.PortID, len(t.Links))
	if places := network.Graph.Locate(t.Source, t.VLAN); len(places) != 1 || places[0].Port != t.Plan.Ingress {
		return pinned
	}
	for _, link := range t.Links[1:] {
		now, up := network.Graph.Link(link.Out)
		_, fed := pinned[link.Out.Switch]
		if _, err := network.Egress(link.Out); err == nil && up && now.To == link.In && (fed || link.parent == 0) {
			pinned[link.In.Switch] = link.In
		}
	}
	return pinned
}

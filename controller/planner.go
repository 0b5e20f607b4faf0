package controller

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// planner works out one request against a network and a ledger that it does
// not change.
type planner struct {
	network   Network
	ledger    *qos.Ledger
	allowance time.Duration
	request   Request

	// The rest is set by prepare.

	// uplink is the source's link, and edges are the links to the receivers.
	uplink Link
	edges  []Link
	// meter is the ingress meter's setting, and enforced what it lets by.
	meter, enforced qos.Traffic
	largestFrame    topology.Size
}

func (p planner) plan(ctx context.Context) (*Session, error) {
	fitting, refusal := p.fittingTrees()
	if refusal != nil {
		p.suggestRate(refusal)
		return nil, refusal
	}
	var best *Session
	for _, links := range fitting {
		session, err := p.allocate(ctx, links)
		if err != nil {
			return nil, err
		}
		if best == nil || session.Cost < best.Cost {
			best = session
		}
	}
	return best, nil
}

// fittingTrees returns the candidate trees that can keep the bounds, or why
// there is none.
func (p *planner) fittingTrees() ([][]Link, *Refusal) {
	if refusal := p.prepare(); refusal != nil {
		return nil, refusal
	}
	trees, refusal := p.candidates()
	if refusal != nil {
		return nil, refusal
	}
	fitting := slices.DeleteFunc(slices.Clone(trees), func(links []Link) bool { return !p.request.allows(extremes(links)) })
	if len(fitting) == 0 {
		return nil, p.explainBounds(trees)
	}
	return fitting, nil
}

// prepare settles all that is the same in every tree.
func (p *planner) prepare() *Refusal {
	source, refusal := p.locate("source", p.request.Source)
	if refusal != nil {
		return refusal
	}
	if refusal := p.prepareUplink(source); refusal != nil {
		return refusal
	}
	p.edges = nil
	edgeAt := map[topology.PortID]int{}
	for _, addr := range p.request.Receivers {
		host, refusal := p.locate("receiver", addr)
		if refusal != nil {
			return refusal
		}
		if host.Port == source.Port {
			return refuse(CauseHost, "receiver %v shares the source's port, so no switch is between them", addr)
		}
		i, shared := edgeAt[host.Port]
		if !shared {
			i, edgeAt[host.Port] = len(p.edges), len(p.edges)
			p.edges = append(p.edges, p.newLink(host.Port, host.Delay))
		}
		edge := &p.edges[i]
		edge.Hosts = append(edge.Hosts, addr)
		edge.To = strings.TrimPrefix(edge.To+","+addr.String(), ",")
		edge.Hop.Delay.Least = min(edge.Hop.Delay.Least, host.Delay.Least)
		edge.Hop.Delay.Most = max(edge.Hop.Delay.Most, host.Delay.Most)
		if cause, err := p.obstacle(host.Port, host.Delay); err != nil {
			return refuse(cause, "link %s %v", edge.Name(), err)
		}
	}
	return nil
}

func (p *planner) locate(role string, addr netip.Addr) (topology.Host, *Refusal) {
	g := p.network.Graph
	switch places := g.Locate(addr); {
	case len(g.Switches) == 0:
		return topology.Host{}, refuse(CauseHost, "no switch is connected")
	case len(places) == 0:
		return topology.Host{}, refuse(CauseHost, "%s %v does not answer ARP on any switch port", role, addr)
	case len(places) > 1:
		return topology.Host{}, refuse(CauseHost, "%s %v answers in two places: port %d of %s, and port %d of %s", role, addr,
			places[0].Port.Number, g.Name(places[0].Port.Switch), places[1].Port.Number, g.Name(places[1].Port.Switch))
	case !places[0].Delay.Settled:
		return topology.Host{}, refuse(CauseHost, "the delay to %s %v has not been measured yet", role, addr)
	default:
		return places[0], nil
	}
}

// prepareUplink takes the source's link to be alike in both directions.
func (p *planner) prepareUplink(source topology.Host) *Refusal {
	link := p.newLink(source.Port, source.Delay)
	link.From, link.To = source.Addr.String(), link.From
	link.Out, link.In, link.Hosts = topology.PortID{}, source.Port, []netip.Addr{source.Addr}
	link.Hop.Traffic = p.request.Traffic
	egress, err := p.network.Egress(source.Port)
	if err != nil {
		return refuse(CauseUnenforceable, "link %s cannot be used: %v", link.Name(), err)
	}
	sw := p.network.Switches[source.Port.Switch]
	if sw.MeterFault != nil {
		return refuse(CauseUnenforceable, "switch %s cannot police the source: %v", link.To, sw.MeterFault)
	}
	// Noise can bunch up frames both as they are sent and as they are read.
	p.meter, p.enforced = sw.Policer.Police(p.request.Traffic, 2*p.allowance+egress.Jitter)
	if free := max(0, egress.Reservable-p.ledger.Entering(source.Port)); free < p.meter.Rate {
		return refuse(CauseCapacity, "link %s has %v free", link.Name(), free)
	}
	link.Budget = ceilMicro(link.Hop.Budget(egress.Rate))
	p.uplink, p.largestFrame = link, min(egress.MaxFrame, p.enforced.Burst)
	return nil
}

func (p *planner) newLink(out topology.PortID, delay topology.Delay) Link {
	port, _ := p.network.Graph.Port(out)
	return Link{From: p.network.Graph.Name(out.Switch), Out: out, Interface: port.Name, Hop: p.hop(out, delay)}
}

// hop models a link as if it came first in the tree.
func (p *planner) hop(out topology.PortID, delay topology.Delay) qos.Hop {
	egress, _ := p.network.Egress(out)
	return qos.Hop{Delay: delay, Egress: egress, Allowance: p.allowance, Traffic: p.enforced}
}

// obstacle says why the session cannot leave by a port, in words that follow
// the link's name. The error is nil if it can.
func (p *planner) obstacle(out topology.PortID, delay topology.Delay) (Cause, error) {
	egress, err := p.network.Egress(out)
	switch {
	case err != nil:
		return CauseUnenforceable, fmt.Errorf("cannot be used: %w", err)
	case !delay.Settled:
		return CauseUnenforceable, errors.New("is still being measured")
	case egress.MaxFrame < p.largestFrame:
		return CauseUnenforceable, fmt.Errorf("carries frames of %v, but the source can send %v", egress.MaxFrame, p.largestFrame)
	case p.ledger.QueuesInUse(out) >= egress.MaxQueues:
		return CauseCapacity, fmt.Errorf("has all its %d queues in use", egress.MaxQueues)
	case p.ledger.Free(out, egress) < p.enforced.Rate:
		return CauseCapacity, fmt.Errorf("has %v free", p.ledger.Free(out, egress))
	}
	return "", nil
}

func (r Request) allows(delay, skew time.Duration) bool {
	return delay <= r.MaxDelay && (r.MaxSkew == nil || skew <= *r.MaxSkew)
}

func ceilMicro(d time.Duration) time.Duration {
	return (d + time.Microsecond - 1).Truncate(time.Microsecond)
}

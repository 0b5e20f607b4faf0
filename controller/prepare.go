package controller

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// prepare works out the parts that every tree for the request has: the source's link, the meter and the receivers' links.
func (p *planner) prepare() *Refusal {
	source, refusal := p.locate("source", p.request.Source)
	if refusal == nil {
		refusal = p.prepareUplink(source)
	}
	if refusal != nil {
		refusal.atSource = true
		return refusal
	}
	return p.prepareEdges(source)
}

// prepareEdges makes a link for each port that has receivers.
func (p *planner) prepareEdges(source topology.Host) *Refusal {
	space := p.space
	space.edges = space.edges[:0]
	space.edgeOf = space.edgeOf[:0]
	clear(space.edgeAt)
	// The links share one array of hosts, which leaves the garbage collector fewer objects to mark.
	hosts := slices.Clone(p.receivers)
	for n, addr := range p.receivers {
		host, refusal := p.locate("receiver", addr)
		if refusal != nil {
			return refusal
		}
		if host.Port == source.Port {
			return refuse(CauseHost, "receiver %v shares the source's port, so no switch is between them", addr)
		}
		i, shared := space.edgeAt[host.Port]
		if !shared {
			i = len(space.edges)
			space.edgeAt[host.Port] = i
			space.edges = append(space.edges, p.newLink(host.Port, host.Delay))
			space.edges[i].Hosts = hosts[n : n : n+1]
		}
		space.edgeOf = append(space.edgeOf, i)
		edge := &space.edges[i]
		edge.Hosts = append(edge.Hosts, addr)
		edge.Hop.Delay.Least = min(edge.Hop.Delay.Least, host.Delay.Least)
		edge.Hop.Delay.Most = max(edge.Hop.Delay.Most, host.Delay.Most)
		if blocked := p.checkPort(host.Port, host.Delay); blocked != nil {
			return blocked.about("link %s->%v", edge.From, addr)
		}
	}
	p.edges = space.edges
	nameEdges(p.edges)
	return nil
}

// nameEdges sets each link's To to the addresses of its hosts. The names are parts of one string.
func nameEdges(edges []Link) {
	var names strings.Builder
	names.Grow(len(edges) * len("10.100.100.100"))
	for i := range edges {
		start := names.Len()
		writeAddrs(&names, edges[i].Hosts)
		edges[i].To = names.String()[start:]
	}
}

func (p *planner) locate(role string, addr netip.Addr) (topology.Host, *Refusal) {
	g := p.network.Graph
	switch places := g.Locate(addr, p.request.VLAN); {
	case len(g.Switches) == 0:
		return topology.Host{}, refuse(CauseHost, "no switch is connected")
	case len(places) == 0:
		return topology.Host{}, refuse(CauseHost, "%s %v does not answer %s on any switch port%s", role, addr, p.hostProtocol(), p.muteSwitchNote())
	case len(places) > 1:
		return topology.Host{}, refuse(CauseHost, "%s %v answers in two places: port %d of %s, and port %d of %s; "+
			"if two hosts have that address, change one; if it is one Linux host with two interfaces, "+
			"have each answer only for its own address, with sysctl net.ipv4.conf.all.arp_ignore=1", role, addr,
			places[0].Port.Number, g.Name(places[0].Port.Switch), places[1].Port.Number, g.Name(places[1].Port.Switch))
	case !places[0].Delay.Known():
		return topology.Host{}, refuse(CauseHost, "the delay to %s %v has not been measured yet", role, addr)
	default:
		return places[0], nil
	}
}

// prepareUplink sets up the source's link and the meter. It assumes that the link is the same in both directions.
func (p *planner) prepareUplink(source topology.Host) *Refusal {
	link := p.newLink(source.Port, source.Delay)
	link.To = link.From
	link.From = source.Addr.String()
	link.Out = topology.PortID{}
	link.In = source.Port
	link.Hosts = []netip.Addr{source.Addr}
	link.Hop.Traffic = p.request.Traffic
	egress, err := p.network.Egress(source.Port)
	if err != nil {
		return refuse(CauseUnenforceable, "link %s cannot be used: %v", link.Name(), err)
	}
	egress.Rate = sendingRate(&egress)
	link.Hop.Egress.Rate = egress.Rate
	sw := p.network.Switches[source.Port.Switch]
	if sw.MeterFault != nil {
		return refuse(CauseUnenforceable, "switch %s cannot police the source: %v", link.To, sw.MeterFault)
	}
	if limit := sw.Policer.Count; limit > 0 && p.ledger.MetersInUse(source.Port.Switch) >= limit {
		return refuse(CauseCapacity, "switch %s has all its %d meters in use", link.To, limit).of(meters, source.Port)
	}
	// Scheduling noise can bunch frames together both when the source sends them and when the switch reads them.
	// Small frames also catch up with a large one while the large one is on the wire.
	onWire := egress.Rate.TimeFor(min(egress.MaxFrame, p.request.Traffic.Burst))
	if egress.Classes == nil {
		// A shaped link's wire may be far faster than its rate. Its blocking covers a frame's time on the wire.
		onWire = min(onWire, egress.Blocking)
	}
	p.meter, p.enforced = sw.Policer.Police(p.request.Traffic, 2*link.Hop.Allowance+egress.Jitter+onWire)
	p.largestFrame = min(egress.MaxFrame, p.enforced.Burst)
	p.enforced = p.enforced.WithProbes()
	if free := max(0, egress.Reservable-p.ledger.Entering(source.Port)); free < p.meter.Rate {
		return refuse(CauseCapacity, "link %s has %v free", link.Name(), free).of(sourceRate, source.Port)
	}
	link.Budget = ceilMicro(link.Hop.Budget(egress.Rate))
	p.uplink = link
	return nil
}

// newLink models a link as if it came first in the tree.
func (p *planner) newLink(out topology.PortID, delay topology.Delay) Link {
	port, _ := p.network.Graph.Port(out)
	egress, _ := p.network.Egress(out)
	hop := qos.Hop{Delay: delay, Egress: egress, Allowance: p.allowanceOf(out.Switch), Traffic: p.enforced}
	return Link{From: p.network.Graph.Name(out.Switch), Out: out, Interface: port.Name, Hop: hop}
}

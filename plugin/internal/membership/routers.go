package membership

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/modacast/modacast/internal/protocol/querier"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// maxRouters is for one port. A router counts once for each VLAN and address family.
const maxRouters = 256

var errUntrustedRouter = errors.New("its multicast router is ignored, since the server's join limit excludes it; allow its port, or name it in a route")

// router is a multicast router in one domain.
type router struct {
	querier.Member
	domain querier.Domain
}

// presence says until when a router's messages show it to be present. A PIM hello replaces the time
// of the last hello (RFC 7761, section 4.3.2), and so is kept apart from queries and advertisements.
type presence struct{ byHello, byOthers time.Time }

// routerTable has the multicast routers (RFC 4541, section 2.1.1). The listener's lock guards it.
type routerTable struct {
	// heard says until when each router that has made itself known counts as present.
	heard map[router]presence
	// stale says that heard or the graph has changed since the fields below were worked out.
	stale bool
	// ports has each domain's router ports, in order.
	ports map[querier.Domain][]topology.PortID
	// located has those of each domain's routers that answer probes, so that a session can reach them.
	located map[querier.Domain][]querier.Member
}

// Routers lists the multicast routers that are to receive a stream if its session is open.
func (l *Listener) Routers(stream qos.Stream) []querier.Member {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.routers.located[querier.DomainOf(stream.Group, stream.VLAN)])
}

// mayRelay reports whether the server's join limit allows a host, or a route names the host as its router.
func (l *Listener) mayRelay(sender querier.Member, vlan uint16) bool {
	gate := Gate{Graph: l.graph, VLAN: vlan, Server: l.config.Join}
	return gate.refusal(sender) == "" || slices.ContainsFunc(gate.addresses(sender), l.isConfiguredRouter)
}

func (l *Listener) isConfiguredRouter(addr netip.Addr) bool {
	return slices.Contains(l.config.Routers, addr)
}

// hearRouter records that a router is present, and reports whether its message is to be acted on.
func (l *Listener) hearRouter(r router, message *querier.RouterMessage, now time.Time) bool {
	port := l.ports[r.Port]
	until, known := l.routers.heard[r]
	switch {
	case !l.mayRelay(r.Member, r.domain.VLAN):
		l.complain(r.Port, errUntrustedRouter, now)
		return false
	case known:
	case message.Hold == 0:
		return false
	case port.routers >= maxRouters:
		l.complain(r.Port, tooMany("multicast routers", maxRouters), now)
		return false
	default:
		port.routers++
		l.routers.stale = true
		// Reports are relayed to the new router at once. The next refresh does the rest.
		l.routers.ports[r.domain] = withPort(l.routers.ports[r.domain], r.Port)
	}
	if end := now.Add(message.Hold); message.Kind == querier.Hello {
		until.byHello = end
	} else if message.Hold > 0 && end.After(until.byOthers) {
		until.byOthers = end
	}
	l.routers.heard[r] = until
	return true
}

// checkAttached complains of a host that the routes put behind a router. No router forwards a report, so its sender is attached directly.
func (l *Listener) checkAttached(sender querier.Member, vlan uint16, now time.Time) {
	if l.config.RouterOf == nil || slices.Contains(l.routers.ports[querier.DomainOf(sender.Addr, vlan)], sender.Port) {
		return
	}
	if via, routed := l.config.RouterOf(sender.Addr); routed {
		l.complain(sender.Port, fmt.Errorf("%v is attached here, but gets no session, since a route puts it behind %v; add --route PREFIX=direct for its subnet",
			sender.Addr, via), now)
	}
}

// withPort adds a port to a sorted list, unless the list has it.
func withPort(ports []topology.PortID, port topology.PortID) []topology.PortID {
	at, has := slices.BinarySearchFunc(ports, port, topology.PortID.Compare)
	if has {
		return ports
	}
	return slices.Insert(ports, at, port)
}

// expireRouters forgets the routers that have fallen silent, or whose port has gone.
func (l *Listener) expireRouters(now time.Time) {
	for r, until := range l.routers.heard {
		port := l.ports[r.Port]
		if port != nil && (now.Before(until.byHello) || now.Before(until.byOthers)) {
			continue
		}
		if port != nil {
			port.routers--
		}
		delete(l.routers.heard, r)
		l.routers.stale = true
	}
}

// refreshRouters works out the router ports and the located routers, and notes what has changed.
func (l *Listener) refreshRouters() {
	if !l.routers.stale {
		return
	}
	before := l.routers.located
	l.routers = routerTable{heard: l.routers.heard, ports: map[querier.Domain][]topology.PortID{}, located: map[querier.Domain][]querier.Member{}}
	isRouterPort := map[topology.PortID]bool{}
	for _, r := range l.allRouters() {
		isRouterPort[r.Port] = true
		l.routers.ports[r.domain] = withPort(l.routers.ports[r.domain], r.Port)
		answers := slices.ContainsFunc(l.graph.Locate(r.Addr, r.domain.VLAN), func(h topology.Host) bool { return h.Port == r.Port })
		// A switch that has lost only its controller has no hosts in the graph, but keeps its routers.
		if answers || l.graph.Index(r.Port.Switch) < 0 && slices.Contains(before[r.domain], r.Member) {
			l.routers.located[r.domain] = append(l.routers.located[r.domain], r.Member)
		}
	}
	l.changes.Routers = !maps.EqualFunc(before, l.routers.located, slices.Equal)
	for i := range l.graph.Ports {
		if port := &l.graph.Ports[i]; port.Router != isRouterPort[port.ID] {
			l.changes.RouterPorts = append(l.changes.RouterPorts, RouterPort{port.ID, !port.Router})
		}
	}
}

// allRouters lists the routers that have been heard, and those that routes name, in order of address.
func (l *Listener) allRouters() []router {
	routers := slices.Collect(maps.Keys(l.routers.heard))
	for i := range l.graph.Hosts {
		if host := &l.graph.Hosts[i]; l.isConfiguredRouter(host.Addr) {
			routers = append(routers, router{memberAt(*host), querier.DomainOf(host.Addr, host.VLAN)})
		}
	}
	slices.SortFunc(routers, compareRouters)
	return slices.Compact(routers)
}

func compareRouters(a, b router) int {
	return cmp.Or(a.Addr.Compare(b.Addr), cmp.Compare(a.domain.VLAN, b.domain.VLAN), a.Port.Compare(b.Port), bytes.Compare(a.MAC[:], b.MAC[:]))
}

package discovery

import (
	"net/netip"
	"slices"
	"time"

	"github.com/modacast/modacast/topology"
)

const (
	// routedLease is how long a host behind a router stays in the graph after it was last named or heard from.
	routedLease = 5 * time.Minute
	// renewInterval is how often the routers' watches are renewed, and old routed hosts are forgotten.
	renewInterval = 10 * time.Second
	// maxHeardRouted limits the routed hosts that packets from one port may add, since a packet can claim any source.
	maxHeardRouted = 256
)

// Route is [plugin.Route].
type Route struct {
	Prefix netip.Prefix
	Router netip.Addr
	Direct bool
}

type address struct {
	addr netip.Addr
	vlan uint16
}

// routedHost is a host behind a router. It is never probed, and appears in the graph wherever its router answers.
type routedHost struct {
	router netip.Addr
	until  time.Time
	// heardOn is the port whose packet added the host. It is zero for a host that a session named first.
	heardOn topology.PortID
}

// routeTable follows the hosts behind routers. The service's lock guards it.
type routeTable struct {
	routes []Route
	hosts  map[address]routedHost
	// heard counts the hosts that each port has added.
	heard map[topology.PortID]int
	// changes counts the times that a host has come or gone.
	changes   int
	renewedAt time.Time
}

// RouterOf returns the router of the longest prefix that contains an address. An address is not routed
// if that prefix is attached directly, or if no router would forward to it, as to a link-local address.
func RouterOf(routes []Route, addr netip.Addr) (router netip.Addr, routed bool) {
	if !addr.IsGlobalUnicast() {
		return netip.Addr{}, false
	}
	longest := -1
	for _, route := range routes {
		if route.Prefix.Contains(addr) && route.Prefix.Bits() > longest {
			longest = route.Prefix.Bits()
			router = route.Router
		}
	}
	return router, router.IsValid()
}

// nextHop returns the address to probe for a host: its router's if it has one, and otherwise its own.
func (t *routeTable) nextHop(addr netip.Addr) netip.Addr {
	if router, routed := RouterOf(t.routes, addr); routed {
		return router
	}
	return addr
}

// track keeps a host in the graph if it is behind a router, and returns the address to probe for it.
func (t *routeTable) track(at address, heardOn topology.PortID, now time.Time) netip.Addr {
	router, routed := RouterOf(t.routes, at.addr)
	if !routed {
		return at.addr
	}
	host, known := t.hosts[at]
	if !known {
		if heardOn != (topology.PortID{}) && t.heard[heardOn] >= maxHeardRouted {
			return router
		}
		host = routedHost{router: router, heardOn: heardOn}
		t.heard[heardOn]++
		t.changes++
	}
	host.until = now.Add(routedLease)
	t.hosts[at] = host
	return router
}

// watchRouters has every route's router sought on a VLAN.
func (t *routeTable) watchRouters(discovery *topology.Discovery, vlan uint16, now time.Time) {
	for _, route := range t.routes {
		if !route.Direct {
			discovery.Watch(route.Router, vlan, now)
		}
	}
}

// renew keeps every router watched on the untagged network, and forgets the hosts whose lease has ended.
func (t *routeTable) renew(discovery *topology.Discovery, now time.Time) {
	if now.Sub(t.renewedAt) < renewInterval {
		return
	}
	t.renewedAt = now
	t.watchRouters(discovery, 0, now)
	for at, host := range t.hosts {
		if now.After(host.until) {
			delete(t.hosts, at)
			t.heard[host.heardOn]--
			t.changes++
		}
	}
}

// addTo returns a graph that also has the routed hosts, each with its router's port and delay.
// They have no Ethernet address, so that none is taken for another address of the router's interface.
func (t *routeTable) addTo(g *topology.Graph) *topology.Graph {
	if len(t.hosts) == 0 {
		return g
	}
	hosts := slices.Clone(g.Hosts)
	for at, host := range t.hosts {
		for _, router := range g.Locate(host.router, at.vlan) {
			hosts = append(hosts, topology.Host{Addr: at.addr, VLAN: at.vlan, Port: router.Port, Delay: router.Delay})
		}
	}
	extended := *g
	extended.Hosts = topology.NewGraph(topology.Graph{Hosts: hosts}).Hosts
	return &extended
}

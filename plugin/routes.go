package plugin

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/modacast/modacast/plugin/internal/discovery"
)

// linkOnly has the ranges that no router forwards unicast to.
var linkOnly = []netip.Prefix{
	netip.MustParsePrefix("169.254.0.0/16"), netip.MustParsePrefix("224.0.0.0/4"), netip.MustParsePrefix("fe80::/10"), netip.MustParsePrefix("ff00::/8"),
}

func (c Config) checkRoutes() error {
	// A route is compared with the others only once all are well formed.
	for _, faultOf := range []func(Route) string{Route.fault, c.conflict} {
		for _, route := range c.Routes {
			if fault := faultOf(route); fault != "" {
				return fmt.Errorf("route %v=%s: %s", route.Prefix, route.target(), fault)
			}
		}
	}
	return nil
}

func (r Route) target() string {
	if r.Direct {
		return "direct"
	}
	return r.Router.String()
}

// fault says what is wrong with a route by itself, or returns "".
func (r Route) fault() string {
	isHost := (r.Router.IsGlobalUnicast() || r.Router.IsLinkLocalUnicast()) && !r.Router.Is4In6() && r.Router.Zone() == ""
	covers := func(other netip.Prefix) bool { return other.Overlaps(r.Prefix) && other.Bits() <= r.Prefix.Bits() }
	switch {
	case !r.Prefix.IsValid():
		return "it needs a prefix, such as 10.7.0.0/16"
	case slices.ContainsFunc(linkOnly, covers):
		return "its prefix has only multicast or link-local addresses, which are never behind a router; give the hosts' other addresses"
	case r.Direct && r.Router.IsValid():
		return "it is direct, and so can have no router"
	case r.Direct:
	case !isHost:
		return "its router is not the address of a host"
	case r.Prefix.Addr().Is4() != r.Router.Is4():
		return "its prefix and its router are not of the same family"
	}
	return ""
}

// conflict says why a route does not fit with the others, or returns "".
//
// The subnets that are attached directly must be stated. If a host counted as routed whenever it did not
// answer ARP, an attached host that is down would be reported as served, with its packets sent to the router.
func (c Config) conflict(r Route) string {
	const remedy = "add --route PREFIX=direct for each subnet that is attached directly"
	contradicts := func(other Route) bool { return other.Prefix.Masked() == r.Prefix.Masked() && other.Router != r.Router }
	if slices.ContainsFunc(c.Routes, contradicts) {
		return "its prefix is also given with another router, or as direct"
	}
	if r.Direct {
		return ""
	}
	routerOf := c.routerOf()
	for _, router := range c.routers() {
		if via, routed := routerOf(router); routed && via == r.Router && r.Prefix.Contains(router) {
			return fmt.Sprintf("its prefix contains the router %v, and so would hide the hosts beside that router; %s, that router's among them", router, remedy)
		}
	}
	// A link-local router says nothing about the attached subnets, so the test above does not catch a default route through one.
	isDirect := func(other Route) bool { return other.Direct && other.Prefix.Addr().Is4() == r.Router.Is4() }
	if slices.ContainsFunc(linkOnly, r.Prefix.Overlaps) && !slices.ContainsFunc(c.Routes, isDirect) {
		return "its prefix is so wide that it would hide the hosts beside the router; " + remedy
	}
	return ""
}

func (c Config) routers() (routers []netip.Addr) {
	for _, route := range c.Routes {
		if !route.Direct {
			routers = append(routers, route.Router)
		}
	}
	return routers
}

// routerOf returns a function that looks a host up in the routes.
func (c Config) routerOf() func(host netip.Addr) (router netip.Addr, routed bool) {
	routes := c.forDiscovery()
	return func(host netip.Addr) (netip.Addr, bool) { return discovery.RouterOf(routes, host) }
}

func (c Config) forDiscovery() (routes []discovery.Route) {
	for _, route := range c.Routes {
		routes = append(routes, discovery.Route(route))
	}
	return routes
}

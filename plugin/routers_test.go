package plugin_test

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/testenv/fakenet"
	"github.com/modacast/modacast/topology"
)

// routerSigns has frames that each keep a router present for about 6 s.
func routerSigns(from fakenet.Addresses) map[string][]byte {
	return map[string][]byte{
		"query":         controlFrame(from, netip.MustParseAddr("224.0.0.1"), 2, 0x11, 10, 0, 0, 0, 0, 0, 0, 2, 3, 0, 0),
		"PIM hello":     controlFrame(from, netip.MustParseAddr("224.0.0.13"), 103, 0x20, 0, 0, 0, 0, 1, 0, 2, 0, 6),
		"advertisement": controlFrame(from, netip.MustParseAddr("224.0.0.106"), 2, 0x30, 2, 0, 0, 0, 0, 0, 0),
	}
}

// routerSigns6 is routerSigns for IPv6.
func routerSigns6(from fakenet.Addresses) map[string][]byte {
	frame := func(group string, protocol byte, message ...byte) []byte {
		to := netip.MustParseAddr(group)
		addresses := slices.Concat(from.LinkLocal.AsSlice(), to.AsSlice())
		sum := len(message) + int(protocol)
		for i, b := range slices.Concat(addresses, message) {
			sum += int(b) << (8 * (1 - i%2))
		}
		binary.BigEndian.PutUint16(message[2:], ^uint16(sum+sum>>16))
		mac := topology.GroupMAC(to)
		routerAlert := []byte{protocol, 0, 5, 2, 0, 0, 1, 0}
		return slices.Concat(mac[:], from.MAC[:], []byte{0x86, 0xdd, 0x60, 0, 0, 0, 0, byte(8 + len(message)), 0, 1}, addresses, routerAlert, message)
	}
	return map[string][]byte{
		"query":         frame("ff02::1", 58, []byte{130, 4: 0x03, 0xe8, 24: 2, 3, 0, 0}...),
		"PIM hello":     frame("ff02::d", 103, 0x20, 0, 0, 0, 0, 1, 0, 2, 0, 6),
		"advertisement": frame("ff02::6a", 58, 151, 2, 0, 0, 0, 0, 0, 0),
	}
}

func onVLAN(vlan byte, frame []byte) []byte {
	if vlan == 0 {
		return frame
	}
	return slices.Concat(frame[:12], []byte{0x81, 0, 0, vlan}, frame[12:])
}

func (w *world) isRouterPort(host string) bool {
	port, _ := w.modacast.Snapshot().Graph.Port(w.HostPort(host))
	return port.Router
}

func routeOf(prefix, router string) plugin.Route {
	return plugin.Route{Prefix: netip.MustParsePrefix(prefix), Router: netip.MustParseAddr(router)}
}

func TestARouterGetsOpenSessionsUntilItFallsSilent(t *testing.T) {
	for sign := range routerSigns(fakenet.Addresses{}) {
		t.Run(sign, func(t *testing.T) {
			simulate(t, square(), plugin.Config{Policies: []controller.Policy{video()}}, func(w *world) {
				open, closed, limited, byPolicy := w.request(1, "h1"), w.request(2, "h1", "h2"), w.request(3, "h1"), w.request(4, "h1").Stream()
				limited.Join = joinFrom("10.0.0.2/32")
				for _, r := range []controller.Request{open, closed, limited} {
					w.add(r)
				}
				defer w.Send("h1", fakenet.Traffic{Stream: byPolicy, Interval: 20 * ms})()
				w.Inject("h4", routerSigns(w.Addresses("h4"))[sign])
				w.awaitReach(4*time.Second, open.Stream(), "h4")
				w.awaitReach(time.Second, byPolicy, "h4")
				w.awaitReach(0, closed.Stream(), "h2")
				w.awaitReach(0, limited.Stream(), "")
				if news := w.news(); !w.isRouterPort("h4") || !strings.Contains(news, "join-refused n3 [10.0.0.4]") || strings.Contains(news, "join-refused n2") {
					t.Errorf("it is a router port: %v; the events are:\n%s", w.isRouterPort("h4"), news)
				}
				w.await(7*time.Second, "the router's end", func() bool { return !w.isRouterPort("h4") && w.reached(open.Stream()) == "" })
			})
		})
	}
}

// There is one session for each family, untagged and on VLAN 7. A router gets only that of its own family and VLAN.
func TestARouterBelongsToOneFamilyAndVLAN(t *testing.T) {
	for _, sign := range []string{"query", "PIM hello", "advertisement"} {
		t.Run(sign, func(t *testing.T) {
			simulate(t, square(), plugin.Config{}, func(w *world) {
				var requests []controller.Request
				var frames [][]byte
				for i, vlan := range []byte{0, 7} {
					v4, v6 := w.request(2*i+1, "h1"), w.request(2*i+2, "h1")
					v6.Source, v6.Group = w.Addr6("h1"), netip.AddrFrom16([16]byte{0xff, 0x0e, 15: vlan + 1})
					v4.VLAN, v6.VLAN = uint16(vlan), uint16(vlan)
					w.add(v4)
					w.add(v6)
					requests = append(requests, v4, v6)
					frames = append(frames, onVLAN(vlan, routerSigns(w.Addresses("h4"))[sign]), onVLAN(vlan, routerSigns6(w.Addresses("h4"))[sign]))
				}
				for i, own := range requests {
					w.Inject("h4", frames[i])
					w.awaitReach(4*time.Second, own.Stream(), "h4")
					for _, other := range slices.Concat(requests[:i], requests[i+1:]) {
						w.awaitReach(0, other.Stream(), "")
					}
					w.await(8*time.Second, "the router's end", func() bool { return !w.isRouterPort("h4") && w.reached(own.Stream()) == "" })
				}
			})
		})
	}
}

func TestAPIMRouterSaysThatItShutsDown(t *testing.T) {
	simulate(t, square(), plugin.Config{}, func(w *world) {
		hello := func(host string, hold byte) {
			w.Inject(host, controlFrame(w.Addresses(host), netip.MustParseAddr("224.0.0.13"), 103, 0x20, 0, 0, 0, 0, 1, 0, 2, 0, hold))
		}
		hello("h2", 105)
		hello("h4", 105)
		w.Inject("h2", routerSigns(w.Addresses("h2"))["query"])
		w.await(time.Second, "both routers", func() bool { return w.isRouterPort("h2") && w.isRouterPort("h4") })
		hello("h2", 0)
		hello("h4", 0)
		time.Sleep(3 * time.Second)
		if !w.isRouterPort("h2") || w.isRouterPort("h4") {
			t.Errorf("h2, which also queries, is a router: %v; h4 is one: %v", w.isRouterPort("h2"), w.isRouterPort("h4"))
		}
	})
}

func TestSwitchesAndExcludedHostsAreNoRouters(t *testing.T) {
	simulate(t, square(), plugin.Config{Join: controller.JoinLimit{Ports: []string{"s2-eth3"}}}, func(w *world) {
		w.Inject("h2", routerSigns(fakenet.Addresses{MAC: w.Addresses("h2").MAC, IPv4: netip.IPv4Unspecified()})["query"])
		w.Inject("h4", routerSigns(w.Addresses("h4"))["query"])
		time.Sleep(time.Second)
		if w.isRouterPort("h2") || w.isRouterPort("h4") {
			t.Error("a port was taken for a router port")
		}
		w.wantNews("port s4-eth3: its multicast router is ignored")
	})
}

func TestMembersOutlastASlowerQuerierAndItsEnd(t *testing.T) {
	simulate(t, square(), plugin.Config{Querier: plugin.Querier{Interval: time.Second}}, func(w *world) {
		r := w.request(1, "h1")
		w.add(r)
		w.Join("h2", r.Group, 0)
		for range 6 {
			w.Inject("h1", routerSigns(w.Addresses("h1"))["query"])
			time.Sleep(3 * time.Second)
		}
		time.Sleep(20 * time.Second)
		if news := w.news(); w.reached(r.Stream()) != "h2" || strings.Contains(news, "left") {
			t.Errorf("the member was dropped:\n%s", news)
		}
	})
}

func TestRoutedHostsAreAtTheirRoutersPort(t *testing.T) {
	config := plugin.Config{Routes: []plugin.Route{routeOf("10.7.0.0/16", "10.0.0.4"), routeOf("10.7.3.0/24", "10.0.0.3"), routeOf("fd07::/64", "fd00::2")}}
	simulate(t, square(), config, func(w *world) {
		out, in, out6 := w.request(1, "h1"), w.request(2, "h1", "h2"), w.request(3, "h1")
		out.Receivers = []netip.Addr{netip.MustParseAddr("10.7.3.1")}
		in.Source = netip.MustParseAddr("10.7.0.1")
		out6.Source, out6.Group, out6.Receivers = w.Addr6("h1"), netip.MustParseAddr("ff0e::3"), []netip.Addr{netip.MustParseAddr("fd07::1")}
		w.awaitReach(0, w.add(out).Stream(), "h3")
		w.awaitReach(0, w.add(out6).Stream(), "h2")
		w.add(in)
		time.Sleep(3 * time.Second)
		w.wantNews("10.7.3.1 is behind the router 10.0.0.3", "10.7.0.1 is behind the router 10.0.0.4")
		time.Sleep(6 * time.Minute)
		w.wantNews()
		if copies, err := w.Trace("h4", in.Stream()); err != nil || len(copies) != 1 || copies[0].Host != "h2" || w.status("n1").Fault != nil {
			t.Errorf("the routed source reaches %+v: %v", copies, err)
		}
		if !w.isRouterPort("h4") || !w.isRouterPort("h3") || w.isRouterPort("h1") {
			t.Error("the router ports are wrong")
		}
		moved := w.AddPort("s2")
		w.Move("h4", moved)
		w.await(5*time.Second, "following the router", func() bool { return w.status("n2").Plan.Ingress == moved && w.isRouterPort("h4") })
	})
}

func TestBadRoutesAreRefused(t *testing.T) {
	for text, routes := range map[string][]plugin.Route{
		"needs a prefix":      {{}},
		"not the address":     {routeOf("10.7.0.0/16", "224.0.0.1")},
		"same family":         {routeOf("fd07::/64", "10.0.0.1")},
		"contains the router": {routeOf("0.0.0.0/0", "10.0.0.1")},
		"so wide":             {routeOf("::/0", "fe80::1"), directRoute("10.0.0.0/8")},
		"PREFIX=direct":       {routeOf("0.0.0.0/0", "10.0.0.1"), directRoute("10.0.1.0/24")},
		"can have no router":  {{Prefix: netip.MustParsePrefix("10.0.0.0/8"), Router: netip.MustParseAddr("10.0.0.1"), Direct: true}},
		"or as direct":        {routeOf("10.7.0.0/16", "10.0.0.1"), directRoute("10.7.0.0/16")},
		"multicast":           {routeOf("239.0.0.0/8", "10.0.0.1")},
		"another router":      {routeOf("10.7.0.0/16", "10.0.0.1"), routeOf("10.7.0.0/16", "10.0.0.2")},
	} {
		if err := (plugin.Config{Routes: routes}).Check(); err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("%v gave %v, want an error with %q", routes, err, text)
		}
	}
}

func TestAPolicyServesASourceThatHasLongWaited(t *testing.T) {
	policy := video()
	policy.Sources = nil
	config := plugin.Config{Policies: []controller.Policy{policy}, Routes: []plugin.Route{routeOf("10.7.0.0/16", "10.0.0.4")}}
	simulate(t, square(), config, func(w *world) {
		routed := w.request(1, "h1").Stream()
		routed.Source = netip.MustParseAddr("10.7.0.1")
		defer w.Send("h4", fakenet.Traffic{Stream: routed, Interval: time.Second})()
		time.Sleep(6 * time.Minute)
		w.await(0, "no session that leads back to the router", func() bool { return len(w.modacast.Sessions()) == 0 })
		w.Join("h2", routed.Group, 0)
		w.await(time.Second, "the session", func() bool {
			copies, err := w.Trace("h4", routed)
			return err == nil && len(copies) == 1 && copies[0].Host == "h2"
		})
	})
}

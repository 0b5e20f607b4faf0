package plugin_test

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/plugin"
)

func directRoute(prefix string) plugin.Route {
	return plugin.Route{Prefix: netip.MustParsePrefix(prefix), Direct: true}
}

func TestADefaultRouteLeavesAttachedHostsAlone(t *testing.T) {
	config := plugin.Config{Routes: []plugin.Route{
		routeOf("0.0.0.0/0", "10.0.0.4"), directRoute("10.0.0.0/24"), routeOf("::/0", "fe80::4"), directRoute("fd00::/64"),
	}}
	for _, c := range []struct{ source, group, far, absent string }{
		{"10.0.0.1", "239.1.0.1", "192.0.2.1", "10.0.0.99"},
		{"fd00::1", "ff0e::1:1", "2001:db8::1", "fd00::99"},
	} {
		t.Run(c.far, func(t *testing.T) {
			simulate(t, square(), config, func(w *world) {
				r := w.request(1, "h1")
				r.Source, r.Group, r.Open = netip.MustParseAddr(c.source), netip.MustParseAddr(c.group), true
				r.Receivers = []netip.Addr{netip.MustParseAddr(c.absent)}
				_, err := w.modacast.Add(w.Context(), r)
				wantRefusal(t, err, controller.CauseHost)

				r.Receivers = []netip.Addr{netip.MustParseAddr(c.far)}
				w.awaitReach(0, w.add(r).Stream(), "h4")
				w.Join("h2", r.Group, 0)
				w.awaitReach(3*time.Second, r.Stream(), "h2 h4")
				if warnings := w.status("n1").Warnings; len(warnings) != 1 || !strings.HasPrefix(warnings[0], c.far+" is behind the router") {
					t.Errorf("the warnings are %q, want one about %s", warnings, c.far)
				}
			})
		})
	}
}

func TestAnAttachedHostThatARouteHidesIsReported(t *testing.T) {
	config := plugin.Config{Routes: []plugin.Route{routeOf("0.0.0.0/0", "10.0.0.1"), directRoute("10.0.0.0/30")}}
	simulate(t, square(), config, func(w *world) {
		w.Join("h2", w.request(1, "h1").Group, 0)
		w.Join("h4", w.request(1, "h1").Group, 0)
		time.Sleep(time.Second)
		if news := w.news(); !strings.Contains(news, "port s4-eth3: 10.0.0.4 is attached here") || strings.Contains(news, "10.0.0.2") {
			t.Errorf("the events are:\n%s", news)
		}
	})
}

func TestANamedRouterIsFoundOnASessionsVLAN(t *testing.T) {
	simulate(t, square(), plugin.Config{Routes: []plugin.Route{routeOf("10.7.0.0/16", "10.0.0.4")}}, func(w *world) {
		w.SetVLANs("h4", 7)
		tagged, other := w.request(1, "h1"), w.request(2, "h1")
		tagged.VLAN, other.VLAN = 7, 8
		w.add(tagged)
		w.add(other)
		w.awaitReach(5*time.Second, tagged.Stream(), "h4")
		time.Sleep(2 * time.Minute)
		if got := [2]int{len(w.status("n1").Receptions), len(w.status("n2").Receptions)}; got != [2]int{1, 0} {
			t.Errorf("the router's VLAN and another have %v receivers", got)
		}
	})
}

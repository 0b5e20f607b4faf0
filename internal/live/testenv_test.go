package live

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/testenv"
)

// hub is two switches that flood, with no controller. The v hosts are on VLAN 7.
func hub(t *testing.T, kernelDatapath bool) *fixture {
	t.Helper()
	f := startNetwork(t, testenv.Spec{
		Switches: []string{"s1", "s2"}, Hosts: []string{"h1", "h2", "v1", "v2"},
		VLANs: map[string]uint16{"v1": 7, "v2": 7}, KernelDatapath: kernelDatapath,
		Links: []testenv.Link{
			{A: "s1", B: "s2", Rate: 10 * mbit, Delay: 5 * ms},
			{A: "s1", B: "h1"}, {A: "s2", B: "h2"}, {A: "s1", B: "v1"}, {A: "s2", B: "v2"},
		},
	})
	f.sh(t, "ovs-ofctl add-flow s1 actions=flood; ovs-ofctl add-flow s2 actions=flood")
	return f
}

func (f *fixture) trace(t *testing.T, streams ...testenv.Stream) []testenv.Trace {
	t.Helper()
	for i := range streams {
		streams[i].Rate, streams[i].Burst, streams[i].Frame = 40*kbit, 200, 200
	}
	traces, err := f.Run(t.Context(), testenv.Load{Streams: streams, Duration: 200 * ms})
	check(t, err)
	return traces
}

func TestTestHosts(t *testing.T) { hub(t, false).checkTestHosts(t) }

func (f *fixture) checkTestHosts(t *testing.T) {
	check(t, f.SetDelay("s1", "s2", 5*ms))
	for _, addr := range []func(string) netip.Addr{f.Addr, f.Addr6} {
		for _, pair := range [][2]string{{"h1", "h2"}, {"v1", "v2"}, {"h1", "v2"}} {
			sameVLAN := pair[0][0] == pair[1][0]
			wait := map[bool]string{true: "-W5", false: "-W0.2"}[sameVLAN]
			if _, err := f.Exec(t.Context(), pair[0], "ping", "-c1", wait, addr(pair[1]).String()); (err == nil) != sameVLAN {
				t.Fatalf("a ping from %s to %v gave %v", pair[0], addr(pair[1]), err)
			}
		}
	}

	var streams []testenv.Stream
	for _, group := range []netip.Addr{netip.MustParseAddr("239.1.1.1"), netip.MustParseAddr("ff15::1")} {
		for _, source := range []string{"h1", "v1"} {
			for _, kind := range []testenv.Stream{{}, {VLAN: 7}, {NoJoin: true}, {VLAN: 7, NoJoin: true}} {
				kind.Source, kind.Group, kind.Receivers = source, group, []string{"h2", "v2"}
				streams = append(streams, kind)
			}
		}
	}
	for _, trace := range f.trace(t, streams...) {
		for _, node := range []string{"s2", "h2", "v2"} {
			if got := trace.Between(trace.Source, node); got.Count == 0 || got.Lost > 0 || trace.Duplicates > 0 || got.Min < 5*ms {
				t.Errorf("%+v reached %s as %+v, with %d duplicates", trace.Stream, node, got, trace.Duplicates)
			}
		}
	}

	plain := testenv.Stream{Source: "h1", Group: netip.MustParseAddr("239.1.1.1"), Receivers: []string{"h2"}, NoJoin: true}
	crossing := func() testenv.Summary { return f.trace(t, plain)[0].Between("s1", "s2") }
	check(t, f.SetDelay("s2", "s1", 80*ms))
	if got := crossing(); got.Min < 80*ms || got.Min > time.Second {
		t.Errorf("a link of 80 ms gave %+v", got)
	}
	wantError(t, f.SetDelay("s1", "h1", ms), "made with no delay")
	check(t, f.Cut("s1", "s2", true))
	if got := crossing(); got.Count > 0 || got.Lost == 0 || !strings.Contains(f.sh(t, "ip link show s1-eth1"), "LOWER_UP") {
		t.Errorf("a cut link gave %+v, or lost its carrier", got)
	}
	check(t, f.Cut("s1", "s2", false))

	f.sh(t, "ovs-ofctl add-flow s1 priority=40000,udp,actions=mod_dl_dst:03:00:5e:01:01:01,output:1; ovs-appctl revalidator/purge")
	if trace := f.trace(t, plain)[0]; trace.Between("h1", "s2").Lost > 0 || trace.Between("h1", "h2").Count > 0 {
		t.Error("a labelled frame must count at a switch, and not at a receiver")
	}
}

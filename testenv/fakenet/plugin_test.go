package fakenet_test

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/testenv/fakenet"
	"github.com/modacast/modacast/topology"
)

// ring has a host hN on each switch sN.
func ring(size int) (spec testenv.Spec) {
	for i := 1; i <= size; i++ {
		sw, host := fmt.Sprint("s", i), fmt.Sprint("h", i)
		spec.Switches, spec.Hosts = append(spec.Switches, sw), append(spec.Hosts, host)
		spec.Links = append(spec.Links,
			testenv.Link{A: sw, B: fmt.Sprint("s", i%size+1), Rate: 100 * topology.Mbit, Delay: time.Duration(1+i%3) * time.Millisecond},
			testenv.Link{A: sw, B: host, Rate: 100 * topology.Mbit})
	}
	return spec
}

// runPlugin returns once the plugin has found all of a ring.
func runPlugin(t *testing.T, n *fakenet.Network, listener net.Listener, size int) *plugin.Plugin {
	p, err := plugin.New(plugin.Config{Queues: n.Queues()})
	check(t, err)
	ctx, stop := context.WithCancel(context.Background())
	ended := make(chan error)
	go func() { ended <- p.Run(ctx, plugin.Embedded{Listener: listener}) }()
	t.Cleanup(func() {
		stop()
		check(t, <-ended)
		if complaints := append(n.Violations(), n.Refusals()...); len(complaints) > 0 {
			t.Error(complaints)
		}
	})
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(100 * time.Millisecond) {
		found := p.Snapshot()
		if found.Settled && len(found.Graph.Links) == 2*size {
			return p
		}
		if time.Now().After(deadline) {
			t.Fatalf("found %d switches and %d links", len(found.Graph.Switches), len(found.Graph.Links))
		}
	}
}

func processorTime(t *testing.T) time.Duration {
	var usage syscall.Rusage
	check(t, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func TestThePluginRunsInVirtualTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := start(t, ring(8))
		p := runPlugin(t, n, n.Listener(), 8)
		stream := qos.Stream{Source: n.Addr("h1"), Group: group4}
		_, err := p.Add(t.Context(), controller.Request{
			Name: "talk", Source: stream.Source, Group: stream.Group, Receivers: []netip.Addr{n.Addr("h3"), n.Addr("h7")},
			Traffic: qos.Traffic{Rate: topology.Mbit, Burst: 3000}, MaxDelay: 200 * time.Millisecond,
		})
		check(t, err)
		copies, err := n.Trace("h1", stream)
		if check(t, err); len(copies) != 2 || copies[0].Host != "h3" || copies[1].Host != "h7" {
			t.Fatalf("the copies are %+v", copies)
		}
		for _, c := range copies {
			if c.MeteredAt != n.ID("s1") || slices.ContainsFunc(c.Hops, func(hop fakenet.Hop) bool { return hop.Queue.Stream != stream }) {
				t.Errorf("a copy lacks its meter or a queue: %+v", c)
			}
		}

		before := processorTime(t)
		time.Sleep(10 * time.Second)
		t.Logf("a virtual second takes %v of processor time", (processorTime(t)-before)/10)

		_, err = p.Remove("talk")
		check(t, err)
		if copies, _ := n.Trace("h1", stream); len(copies) > 0 || len(n.QueuesOf(n.Port("s3", "h3"))) > 0 {
			t.Errorf("the session is still there: %+v", copies)
		}
	})
}

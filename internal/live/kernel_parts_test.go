package live

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/topology"
)

// checkKernelMeters compares what a meter passes with what the bounds assume of it.
func (f *fixture) checkKernelMeters(t *testing.T) {
	listener, err := f.Listen(t.Context(), testenv.ControllerAddress)
	check(t, err)
	defer listener.Close()
	transport, err := listener.Accept()
	check(t, err)
	conn, err := openflow.Accept(t.Context(), transport)
	check(t, err)
	var serving sync.WaitGroup
	defer serving.Wait()
	defer conn.Close()
	serving.Go(func() { _ = conn.Serve(func(openflow.Message, time.Time) {}) })

	policer, err := qos.MeasurePolicer(t.Context(), conn, qos.DefaultLayout())
	check(t, err)
	meter, enforced := policer.Police(qos.Traffic{Rate: 80 * kbit, Burst: 5000}, 0)
	f.sh(t, fmt.Sprintf(`ovs-ofctl -O OpenFlow13 add-meter s1 meter=1,kbps,burst,band=type=drop,rate=%d,burst_size=%d
		ovs-ofctl -O OpenFlow13 add-flow s1 priority=40000,in_port=2,udp,actions=meter:1,output:3`, meter.Rate/kbit, meter.Burst/125))
	defer f.sh(t, "ovs-ofctl -O OpenFlow13 del-meters s1")

	const frame = 100
	cheat := testenv.Stream{Source: "h1", Group: netip.MustParseAddr("239.1.1.1"), Receivers: []string{"v1"}, Rate: 160 * kbit, Burst: 20000, Frame: frame}
	traces, err := f.Run(t.Context(), testenv.Load{Streams: []testenv.Stream{cheat}, Duration: 1500 * ms})
	check(t, err)
	// The meter saw each packet between these two times.
	before, after := traces[0].Times["s1"], traces[0].Times["v1"]
	var burst topology.Size
	for first := range after {
		var passed topology.Size
		var latest time.Time
		for last := first; last < len(after) && !after[first].IsZero(); last++ {
			if !after[last].IsZero() {
				if passed += frame; after[last].After(latest) {
					latest = after[last]
				}
				burst = max(burst, passed-meter.Rate.Over(latest.Sub(before[first])))
			}
		}
	}
	t.Logf("a meter of %+v, with a surplus of %v, passed a burst of %d B; the bounds allow for %d B", meter, policer.Surplus, burst, enforced.Burst)
	if burst > enforced.Burst || burst < enforced.Burst*3/4 {
		t.Error("that is not its real burst")
	}
}

// checkHeldTags sends tagged frames across the kernel's datapath, which carries a
// tag beside its frame. The switch floods, so only the filters can classify them.
func (f *fixture) checkHeldTags(t *testing.T) {
	p := takePort(t, f)
	var streams []testenv.Stream
	var queues []qos.Queue
	for _, addresses := range [][2]netip.Addr{{p.Addr("h1"), netip.MustParseAddr("239.1.1.1")}, {p.Addr6("h1"), netip.MustParseAddr("ff15::1")}} {
		for _, vlan := range []uint16{0, 7, 8} {
			streams = append(streams, testenv.Stream{Source: "h1", Group: addresses[1], VLAN: vlan})
			if vlan != 8 {
				stream := qos.Stream{Source: addresses[0], Group: addresses[1], VLAN: vlan}
				queues = append(queues, qos.Queue{ID: qos.QueueID(len(queues) + 1), Stream: stream, Rate: mbit, Depth: 3000})
			}
		}
	}
	p.ensure(t, queues...)
	traces := slices.DeleteFunc(p.trace(t, streams...), func(trace testenv.Trace) bool { return trace.VLAN == 8 })
	counts, _ := p.backend.Count(p.ID)
	for i, queue := range queues {
		if want := (qos.QueueCount{Sent: uint64(traces[i].Sent())}); counts[queue.ID] != want {
			t.Errorf("the queue of %+v counts %+v, want %+v", queue.Stream, counts[queue.ID], want)
		}
	}

	// A step of Mininet's that comes after we have taken the port still counts.
	p.sh(t, "tc qdisc del dev s1-eth1 parent 5:1")
	for _, want := range []int{0, 7} {
		eventually(t, func() string {
			p.ensure(t, queues...)
			if shown := p.sh(t, "tc qdisc show dev s1-eth1"); strings.Count(shown, "netem") != want {
				return shown
			}
			return ""
		})
		p.sh(t, "tc qdisc replace dev s1-eth1 parent 5:1 handle 10: netem delay 5ms")
	}

	// A change to the link's netem reaches the original, the two standing classes and both queues.
	p.sh(t, "tc qdisc change dev s1-eth1 handle 10: netem delay 70ms")
	eventually(t, func() string {
		p.ensure(t, queues[0], qos.Queue{ID: 9, Stream: queues[1].Stream, Rate: mbit, Depth: 3000})
		if shown := p.sh(t, "tc qdisc show dev s1-eth1"); strings.Count(shown, "delay 70ms") != 5 {
			return shown
		}
		return ""
	})
}

// checkTakeover takes a port and gives it back while 40 frames are on its link.
func (f *fixture) checkTakeover(t *testing.T) {
	p := takePort(t, f)
	check(t, f.SetDelay("s1", "s2", 100*ms))
	stream := testenv.Stream{Source: "h1", Group: netip.MustParseAddr("239.1.1.1"), Receivers: []string{"h2"}, Rate: 320 * kbit, Burst: 800, Frame: 100}
	var traces []testenv.Trace
	var err error
	var sending sync.WaitGroup
	sending.Go(func() {
		traces, err = p.Run(t.Context(), testenv.Load{Streams: []testenv.Stream{stream}, Duration: 2 * time.Second})
	})
	time.Sleep(300 * ms)
	p.ensure(t)
	time.Sleep(400 * ms)
	released := p.backend.Release(p.ID)
	sending.Wait()
	check(t, errors.Join(err, released))
	got := traces[0].Between("s1", "s2")
	t.Logf("across two changes of qdisc: %+v", got)
	if got.Lost > 20 || got.Median < 100*ms {
		t.Error("the frames on the link were lost, or its delay was")
	}
}

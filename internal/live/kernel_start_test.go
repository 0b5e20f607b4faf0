package live

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/format/quantity"
)

// The line h1-s1-s2-s3-h2 takes its links' settings from mn's command line, except that s2-s3 has jitter.
const jitteryTopology = `
from mininet.topo import Topo

class Line(Topo):
    def build(self):
        s1, s2, s3 = (self.addSwitch(f"s{n}") for n in (1, 2, 3))
        self.addLink(s1, s2)
        self.addLink(s2, s3, delay="10ms", jitter="5ms")
        self.addLink(self.addHost("h1"), s1)
        self.addLink(self.addHost("h2"), s3)

topos = {"line": Line}
`

var jitteryDelays = map[[2]string]time.Duration{
	{"10.0.0.1", "s1"}: 5 * ms, {"s1", "s2"}: 5 * ms, {"s2", "s3"}: 10 * ms, {"s3", "10.0.0.2"}: 5 * ms,
}

// checkMininetsStart asks for a session from before Mininet starts. The main Mininet network shares the subtests,
// but has no link with jitter, which is slow to measure in the guest.
func checkMininetsStart(t *testing.T) {
	needLong(t)
	request := client.Request{
		Name: "first", Source: "10.0.0.1", Group: "239.2.1.1", Receivers: []string{"10.0.0.2"},
		Rate: 10 * kbit, Burst: 1000, MaxDelay: quantity.InMicros(time.Second),
	}
	k := &kernelLab{}
	var awaitAdmission func() (client.Session, error)
	k.start(t, jitteryTopology, "tc,bw=10,delay=5ms,max_queue_size=10", func() { awaitAdmission = admitAtFirstChance(t, k.remote, request) })
	first, err := awaitAdmission()
	check(t, err)
	for _, link := range first.Links {
		want, known := jitteryDelays[[2]string{link.From, link.To}]
		if got := link.Delay.Duration(); !known || got < want {
			t.Errorf("%s->%s was admitted with a delay of %v, and its netem has %v", link.From, link.To, got, want)
		}
	}
	k.end(t, first.Name)
	readings := k.stopWatching()
	t.Run("FirstDelays", func(t *testing.T) { checkFirstDelays(t, readings, jitteryDelays) })
	t.Run("SourceQueue", func(t *testing.T) { k.checkSourceQueue(t, "h1", "s1-eth2", "h2") })
	t.Run("ChangedDelay", func(t *testing.T) { k.checkChangedDelay(t, 10, 40*ms, 5*ms) })
}

// watchTopology reads the topology in the background until stop is called, which returns the readings.
func watchTopology(t *testing.T, remote *client.Client, interval time.Duration) (stop func() []client.Topology) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	var readings []client.Topology
	var watching sync.WaitGroup
	watching.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(interval) {
			if found, err := remote.Topology(ctx); err == nil {
				readings = append(readings, found)
			}
		}
	})
	t.Cleanup(watching.Wait)
	return func() []client.Topology {
		cancel()
		watching.Wait()
		return readings
	}
}

// admitAtFirstChance asks for a session in the background, until it is admitted. await returns that session.
func admitAtFirstChance(t *testing.T, remote *client.Client, request client.Request) (await func() (client.Session, error)) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	var admitted client.Session
	var err error
	var asking sync.WaitGroup
	asking.Go(func() {
		defer cancel()
		for ; ctx.Err() == nil; time.Sleep(200 * ms) {
			if admitted, err = remote.Add(ctx, request); err == nil {
				return
			}
		}
	})
	t.Cleanup(asking.Wait)
	return func() (client.Session, error) {
		asking.Wait()
		return admitted, err
	}
}

// isSetUp reports whether modacast has seen Mininet's settings on a port, and lets sessions use it.
func isSetUp(found client.Topology, name string, number uint32) bool {
	return slices.ContainsFunc(found.Switches, func(sw client.Switch) bool {
		return sw.Name == name && slices.ContainsFunc(sw.Ports, func(port client.Port) bool {
			return port.Number == number && port.Rate > 0 && port.Rate <= 10*mbit && port.Fault == ""
		})
	})
}

// checkFirstDelays checks every reading of the topology since before Mininet started. delays has one direction of each link.
func checkFirstDelays(t *testing.T, readings []client.Topology, delays map[[2]string]time.Duration) {
	compared := 0
	for i, found := range readings {
		for _, link := range found.Links {
			got, want := link.Delay.Duration(), max(delays[[2]string{link.From, link.To}], delays[[2]string{link.To, link.From}])
			// Open vSwitch deletes a new port's qdiscs, so the link really has no delay until Mininet sets it up again.
			if want == 0 || !isSetUp(found, link.From, link.FromPort) {
				continue
			}
			compared++
			if got < want {
				t.Errorf("in reading %d, %s->%s is usable with a delay of %v, below its netem's %v", i, link.From, link.To, got, want)
			}
		}
	}
	t.Logf("%d readings of the topology had %d delays of usable links", len(readings), compared)
	if compared < 4 {
		t.Error("that is too few")
	}
}

// checkChangedDelay gives the netems between s1 and s2 each delay in turn, and keeps their limit.
// Only a restart makes a settled estimate unsettled again.
func (k *kernelLab) checkChangedDelay(t *testing.T, limit int, delays ...time.Duration) {
	awaitDelay := func(want time.Duration) {
		eventually(t, func() string {
			found, err := k.remote.Topology(t.Context())
			check(t, err)
			links := slices.DeleteFunc(found.Links, func(link client.Link) bool { return link.From != "s1" && link.To != "s1" })
			wrong := func(link client.Link) bool {
				return link.Delay.Duration() < want || !nearly(link.Delay.Duration(), want)
			}
			if !found.Settled || len(links) != 2 || slices.ContainsFunc(links, wrong) {
				return fmt.Sprintf("the links are %+v, want both settled at %v", links, want)
			}
			return ""
		})
	}
	eventually(t, func() string {
		if found, err := k.remote.Topology(t.Context()); err != nil || !found.Settled {
			return fmt.Sprintf("the network is %+v, %v", found, err)
		}
		return ""
	})
	for _, delay := range delays {
		stopWatching := watchTopology(t, k.remote, 50*ms)
		k.sh(t, fmt.Sprintf("printf 'qdisc change dev %%s handle 10: netem delay %v limit %d\\n' s1-eth1 s2-eth1 | tc -batch -", delay, limit))
		awaitDelay(delay)
		if !slices.ContainsFunc(stopWatching(), func(found client.Topology) bool { return !found.Settled }) {
			t.Errorf("the estimates did not start again when the delay became %v", delay)
		}
	}
}

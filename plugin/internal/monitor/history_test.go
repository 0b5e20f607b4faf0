package monitor

import (
	"net/netip"
	"runtime"
	"testing"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/topology"
)

// star returns a tree with a link to each receiver, on which that receiver's delay is 1 ms.
func star(receivers int) (*controller.Session, []Link) {
	tree := &controller.Session{Links: make([]controller.Link, 1)}
	var links []Link
	for i := range receivers {
		addr := netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)})
		tree.Links = append(tree.Links, controller.Link{Hosts: []netip.Addr{addr}})
		tree.Windows = append(tree.Windows, controller.Window{Receiver: addr})
		links = append(links, Link{arrival: inMicros(ms)})
	}
	return tree, links
}

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestHistoriesStayWithinTheirMemory(t *testing.T) {
	const limit = 30e6
	for _, size := range []struct{ sessions, receivers int }{{10_000, 20}, {1, 4096}, {100, 4096}} {
		tree, links := star(size.receivers)
		var hs histories
		now := time.Now()
		before := liveHeap()
		for serial := range uint64(size.sessions) {
			hs.start(serial, now)
		}
		for range 3 {
			now = now.Add(10 * time.Minute)
			for serial := range uint64(size.sessions) {
				hs.record(serial, tree, links, usage{}, now)
			}
		}
		last := uint64(size.sessions - 1)
		if got := hs.read(last, now); len(got.Delays) != size.receivers || time.Duration(len(got.Samples))*got.Step != historySpan {
			t.Errorf("%+v: the last session has %d samples and %d series", size, len(got.Samples), len(got.Delays))
		}
		used := liveHeap() - before
		t.Logf("%+v: %.1f MB", size, float64(used)/1e6)
		if used > limit {
			t.Errorf("%+v: the histories take %d B", size, used)
		}
		for serial := range uint64(size.sessions) {
			hs.end(serial)
		}
		if hs.fine != 0 || hs.series != 0 {
			t.Errorf("%+v: %d fine histories and %d series are left", size, hs.fine, hs.series)
		}
	}
}

func TestAWatchedSessionKeepsItsSeries(t *testing.T) {
	tree, links := star(maxSeries)
	var hs histories
	now := time.Now()
	for serial := range uint64(2) {
		hs.start(serial, now)
		hs.record(serial, tree, links, usage{}, now)
	}
	hs.read(0, now)
	if got := len(hs.read(1, now.Add(time.Second)).Delays); got != 0 {
		t.Errorf("a second session took %d series", got)
	}
	if got := len(hs.read(1, now.Add(2*keepAsked)).Delays); got != maxSeries {
		t.Errorf("once the first is no longer read, the second has %d series", got)
	}
}

func TestAHistoryKeepsTheLatestStepsInOrder(t *testing.T) {
	tree, links := star(1)
	var hs histories
	began := time.Now()
	hs.start(0, began)
	const steps = 400
	for second := range 5*steps + 1 {
		links[0].arrival = micros(10_000 - second)
		added := usage{span: time.Second, offered: 125, policed: uint64(second / 5), dropped: 1}
		hs.record(0, tree, links, added, began.Add(time.Duration(second)*time.Second))
	}
	got := hs.read(0, began.Add(steps*fineStep))
	if len(got.Samples) != 180 {
		t.Fatalf("there are %d samples", len(got.Samples))
	}
	for i, s := range got.Samples {
		n := steps - 180 + i
		want := Sample{began.Add(time.Duration(n+1) * fineStep), topology.Kbit, uint64(5 * n), 5, micros(10_000 - 5*n).duration()}
		if delay := got.Delays[tree.Windows[0].Receiver][i]; s != want || delay != want.WorstDelay {
			t.Fatalf("sample %d is %+v with the delay %v, want %+v", i, s, delay, want)
		}
	}
}

func TestAReceiversDelayIsTheSumOfItsPath(t *testing.T) {
	tree := alongThreeSwitches(t)
	source := tree.Links[0].Hop.Delay.Measured
	s := &measurements{}
	want := func(when string, last, worst time.Duration) {
		t.Helper()
		if gotLast, gotWorst := s.Links(tree)[2].Arrival(); gotLast != last || gotWorst != worst {
			t.Errorf("%s: got %v and at worst %v, want %v and %v", when, gotLast, gotWorst, last, worst)
		}
	}
	slow := waits(func(topology.PortID) time.Duration { return 3 * ms })
	for range 3 {
		s.Probe(tree, slow, time.Time{})
	}
	want("before the last link is probed", 0, 0)
	watch(s, tree, slow)
	watch(s, tree, func(topology.PortID) time.Duration { return ms })
	want("after a slow time", source+3*ms, source+9*ms)
	tree.Windows[0].Held = 20 * ms
	s.sumPaths(tree)
	want("when held", source+21*ms, source+21*ms)
	s.links[0].lost = 1
	s.sumPaths(tree)
	want("after a lost probe", 0, source+21*ms)
}

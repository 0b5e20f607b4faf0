package monitor

import (
	"testing"
	"time"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// oneSample gives out a sample once, as discovery does.
type oneSample struct {
	Discovery
	sample topology.QueueSample
}

func (d *oneSample) Take(topology.PortID, qos.QueueID) topology.QueueSample {
	sample := d.sample
	d.sample = topology.QueueSample{}
	return sample
}

func TestSessionsShareAClassProbe(t *testing.T) {
	discovery := &oneSample{}
	m := New(Config{Discovery: discovery})
	port := topology.PortID{Switch: 1, Number: 1}
	sessions := []*watched{{}, {}, {}}
	for round := range 2 {
		sent := 0
		for _, w := range sessions {
			sent += len(m.toSend(w, []probe{{from: port, queue: 2, shared: true}}))
		}
		if sent != 1 {
			t.Fatalf("round %d sent %d probes", round, sent)
		}
		// One session ends before the probe has arrived.
		leaver := m.proberOf(sessions[0])
		leaver.leaving = true
		leaver.Take(port, 2)
		want := topology.QueueSample{Arrived: true, Delay: time.Duration(1+round) * time.Millisecond}
		discovery.sample = want
		for _, w := range sessions[1:] {
			if got := m.proberOf(w).Take(port, 2); got != want {
				t.Errorf("round %d gave %+v", round, got)
			}
		}
	}
	if len(m.classProbes) > 0 {
		t.Errorf("%d probes are still under way", len(m.classProbes))
	}
}

func TestASessionCountsAClassDropsFromItsOwnStart(t *testing.T) {
	var l Link
	for _, step := range []struct {
		queue       qos.QueueID
		total, want uint64
	}{{1, 500, 0}, {1, 503, 3}, {2, 9000, 3}, {2, 9001, 4}, {2, 0, 4}, {2, 2, 6}} {
		l.Dropped = l.classDrops(step.queue, step.total)
		if l.Dropped != step.want {
			t.Fatalf("%+v gave %d", step, l.Dropped)
		}
	}
}

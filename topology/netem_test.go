package topology_test

import (
	"net/netip"
	"testing"
	"time"
)

func TestAnEstimateStartsAgainWhenANetemAppears(t *testing.T) {
	w := newWorld()
	addr := netip.MustParseAddr("10.0.0.1")
	// Mininet adds its links first, and their delay a moment later.
	w.cable(at(1, 2), at(2, 1), 0)
	w.host(at(1, 3), addr, 0)
	w.Watch(addr, 0, w.now)
	w.run(5 * time.Second)

	w.cable(at(1, 2), at(2, 1), 5*ms)
	w.host(at(1, 3), addr, 10*ms)
	w.SetNetem(at(1, 2), 5*ms, 0)
	w.SetNetem(at(2, 1), 5*ms, 0)
	w.SetNetem(at(1, 3), 5*ms, 0)
	for range 60 {
		g := w.Graph()
		link, _ := g.Link(at(1, 2))
		host := g.Locate(addr, 0)[0]
		if link.Delay.Known() && link.Delay.Most < 5*ms || host.Delay.Known() && host.Delay.Most < 5*ms {
			t.Fatalf("after %v, links of 5 ms are relied on at %+v and %+v", w.now.Sub(w.start), link.Delay, host.Delay)
		}
		if link.Delay.Measured < 5*ms || host.Delay.Measured < 5*ms {
			t.Fatalf("after %v, links of 5 ms are shown as %+v and %+v", w.now.Sub(w.start), link.Delay, host.Delay)
		}
		w.run(50 * ms)
	}
	if link, _ := w.Graph().Link(at(1, 2)); !link.Delay.Settled || link.Delay.Most > 6*ms || link.Delay.Least < 4*ms {
		t.Errorf("after 3 s the link reads %+v", link.Delay)
	}
}

func TestAnEstimateIsNeverBelowItsNetem(t *testing.T) {
	w := newWorld()
	w.run(time.Second)
	// The link between these ports takes 5 ms, as the quickest frames of a netem of 10±5 ms do.
	w.SetNetem(at(1, 2), 10*ms, 5*ms)
	if link, _ := w.run(5 * time.Second).Link(at(1, 2)); link.Delay.Measured != 10*ms || link.Delay.Most <= 10*ms || link.Delay.Least > 5*ms {
		t.Errorf("it reads %+v", link.Delay)
	}
}

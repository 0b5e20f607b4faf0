package plugin

import (
	"context"
	"net/netip"
	"sync"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// scout gives discovery its clock and its connections. It has a lock of its
// own, so that planning a session never holds up a probe.
type scout struct {
	wake chan struct{}

	mu        sync.Mutex
	discovery *topology.Discovery
	switches  map[openflow.DatapathID]Switch
}

func newScout() *scout {
	return &scout{
		wake: make(chan struct{}, 1), discovery: topology.NewDiscovery(time.Now()), switches: map[openflow.DatapathID]Switch{},
	}
}

func (s *scout) run(ctx context.Context) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
		case <-s.wake:
		}
		s.mu.Lock()
		messages, next := s.discovery.Due(time.Now())
		for _, out := range messages {
			if sw := s.switches[out.Switch]; sw != nil {
				// A failure ends the connection, and the host reports that.
				_ = sw.Send(out.Message)
			}
		}
		s.mu.Unlock()
		timer.Reset(time.Until(next))
	}
}

// with runs a change that may have made a probe due sooner.
func (s *scout) with(change func(*topology.Discovery)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(s.discovery)
	nudge(s.wake)
}

func (s *scout) connect(sw Switch) {
	s.with(func(*topology.Discovery) { s.switches[sw.ID()] = sw })
}

// examine starts discovery on a switch that now has the flows for it.
func (s *scout) examine(sw Switch) {
	s.with(func(d *topology.Discovery) {
		if s.switches[sw.ID()] == sw {
			d.AddSwitch(sw.ID(), time.Now())
		}
	})
}

func (s *scout) disconnect(sw Switch) {
	s.with(func(d *topology.Discovery) {
		delete(s.switches, sw.ID())
		d.RemoveSwitch(sw.ID())
	})
}

func (s *scout) receive(sw Switch, message openflow.Message, at time.Time) {
	s.with(func(d *topology.Discovery) { d.Receive(sw.ID(), message, at) })
}

func (s *scout) setRate(port topology.PortID, rate topology.Rate) {
	s.with(func(d *topology.Discovery) { d.SetRate(port, rate) })
}

func (s *scout) watch(hosts []netip.Addr) {
	s.with(func(d *topology.Discovery) {
		for _, addr := range hosts {
			d.Watch(addr, time.Now())
		}
	})
}

func (s *scout) graph() *topology.Graph {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.discovery.Graph()
}

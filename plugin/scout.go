package plugin

import (
	"cmp"
	"context"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/bell"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// largeNetwork is the number of ports from which the graph may lag a little.
const largeNetwork = 500

// scout gives discovery its clock and its connections. It has a lock of its
// own, so that planning a session never holds up a probe.
type scout struct {
	wake bell.Bell
	// alert is rung when a switch, port or host comes or goes.
	alert bell.Bell
	last  atomic.Pointer[view]

	mu        sync.Mutex
	discovery *topology.Discovery
	switches  map[openflow.DatapathID]Switch
}

func newScout(alert bell.Bell) *scout {
	return &scout{
		wake: bell.New(), alert: alert, discovery: topology.NewDiscovery(time.Now()), switches: map[openflow.DatapathID]Switch{},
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
		s.sendLocked(messages...)
		s.mu.Unlock()
		timer.Reset(time.Until(next))
	}
}

func (s *scout) sendLocked(messages ...topology.Outgoing) {
	for _, out := range messages {
		if sw := s.switches[out.Switch]; sw != nil {
			// A failure ends the connection, and the host reports that.
			_ = sw.Send(out.Message)
		}
	}
}

// with runs a change that may have made a probe due sooner.
func (s *scout) with(change func(*topology.Discovery)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	news, tasks := s.discovery.News(), s.discovery.Tasks()
	if change(s.discovery); s.discovery.News() != news {
		s.alert.Ring()
	}
	if s.discovery.Tasks() > tasks {
		s.wake.Ring()
	}
}

func (s *scout) connect(sw Switch) {
	s.with(func(*topology.Discovery) { s.switches[sw.ID()] = sw })
}

// examine starts discovery on a switch, which has the flows for it unless it is mute.
func (s *scout) examine(sw Switch, mute bool) {
	s.with(func(d *topology.Discovery) {
		switch {
		case s.switches[sw.ID()] != sw:
		case mute:
			d.AddMuteSwitch(sw.ID(), time.Now())
		default:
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

// receive returns the count of news that a view must have to show the message.
func (s *scout) receive(sw Switch, message openflow.Message, at time.Time) (news int) {
	s.with(func(d *topology.Discovery) {
		d.Receive(sw.ID(), message, at)
		news = d.News()
	})
	return news
}

func (s *scout) setRate(port topology.PortID, rate topology.Rate) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.discovery.SetRate(port, rate)
}

func (s *scout) watch(hosts []netip.Addr, vlan uint16) {
	s.with(func(d *topology.Discovery) {
		for _, addr := range hosts {
			d.Watch(addr, vlan, time.Now())
		}
	})
}

// recall has a stored session's hosts sought first where they were.
func (s *scout) recall(session *controller.Session) {
	s.with(func(d *topology.Discovery) {
		for _, link := range session.Links {
			for _, addr := range link.Hosts {
				d.Recall(addr, session.VLAN, cmp.Or(link.Out, link.In), time.Now())
			}
		}
	})
}

// stretch lengthens a time as discovery does its own on a large network.
func (s *scout) stretch(span time.Duration) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.discovery.Stretch(span)
}

func (s *scout) expect(host topology.Host) {
	if !host.Addr.IsUnspecified() {
		s.with(func(d *topology.Discovery) { d.Expect(host, time.Now()) })
	}
}

// emit sends a frame of ours out of a port, ahead of any flood.
func (s *scout) emit(port topology.PortID, frame []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sendLocked(s.discovery.Emit(port, frame))
}

// Probe implements [gauge.Prober].
func (s *scout) Probe(from topology.PortID, queue qos.QueueID, host netip.Addr, vlan uint16) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if probe, ok := s.discovery.ProbeThrough(from, uint16(queue), host, vlan, time.Now()); ok {
		s.sendLocked(probe)
	}
}

// Take implements [gauge.Prober].
func (s *scout) Take(from topology.PortID, queue qos.QueueID) topology.QueueSample {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.discovery.TakeSample(from, uint16(queue))
}

func (s *scout) graph() *topology.Graph { return s.view().graph }

// view is a graph, and the count of news that it includes.
type view struct {
	graph *topology.Graph
	news  int
	// freshUntil is zero unless the graph took so long to build that it must serve a while.
	freshUntil time.Time
	expired    atomic.Bool
}

func (s *scout) view() *view {
	if last := s.last.Load(); last != nil && !last.freshUntil.IsZero() {
		// While one caller builds the next, the others make do with this one.
		if time.Now().Before(last.freshUntil) || last.expired.Swap(true) {
			return last
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	start, last := time.Now(), s.last.Load()
	g := s.discovery.Graph()
	if last != nil && g == last.graph {
		last.expired.Store(false)
		return last
	}
	next := &view{graph: g, news: s.discovery.News()}
	if len(g.Ports) > largeNetwork {
		next.freshUntil = start.Add(min(50*time.Since(start), lookInterval))
	}
	s.last.Store(next)
	return next
}

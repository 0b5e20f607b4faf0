// Package discovery gives [topology.Discovery] a clock and the switches' connections, and
// publishes the graph that it finds.
//
// It owns the discovery state, under a lock that no other part of the plugin holds, so that
// planning a session never delays a probe. Messages from a switch are handled on that
// connection's goroutine, and probes are sent from the goroutine of [Service.Run]. It calls
// only the connections' Send, and never under its lock. Reading the graph takes no lock.
package discovery

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/modacast/modacast/internal/protocol/fixedqueue"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/bell"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Connection is what discovery needs of a switch's connection.
type Connection interface {
	ID() openflow.DatapathID
	Send(messages ...openflow.Message) error
}

// Service runs discovery. It is safe for concurrent use.
type Service struct {
	// wake tells Run that something may be due sooner than it thought.
	wake bell.Bell
	// changed is rung when a view has a new generation.
	changed bell.Bell
	view    atomic.Pointer[View]
	// timing is set while Time runs.
	timing atomic.Bool

	mu          sync.Mutex
	discovery   *topology.Discovery
	connections map[openflow.DatapathID]Connection
	schedule    buildSchedule
	routes      routeTable
}

// New returns a service that rings changed whenever the network gains or loses something.
func New(changed bell.Bell, routes []Route) *Service {
	s := &Service{
		wake: bell.New(), changed: changed,
		discovery: topology.NewDiscovery(time.Now()), connections: map[openflow.DatapathID]Connection{},
		routes: routeTable{routes: routes, hosts: map[address]routedHost{}, heard: map[topology.PortID]int{}},
	}
	s.view.Store(&View{Graph: s.discovery.Graph(), replaced: make(chan struct{})})
	return s
}

// Run sends probes, and publishes graphs that had to wait, until ctx ends.
func (s *Service) Run(ctx context.Context) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
		case <-s.wake:
		}
		timer.Reset(time.Until(s.sendDue()))
	}
}

// sendDue sends what is due, and returns when more will be.
func (s *Service) sendDue() time.Time {
	var buffer [4]Connection
	connections := buffer[:0]

	s.mu.Lock()
	s.routes.renew(s.discovery, time.Now())
	s.publishIfDue()
	messages, next := s.discovery.Due(time.Now())
	for _, out := range messages {
		connections = append(connections, s.connections[out.Switch])
	}
	s.schedule.awaited = s.discovery.Changed()
	if buildAt := s.nextBuild(); s.schedule.awaited && buildAt.Before(next) {
		next = buildAt
	}
	s.mu.Unlock()

	for i, out := range messages {
		send(connections[i], out)
	}
	return next
}

func send(connection Connection, out topology.Outgoing) {
	if connection != nil {
		// A failure ends the connection, and the host reports that.
		_ = connection.Send(out.Message)
	}
}

// update runs a change under the lock, and publishes its effect or has Run do so.
func (s *Service) update(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	tasks := s.discovery.Tasks()
	generation := s.discovery.News()
	change()
	s.publishIfDue()
	if s.discovery.Tasks() > tasks || s.discovery.Changed() && (!s.schedule.awaited || s.discovery.News() != generation) {
		s.schedule.awaited = s.discovery.Changed()
		s.wake.Ring()
	}
}

// Connect records a switch's connection. Probing waits for [Service.Examine].
func (s *Service) Connect(connection Connection) {
	id := connection.ID()
	s.update(func() { s.connections[id] = connection })
}

// Examine starts discovery on a switch. A mute switch lacks the flows that send probes back to us.
func (s *Service) Examine(connection Connection, mute bool) {
	id := connection.ID()
	s.update(func() {
		switch {
		case s.connections[id] != connection:
		case mute:
			s.discovery.AddMuteSwitch(id, time.Now())
		default:
			s.discovery.AddSwitch(id, time.Now())
		}
	})
}

// Disconnect forgets a switch, with its links and hosts.
func (s *Service) Disconnect(id openflow.DatapathID) {
	s.update(func() {
		delete(s.connections, id)
		s.discovery.RemoveSwitch(id)
	})
}

// Receive takes a message from a switch. A view shows its effect once the view's Changes has reached the result.
func (s *Service) Receive(id openflow.DatapathID, message openflow.Message, at time.Time) (changes int) {
	s.update(func() {
		s.discovery.Receive(id, message, at)
		changes = s.discovery.News()
	})
	return changes
}

// SetRate records that a port's queues are set up, and carry this rate.
func (s *Service) SetRate(port topology.PortID, rate topology.Rate) {
	s.update(func() { s.discovery.SetRate(port, rate) })
}

// SetClasses records a port's fixed queues, whose highest then carries the probes. Nil classes undo that.
func (s *Service) SetClasses(port topology.PortID, egress qos.Egress) {
	var queue qos.QueueID
	if egress.Classes != nil {
		queue = egress.Classes.List[0].Queue
	}
	rate, burst := fixedqueue.ProbeBudget(egress.Rate)
	s.update(func() { s.discovery.SetProbeClass(port, uint16(queue), rate, burst) })
}

// SetRouter records whether a multicast router is behind a port.
func (s *Service) SetRouter(port topology.PortID, router bool) {
	s.update(func() { s.discovery.SetRouter(port, router) })
}

// Stretch lengthens a time as discovery lengthens its own on a large or overworked network.
func (s *Service) Stretch(span time.Duration) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.discovery.Stretch(span)
}

// Emit sends a frame of ours out of a port, through the probes' queue and so ahead of any flood.
func (s *Service) Emit(port topology.PortID, frame []byte) {
	s.mu.Lock()
	out := s.discovery.EmitAt(port, frame, time.Now())
	connection := s.connections[port.Switch]
	s.mu.Unlock()
	send(connection, out)
}

// Relay sends another device's frame out of some ports. It takes the default queue, where it can delay no session.
func (s *Service) Relay(ports []topology.PortID, frame []byte) {
	if len(ports) == 0 {
		return
	}
	connections := make([]Connection, len(ports))
	s.mu.Lock()
	for i, port := range ports {
		connections[i] = s.connections[port.Switch]
	}
	s.mu.Unlock()
	frame = slices.Clone(frame)
	for i, port := range ports {
		out := &openflow.PacketOut{InPort: openflow.PortController, Actions: []openflow.Action{openflow.Output{Port: port.Number}}, Data: frame}
		send(connections[i], topology.Outgoing{Switch: port.Switch, Message: out})
	}
}

// Probe sends a probe through a session's queue. On a link to hosts, it asks the named host for an answer.
func (s *Service) Probe(from topology.PortID, queue qos.QueueID, host netip.Addr, vlan uint16) {
	s.mu.Lock()
	probe, ok := s.discovery.ProbeThrough(from, uint16(queue), s.routes.nextHop(host), vlan, time.Now())
	connection := s.connections[from.Switch]
	s.mu.Unlock()
	if ok {
		send(connection, probe)
		// The probe may have escorts that are due now.
		s.wake.Ring()
	}
}

// Take returns what became of the last probe through a queue, and forgets that probe.
func (s *Service) Take(from topology.PortID, queue qos.QueueID) topology.QueueSample {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.discovery.TakeSample(from, uint16(queue))
}

// Package forward is the embedded controller's forwarding of ordinary traffic.
// Unicast takes a path of fewest hops; the rest is flooded on a spanning tree.
package forward

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/bell"
	"github.com/modacast/modacast/plugin/internal/quota"
	"github.com/modacast/modacast/topology"
)

const (
	graphPoll = 25 * time.Millisecond
	// patience is how long held packets wait for a switch that lags.
	patience = 200 * time.Millisecond
	maxHeld  = 1024
	// A port that sends more than maxPunts a second to the controller is muted for muteTime.
	maxPunts, muteTime = 500, 2 * time.Second
)

// Switch is a connected switch.
type Switch interface {
	ID() openflow.DatapathID
	Send(messages ...openflow.Message) error
	openflow.Exchanger
}

// Forwarder keeps the forwarding rules of all switches.
type Forwarder struct {
	floodMulticast bool
	graph          func() *topology.Graph
	log            *slog.Logger
	held           chan heldPacket
	wake           bell.Bell

	mu      sync.Mutex
	workers map[openflow.DatapathID]*worker
	punts   map[topology.PortID]*quota.Quota
	// muted says until when a port's unknown addresses are dropped by its switch.
	muted map[topology.PortID]time.Time
}

// heldPacket comes from an address that its switch does not know on that port.
type heldPacket struct {
	port  topology.PortID
	frame []byte
}

// New returns a forwarder with no switches. Unless it floods IP multicast, it
// drops all but the link-local groups. It is passive while graph returns nil.
func New(floodMulticast bool, graph func() *topology.Graph, log *slog.Logger) *Forwarder {
	return &Forwarder{
		floodMulticast: floodMulticast, graph: graph, log: log, held: make(chan heldPacket, maxHeld), wake: bell.New(),
		workers: map[openflow.DatapathID]*worker{}, punts: map[topology.PortID]*quota.Quota{}, muted: map[topology.PortID]time.Time{},
	}
}

// Serve keeps a switch's rules until ctx ends.
func (f *Forwarder) Serve(ctx context.Context, sw Switch) {
	w := newWorker(fenced{sw, func() bool { return f.graph() != nil }})
	f.mu.Lock()
	f.workers[sw.ID()] = w
	f.mu.Unlock()
	f.wake.Ring()
	w.run(ctx, f.log, f.wake, func() int {
		f.mu.Lock()
		defer f.mu.Unlock()
		return len(f.workers)
	})
	f.mu.Lock()
	delete(f.workers, sw.ID())
	maps.DeleteFunc(f.punts, func(port topology.PortID, _ *quota.Quota) bool { return port.Switch == sw.ID() })
	f.mu.Unlock()
	f.wake.Ring()
}

// Receive takes a message if it is the forwarder's own, and reports whether it was.
func (f *Forwarder) Receive(sw openflow.DatapathID, message openflow.Message) bool {
	in, ok := message.(*openflow.PacketIn)
	if !ok || in.Cookie != cookie {
		return false
	}
	if port := (topology.PortID{Switch: sw, Number: in.Match.InPort}); f.allow(port) && len(in.Data) >= ethernetHeader {
		select {
		case f.held <- heldPacket{port, in.Data}:
		default:
		}
	}
	return true
}

func (f *Forwarder) allow(port topology.PortID) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	now := time.Now()
	if f.punts[port] == nil {
		f.punts[port] = &quota.Quota{}
	}
	if f.punts[port].Allow(maxPunts, now) {
		return true
	}
	if _, already := f.muted[port]; !already {
		f.log.Warn("a port sends too many packets from unknown addresses, and has them dropped for a while", "port", port, "limit", maxPunts)
		f.muted[port] = now.Add(muteTime)
		f.wake.Ring()
	}
	return false
}

// Run follows the graph and learns addresses until ctx ends.
func (f *Forwarder) Run(ctx context.Context) {
	ticker := time.NewTicker(graphPoll)
	defer ticker.Stop()
	var s *state
	for stale := false; ; {
		var packets []heldPacket
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case <-f.wake:
			stale = true
		case packet := <-f.held:
			packets = append(packets, packet)
			for range len(f.held) {
				packets = append(packets, <-f.held)
			}
		}
		f.mu.Lock()
		maps.DeleteFunc(f.muted, func(_ topology.PortID, until time.Time) bool { return time.Now().After(until) })
		workers, muted := maps.Clone(f.workers), maps.Clone(f.muted)
		f.mu.Unlock()

		g := f.graph()
		if (g == nil) != (s == nil) {
			// Whatever we knew, another controller has had its say since.
			if s, stale = nil, true; g != nil {
				s = newState(f.floodMulticast)
			}
			for _, w := range workers {
				w.reset()
			}
		}
		if s != nil {
			stale, s.muted = stale || len(muted) != len(s.muted), muted
			stale = s.step(ctx, g, workers, packets, stale)
		}
	}
}

// step reports whether the switches' rules are still to be worked out again.
func (s *state) step(ctx context.Context, g *topology.Graph, workers map[openflow.DatapathID]*worker, packets []heldPacket, stale bool) bool {
	if stale = stale || !sameCables(g, s.graph); s.graph != nil && (!stale && len(packets) == 0 || time.Now().Before(s.restAt) && len(packets) == 0) {
		return stale
	}
	start := time.Now()
	if !s.inherit(g, workers) && len(s.stations) == 0 {
		return true
	}
	if stale {
		s.follow(g, workers)
	}
	if s.learn(packets) {
		// Routes to a newcomer are in place before it is heard, or the first
		// answer to it could reach a switch that does not know it yet.
		publish(s, workers)
		awaitWorkers(ctx, workers)
		s.admitAll()
		stale = true
	}
	if stale {
		publish(s, workers)
	}
	if len(packets) == 0 {
		// On a large network that is still being found, this must not take all the time.
		s.restAt = time.Now().Add(10 * time.Since(start))
	}
	for _, packet := range packets {
		if out := s.packetOut(packet); out != nil && workers[packet.port.Switch] != nil {
			// A failure ends the connection, and is reported there.
			_ = workers[packet.port.Switch].sw.Send(out)
		}
	}
	return slices.ContainsFunc(slices.Collect(maps.Values(workers)), func(w *worker) bool { return w.inherited() != nil })
}

// sameCables reports whether two graphs differ in nothing but delays and hosts.
func sameCables(a, b *topology.Graph) bool {
	return a == b || b != nil &&
		slices.EqualFunc(a.Ports, b.Ports, func(a, b topology.Port) bool { return a.ID == b.ID && a.Edge == b.Edge }) &&
		slices.EqualFunc(a.Links, b.Links, func(a, b topology.Link) bool { return a.From == b.From && a.To == b.To })
}

func publish(s *state, workers map[openflow.DatapathID]*worker) {
	for id, w := range workers {
		w.want(s.rules(id), s.floodPorts(id))
	}
}

func awaitWorkers(ctx context.Context, workers map[openflow.DatapathID]*worker) {
	for _, w := range workers {
		w.await(ctx)
	}
}

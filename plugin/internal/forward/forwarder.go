// Package forward is the embedded controller's forwarding of best-effort traffic. Unicast to a
// learned address takes a path of fewest hops. Other traffic is flooded on a spanning tree.
// Foreign bridges between ports are nodes of that tree, and a port on any other loop is blocked.
//
// The package owns the learned MAC addresses (stations), the flood tree, and its own flows and
// flood group on each switch. It reads the topology from a function that its user supplies, and
// installs rules through package reconcile.
//
// [Forwarder.Run] is the only goroutine that touches the forwarding state, and it computes the
// rules of all switches. [Forwarder.Serve] runs a worker for one switch, which installs and audits
// those rules. [Forwarder.Receive] runs on the connection's reader goroutine, and only queues
// packets. The logger, the topology function and the switches are never called under a lock.
package forward

import (
	"context"
	"log/slog"
	"maps"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/bell"
	"github.com/modacast/modacast/plugin/internal/blocked"
	"github.com/modacast/modacast/topology"
)

const (
	graphPollInterval = 25 * time.Millisecond
	// maxQueuedPackets is how many packet-ins may wait for Run. Further packet-ins are dropped.
	maxQueuedPackets = 1024
	// maxPunts is how many packets a port may send to the controller in a second, and also the
	// largest burst. A port that exceeds it is muted: for muteTime, its switch drops the port's
	// packets from unknown addresses.
	maxPunts = 500
	muteTime = 2 * time.Second
)

// Switch is a connected switch.
type Switch interface {
	ID() openflow.DatapathID
	Send(messages ...openflow.Message) error
	openflow.Exchanger
}

// Forwarder maintains the forwarding rules of all switches.
type Forwarder struct {
	multicast Multicast
	graph     func() *topology.Graph
	log       *slog.Logger
	packets   chan puntedPacket
	// recompute tells Run that the rules may be out of date.
	recompute bell.Bell

	mu         sync.Mutex
	workers    map[openflow.DatapathID]*worker
	puntLimits map[topology.PortID]*rate.Limiter
	mutedUntil map[topology.PortID]time.Time
}

// puntedPacket is a packet that a switch sent to the controller, because its source address has
// not been learned on its ingress port.
type puntedPacket struct {
	port  topology.PortID
	frame []byte
}

// New returns a forwarder with no switches. It changes no switch while graph returns nil.
func New(multicast Multicast, graph func() *topology.Graph, log *slog.Logger) *Forwarder {
	return &Forwarder{
		multicast:  multicast,
		graph:      graph,
		log:        log,
		packets:    make(chan puntedPacket, maxQueuedPackets),
		recompute:  bell.New(),
		workers:    map[openflow.DatapathID]*worker{},
		puntLimits: map[topology.PortID]*rate.Limiter{},
		mutedUntil: map[topology.PortID]time.Time{},
	}
}

// Serve maintains one switch's rules until ctx ends.
func (f *Forwarder) Serve(ctx context.Context, sw Switch) {
	id := sw.ID()
	oneTable, err := lacksTables(ctx, sw)
	if err != nil {
		// The connection has failed, and its owner reports that.
		return
	}
	w := newWorker(fencedSwitch{sw, func() bool { return f.graph() != nil }})
	w.oneTable = oneTable
	f.mu.Lock()
	f.workers[id] = w
	f.mu.Unlock()
	f.recompute.Ring()

	w.run(ctx, f.log, f.recompute, f.switchCount)

	f.mu.Lock()
	delete(f.workers, id)
	maps.DeleteFunc(f.puntLimits, func(port topology.PortID, _ *rate.Limiter) bool { return port.Switch == id })
	f.mu.Unlock()
	f.recompute.Ring()
}

func (f *Forwarder) switchCount() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.workers)
}

// Receive consumes a packet-in that one of the forwarder's flows caused, and returns true. It
// returns false for any other message.
func (f *Forwarder) Receive(sw openflow.DatapathID, message openflow.Message) bool {
	in, ok := message.(*openflow.PacketIn)
	if !ok || in.Cookie != cookie {
		return false
	}
	port := topology.PortID{Switch: sw, Number: in.Match.InPort}
	allowed, newlyMuted := f.limitPunts(port)
	if newlyMuted {
		f.recompute.Ring()
		f.log.Warn("a port sends too many packets from unknown addresses, and has them dropped for a while", "port", port, "limit", maxPunts)
	}
	if allowed && len(in.Data) >= ethernetHeader {
		select {
		case f.packets <- puntedPacket{port, in.Data}:
		default:
		}
	}
	return true
}

// limitPunts counts a packet against its port's rate limit, and mutes a port that exceeds the limit.
func (f *Forwarder) limitPunts(port topology.PortID) (allowed, newlyMuted bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.puntLimits[port] == nil {
		f.puntLimits[port] = rate.NewLimiter(maxPunts, maxPunts)
	}
	if f.puntLimits[port].Allow() {
		return true, false
	}
	if _, muted := f.mutedUntil[port]; muted {
		return false, false
	}
	f.mutedUntil[port] = time.Now().Add(muteTime)
	return false, true
}

// Run follows the topology and learns addresses until ctx ends. It calls report with the blocked ports
// after every step, changed or not, so that a plugin which has just taken charge hears of them too.
func (f *Forwarder) Run(ctx context.Context, report func([]blocked.Port)) {
	ticker := time.NewTicker(graphPollInterval)
	defer ticker.Stop()
	// s is nil while another controller is in charge.
	var s *state
	stale := false
	for {
		var packets []puntedPacket
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case <-f.recompute:
			stale = true
		case packet := <-f.packets:
			packets = append(packets, packet)
			for range len(f.packets) {
				packets = append(packets, <-f.packets)
			}
		}
		workers, mutedUntil := f.snapshot()

		g := f.graph()
		if (g == nil) != (s == nil) {
			// Control has passed to or from another controller, which may change any rule.
			// All that was learned is discarded.
			s = nil
			if g != nil {
				s = newState(f.multicast, f.log)
			}
			stale = true
			for _, w := range workers {
				w.reset()
			}
		}
		if s == nil {
			report(nil)
			continue
		}
		stale = stale || len(mutedUntil) != len(s.mutedUntil)
		s.mutedUntil = mutedUntil
		stale = s.update(ctx, g, workers, packets, stale)
		report(s.blocked)
	}
}

// snapshot unmutes the ports whose time is up, and returns copies of the workers and the muted ports.
func (f *Forwarder) snapshot() (map[openflow.DatapathID]*worker, map[topology.PortID]time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	maps.DeleteFunc(f.mutedUntil, func(_ topology.PortID, until time.Time) bool { return time.Now().After(until) })
	return maps.Clone(f.workers), maps.Clone(f.mutedUntil)
}

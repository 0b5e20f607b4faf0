// Package forward is the embedded controller's forwarding of ordinary traffic.
// Unicast takes a path of fewest hops; the rest is flooded on a spanning tree.
package forward

import (
	"context"
	"log/slog"
	"maps"
	"sync"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/bell"
	"github.com/modacast/modacast/topology"
)

const (
	graphPoll = 25 * time.Millisecond
	// patience is how long held packets wait for a switch that lags.
	patience = 200 * time.Millisecond
	maxHeld  = 256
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
	log            *slog.Logger
	held           chan heldPacket
	wake           bell.Bell

	mu      sync.Mutex
	workers map[openflow.DatapathID]*worker
}

// heldPacket comes from an address that its switch does not know on that port.
type heldPacket struct {
	port  topology.PortID
	frame []byte
}

// New returns a forwarder with no switches. Unless it floods IP multicast, it
// drops all but the link-local groups.
func New(floodMulticast bool, log *slog.Logger) *Forwarder {
	return &Forwarder{
		floodMulticast: floodMulticast, log: log, held: make(chan heldPacket, maxHeld), wake: bell.New(),
		workers: map[openflow.DatapathID]*worker{},
	}
}

// Serve keeps a switch's rules until ctx ends.
func (f *Forwarder) Serve(ctx context.Context, sw Switch) {
	w := newWorker(sw)
	f.mu.Lock()
	f.workers[sw.ID()] = w
	f.mu.Unlock()
	f.wake.Ring()
	w.run(ctx, f.log, f.wake)
	f.mu.Lock()
	delete(f.workers, sw.ID())
	f.mu.Unlock()
	f.wake.Ring()
}

// Receive takes a message if it is the forwarder's own, and reports whether it was.
func (f *Forwarder) Receive(sw openflow.DatapathID, message openflow.Message) bool {
	in, ok := message.(*openflow.PacketIn)
	if !ok || in.Cookie != cookie {
		return false
	}
	if len(in.Data) >= ethernetHeader {
		select {
		case f.held <- heldPacket{topology.PortID{Switch: sw, Number: in.Match.InPort}, in.Data}:
		default:
		}
	}
	return true
}

// Run follows the graph and learns addresses until ctx ends.
func (f *Forwarder) Run(ctx context.Context, graph func() *topology.Graph) {
	ticker := time.NewTicker(graphPoll)
	defer ticker.Stop()
	state := state{floodMulticast: f.floodMulticast}
	for {
		var packets []heldPacket
		changed := false
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case <-f.wake:
			changed = true
		case packet := <-f.held:
			packets = append(packets, packet)
			for range len(f.held) {
				packets = append(packets, <-f.held)
			}
		}
		f.mu.Lock()
		workers := maps.Clone(f.workers)
		f.mu.Unlock()

		if g := graph(); g != state.graph || changed {
			state.follow(g, workers)
			changed = true
		}
		if state.learn(packets) {
			// Routes to a newcomer are in place before it is heard, or the first
			// answer to it could reach a switch that does not know it yet.
			publish(&state, workers)
			awaitWorkers(ctx, workers)
			state.admitAll()
			changed = true
		}
		if changed {
			publish(&state, workers)
		}
		for _, packet := range packets {
			if out := state.packetOut(packet); out != nil && workers[packet.port.Switch] != nil {
				// A failure ends the connection, and is reported there.
				_ = workers[packet.port.Switch].sw.Send(out)
			}
		}
	}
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

package forward

import (
	"hash/maphash"
	"log/slog"
	"maps"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

const (
	// A port is blocked for loopBlockTime once it has had maxEchoes within one echoWindow.
	maxEchoes     = 4
	echoWindow    = time.Second
	loopBlockTime = 30 * time.Second
	// drainTime is how long echoes are ignored after a block, so that the loop's other port stays open.
	drainTime = 500 * time.Millisecond
	// maxFingerprints limits the frames that are remembered in one window.
	maxFingerprints = 1 << 14
)

// loopGuard finds the loops that probes do not cross, such as one through a bridge that carries only tagged frames.
// A frame on a loop keeps coming in where its source address is not expected, so the switches send it to the
// controller. An echo is such a frame that last came in, byte for byte, on another port of the same island.
type loopGuard struct {
	log  *slog.Logger
	seed maphash.Seed
	// lastPort and echoes cover the window that began at windowStart.
	windowStart time.Time
	lastPort    map[fingerprint]topology.PortID
	echoes      map[topology.PortID]int
	blocked     map[topology.PortID]loopBlock
}

// loopBlock is the block of one port. other is the port on which its echoes had last come in.
type loopBlock struct {
	until time.Time
	other topology.PortID
}

type fingerprint struct {
	island openflow.DatapathID
	hash   uint64
}

func newLoopGuard(log *slog.Logger) *loopGuard {
	return &loopGuard{
		log: log, seed: maphash.MakeSeed(),
		lastPort: map[fingerprint]topology.PortID{}, echoes: map[topology.PortID]int{}, blocked: map[topology.PortID]loopBlock{},
	}
}

// detectLoops looks for echoes among punted packets, and reports whether it has blocked a port.
func (s *state) detectLoops(packets []puntedPacket, now time.Time) (blocked bool) {
	for _, packet := range packets {
		if s.graph != nil && s.isAccess(packet.port) && s.loops.observe(s.islands[packet.port.Switch], packet, now) {
			blocked = true
		}
	}
	return blocked
}

// observe counts one packet, and reports whether its port is now blocked.
func (l *loopGuard) observe(island openflow.DatapathID, packet puntedPacket, now time.Time) bool {
	if now.Before(l.windowStart) {
		return false
	}
	if now.Sub(l.windowStart) > echoWindow || len(l.lastPort) >= maxFingerprints {
		l.startWindow(now)
	}
	key := fingerprint{island, maphash.Bytes(l.seed, packet.frame)}
	other, seen := l.lastPort[key]
	l.lastPort[key] = packet.port
	if !seen || other == packet.port {
		return false
	}
	l.echoes[packet.port]++
	// The LOCAL port is never blocked, since the machine may be managed through it.
	if l.echoes[packet.port] < maxEchoes || packet.port.Number == openflow.PortLocal {
		return false
	}
	l.blocked[packet.port] = loopBlock{until: now.Add(loopBlockTime), other: other}
	l.startWindow(now.Add(drainTime))
	l.log.Warn("frames go round a loop outside the switches, so a port is blocked for a while; remove the loop, or run STP on it",
		"port", packet.port, "other", other, "for", loopBlockTime)
	return true
}

func (l *loopGuard) startWindow(start time.Time) {
	l.windowStart = start
	clear(l.lastPort)
	clear(l.echoes)
}

// expire opens the ports whose time is up, and reports whether there were any.
func (l *loopGuard) expire(now time.Time) bool {
	before := len(l.blocked)
	maps.DeleteFunc(l.blocked, func(_ topology.PortID, block loopBlock) bool { return now.After(block.until) })
	return len(l.blocked) < before
}

func (l *loopGuard) blocks(port topology.PortID) bool {
	_, blocked := l.blocked[port]
	return blocked
}

package engine

import (
	"math"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// Forever is later than any simulated time.
const Forever time.Duration = math.MaxInt64

// Device is a switch, or the agent beside it.
type Device struct {
	Switch openflow.DatapathID
	Agent  bool
}

// Adversary makes the choices that the link model leaves open.
type Adversary interface {
	// Stall returns how long a device delays a packet that it could handle at the time when. The result is at most limit.
	// The packet also waits for earlier packets of its session that came in by the same port.
	Stall(device Device, packet *Packet, when, limit time.Duration) time.Duration
	// Lends says whether sessions may borrow idle capacity at a port, and until when that answer stands.
	Lends(port topology.PortID, now time.Duration) (lends bool, until time.Duration)
	// Ambushes reports whether the flood at a port saves its tokens while no session has a frame
	// there, and spends them just ahead of the next such frame. Otherwise the flood never pauses.
	Ambushes(port topology.PortID) bool
	// Lingers reports whether a port with fixed queues keeps a packet until its class's limit has passed, as it could if
	// the rest of the port were booked. The session's later packets in that class stay behind it.
	Lingers(port topology.PortID, packet *Packet) bool
	// ClockAhead says in which direction an agent's clock is wrong.
	ClockAhead(sw openflow.DatapathID) bool
}

// Chance is an adversary that makes random choices. Each device stalls about half of the time.
type Chance struct {
	Seed      uint64
	NoLending bool
}

// Coin returns a pseudo-random bit. The same seed and toss always give the same bit.
func (c Chance) Coin(toss uint64) bool {
	mixed := (c.Seed + toss) * 0x9e3779b97f4a7c15
	return (mixed^mixed>>29)*0xbf58476d1ce4e5b9>>63 == 1
}

func (d Device) number() uint64 {
	if d.Agent {
		return uint64(d.Switch) + 1<<16
	}
	return uint64(d.Switch)
}

// Stall divides time into intervals as long as the limit, and stalls the device in half of them.
func (c Chance) Stall(device Device, _ *Packet, when, limit time.Duration) time.Duration {
	if limit > 0 && c.Coin(uint64(when/limit)+device.number()<<32) {
		return limit - 1 - when%limit
	}
	return 0
}

// Lends gives the same answer everywhere and always.
func (c Chance) Lends(topology.PortID, time.Duration) (bool, time.Duration) {
	return !c.NoLending, Forever
}

// Ambushes leaves the flood steady.
func (Chance) Ambushes(topology.PortID) bool { return false }

// Lingers leaves every packet to the scheduler.
func (Chance) Lingers(topology.PortID, *Packet) bool { return false }

// ClockAhead makes a random choice for each agent.
func (c Chance) ClockAhead(sw openflow.DatapathID) bool {
	return c.Coin(Device{Switch: sw, Agent: true}.number())
}

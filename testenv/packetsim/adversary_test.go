package packetsim_test

import (
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/testenv/packetsim/internal/engine"
	"github.com/modacast/modacast/topology"
)

// lending is where and when sessions may borrow idle capacity.
type lending int

const (
	lendsNever lending = iota
	lendsAlways
	lendsOnSomePorts
	lendsAtTimes
	lendings
)

// stalling is which of a session's packets are stalled for the whole allowance.
type stalling int

const (
	// stallsByChance stops each device for half of the time, for all sessions alike.
	stallsByChance stalling = iota
	// stallsAll makes every packet as late as can be.
	stallsAll
	// stallsFirst has the rest of the stream catch up with a burst's first packet, so the burst grows at each hop.
	stallsFirst
	// stallsEnds also stalls the burst's last packet at each hop.
	stallsEnds
	// stallsSomeDevices makes some branches late and leaves others early.
	stallsSomeDevices
	// stallsSomePackets tosses a coin for each packet at each device.
	stallsSomePackets
	stallings
)

// adversary aims stalls at each session's bursts, and decides where capacity is idle.
type adversary struct {
	engine.Chance
	run     *run
	lending lending
	// spell is how long borrowing lasts, and stays away, under lendsAtTimes.
	spell time.Duration
}

func (a *adversary) Stall(device engine.Device, p *engine.Packet, when, limit time.Duration) time.Duration {
	if a.run.sessions[p.Session].stalling == stallsByChance {
		return a.Chance.Stall(device, p, when, limit)
	}
	if a.delays(device.Switch, p) {
		return limit
	}
	return 0
}

// Lingers picks the packets that Stall does, so that a class bunches up a session's frames as a switch's noise does.
func (a *adversary) Lingers(port topology.PortID, p *engine.Packet) bool {
	return a.run.lingers && a.delays(port.Switch, p)
}

// delays reports whether a packet is made as late as it can be at a switch.
func (a *adversary) delays(sw openflow.DatapathID, p *engine.Packet) bool {
	session := a.run.sessions[p.Session]
	sent := session.source.packets[p.Number]
	place := uint64(p.Session)<<48 | uint64(sw)<<32
	switch session.stalling {
	case stallsAll:
		return true
	case stallsFirst:
		return sent.opensBurst
	case stallsEnds:
		return sent.opensBurst || sent.endsBurst
	case stallsSomeDevices:
		return a.Coin(place)
	default:
		return a.Coin(place + uint64(p.Number))
	}
}

func portNumber(port topology.PortID) uint64 {
	return uint64(port.Switch)<<48 | uint64(port.Number)<<40
}

func (a *adversary) Lends(port topology.PortID, now time.Duration) (bool, time.Duration) {
	switch a.lending {
	case lendsOnSomePorts:
		return a.Coin(portNumber(port)), engine.Forever
	case lendsAtTimes:
		return a.Coin(portNumber(port) + uint64(now/a.spell)), now.Truncate(a.spell) + a.spell
	default:
		return a.lending == lendsAlways, engine.Forever
	}
}

func (a *adversary) Ambushes(port topology.PortID) bool {
	return a.run.slowest || port == a.run.pressed || a.Coin(^portNumber(port))
}

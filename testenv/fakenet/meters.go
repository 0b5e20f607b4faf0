package fakenet

import (
	"slices"
	"time"

	"github.com/modacast/modacast/openflow"
)

// The limits are those of Open vSwitch's userspace datapath.
const (
	maxMeters       = 1 << 18
	maxBands        = 8
	knownMeterFlags = openflow.MeterKbps | openflow.MeterPacketsPerSecond | openflow.MeterBurst | openflow.MeterCounters
)

// meter is a token bucket for each band. As in Open vSwitch, it counts whole frames and refills once a millisecond.
// Modifying a meter fills its buckets and resets its counters.
type meter struct {
	openflow.Meter
	users   users
	addedAt time.Duration

	// tokens has each band's tokens at the time filledAt. A token is a bit, or a thousandth of a packet.
	tokens   []int64
	filledAt time.Duration
	offered  openflow.BandStats
	exceeded []openflow.BandStats
}

func (m *meter) set(entry openflow.Meter, now time.Duration) {
	*m = meter{Meter: entry, users: m.users, addedAt: m.addedAt, filledAt: now, exceeded: make([]openflow.BandStats, len(entry.Bands))}
	for _, band := range entry.Bands {
		m.tokens = append(m.tokens, m.depth(band))
	}
}

// depth returns the size of a band's bucket, in tokens.
func (m *meter) depth(band openflow.Band) int64 {
	if m.Flags&openflow.MeterBurst == 0 || band.Burst == 0 {
		return 1000 * int64(band.Rate)
	}
	return 1000 * int64(band.Burst)
}

// passes charges the meter for a frame of size bytes, and reports whether the frame conforms to every band.
func (m *meter) passes(size int, now time.Duration) bool {
	ticks := now.Milliseconds() - m.filledAt.Milliseconds()
	cost := 8 * int64(size)
	if m.Flags&openflow.MeterPacketsPerSecond != 0 {
		cost = 1000
	}
	m.filledAt = now
	m.offered.Packets++
	m.offered.Bytes += uint64(size)
	// If the frame exceeds several bands, the band with the highest rate counts the drop.
	dropping := -1
	for i, band := range m.Bands {
		depth := m.depth(band)
		rate := int64(band.Rate)
		m.tokens[i] = min(depth, m.tokens[i]+min(ticks, depth/rate+1)*rate)
		if m.tokens[i] >= cost {
			m.tokens[i] -= cost
		} else if dropping < 0 || band.Rate > m.Bands[dropping].Rate {
			dropping = i
		}
	}
	if dropping >= 0 {
		m.exceeded[dropping].Packets++
		m.exceeded[dropping].Bytes += uint64(size)
	}
	return dropping < 0
}

func checkMeter(m openflow.Meter) refusal {
	units := m.Flags & (openflow.MeterKbps | openflow.MeterPacketsPerSecond)
	switch {
	case m.Flags&^knownMeterFlags != 0, units != openflow.MeterKbps && units != openflow.MeterPacketsPerSecond:
		return badMeterFlags
	case len(m.Bands) > maxBands:
		return outOfBands
	case len(m.Bands) == 0, slices.ContainsFunc(m.Bands, func(b openflow.Band) bool { return b.Type != openflow.BandDrop }):
		return badBand
	case slices.ContainsFunc(m.Bands, func(b openflow.Band) bool { return b.Rate == 0 }):
		return badRate
	}
	return accepted
}

func (sw *bridge) modMeter(mod *openflow.MeterMod) refusal {
	id := mod.Meter.ID
	m := sw.meters[id]
	switch {
	case mod.Command > openflow.Delete:
		return badMeterCommand
	case id == 0:
		return invalidMeter
	case mod.Command == openflow.Delete:
		sw.deleteMeter(id)
		return accepted
	case m == nil && mod.Command == openflow.Add && uint32(len(sw.meters)) >= sw.capacity().meters:
		return outOfMeters
	case uint32(id) > sw.capacity().meters || sw.meterless:
		return invalidMeter
	case mod.Command == openflow.Add && m != nil:
		return meterExists
	case mod.Command == openflow.Modify && m == nil:
		return unknownMeter
	}
	if why := checkMeter(mod.Meter); why != accepted {
		return why
	}
	if m == nil {
		m = &meter{users: users{}, addedAt: sw.net.now}
		sw.meters[id] = m
	}
	m.set(mod.Meter, sw.net.now)
	return accepted
}

func (sw *bridge) deleteMeter(id openflow.MeterID) {
	if id == openflow.AllMeters {
		for id := range sw.meters {
			sw.deleteMeter(id)
		}
	} else if m := sw.meters[id]; m != nil {
		for f := range m.users {
			sw.removeFlow(f, removedByDelete)
		}
		delete(sw.meters, id)
	}
}

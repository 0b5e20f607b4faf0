package topology

import (
	"cmp"
	"time"

	"github.com/modacast/modacast/openflow"
)

// linkState is one direction of a link.
type linkState struct {
	from, to *portState
	watch    linkWatch
	// lastSent is when the latest probe that arrived was sent.
	lastSent time.Duration
	// transits holds the probes' times from packet-out to packet-in.
	transits window
	pool     pool
	// delay is the estimate that the graph shows.
	delay Delay
	// baseline holds the link's times as last measured while the control channels were at their quickest.
	baseline linkTimes
}

// linkTimes splits the transit times of a link's two directions into three parts.
type linkTimes struct {
	// control is the control channels' share of a transit.
	control time.Duration
	// mean is the rest of a transit, averaged over both directions.
	mean time.Duration
	// asymmetry is how far this direction is above that average.
	asymmetry time.Duration
}

// probeArrived handles a link probe or a loop probe.
func (d *Discovery) probeArrived(s stamp, arrival PortID, now time.Duration) {
	transit := now - s.sent
	if s.from == arrival && arrival.Number == openflow.PortController {
		sw := d.switches[arrival.Switch]
		sw.stalls.note(transit-sw.loop.typical, now)
	}
	if transit > linkTimeout {
		// A loop probe that is too old to measure anything still shows that its switch is overloaded.
		if s.from == arrival && arrival.Number == openflow.PortController {
			d.noteBacklog(transit)
		}
		return
	}
	if s.from == arrival {
		// On a physical port, a probe that returns was reflected by a host, and is ignored.
		if arrival.Number == openflow.PortController {
			d.loopProbeArrived(&d.switches[arrival.Switch].loop, s.sent, now)
		}
		return
	}
	from := d.port(s.from)
	to := d.port(arrival)
	if from == nil || to == nil {
		return
	}
	// Two hosts could fake a link by relaying authentic probes. So a port with a tracked host never becomes a trunk.
	for _, end := range []*portState{from, to} {
		if len(end.hosts) == 0 && !end.trunk {
			d.markTrunk(end)
		}
	}
	if !from.trunk || !to.trunk {
		return
	}
	if from.link == nil || from.link.to.gone {
		from.link = &linkState{from: from, to: to}
		d.graph = nil
		if to.link == nil {
			// Probe the reverse direction soon, because the far port may still be on an edge port's slow schedule.
			d.schedule(now, quickInterval/4, func(now time.Duration) ([]Outgoing, time.Duration) {
				return []Outgoing{d.probePort(to, now)}, 0
			})
		}
	}
	link := from.link
	if link.to != to || s.sent <= link.lastSent {
		return
	}
	link.lastSent = s.sent
	link.watch = linkWatch{listed: link.watch.listed}
	link.transits.add(transit)
	wasSettled := link.delay.Settled
	estimate := from.netem.floor(link.pool.add(link.read()))
	if link.delay.shouldAdopt(estimate, from.owner.loop.spread+to.owner.loop.spread) {
		link.delay = estimate
		d.staleLinks = true
	}
	if link.delay.Settled != wasSettled {
		// Graph.Settled may change too.
		d.graph = nil
	}
}

// read returns the link's delay according to the current windows: its transit time minus the control channels'
// share. It also updates the baseline.
func (l *linkState) read() reading {
	near, far := &l.from.owner.loop, &l.to.owner.loop
	own := l.transits.typical
	control := (near.typical + far.typical) / 2
	samples := min(l.transits.count, near.count, far.count)
	spread := l.transits.spread + (near.spread+far.spread)/2
	back := l.to.link
	if back == nil || back.to != l.from || back.transits.count == 0 {
		return reading{own - control, spread, control, samples}
	}
	reverse := back.transits.typical
	if back.transits.spread == shifting {
		spread = shifting
	}

	// A control channel that has slowed in one direction looks like a link that has become longer in one direction and
	// shorter in the other. shift is the part of the asymmetry that the slowdown can explain.
	times := linkTimes{control: control, mean: (own+reverse)/2 - control, asymmetry: (own - reverse) / 2}
	var shift time.Duration
	if slowed := control - l.baseline.control; l.baseline.control > 0 && slowed > measurementError {
		shift = within(times.asymmetry-l.baseline.asymmetry, slowed)
		if (times.mean - l.baseline.mean).Abs() > measurementError {
			// The link's mean has changed too, so the shift may be real. Widen the bounds to cover it.
			spread = max(spread, usualSpread) + shift.Abs()
		}
	} else if samples >= settledSamples && back.transits.settled() && spread < shifting/2 {
		times.control = min(control, cmp.Or(l.baseline.control, control))
		l.baseline = times
	}
	return reading{balance(own-shift, reverse+shift) - control, spread, control, samples}
}

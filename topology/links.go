package topology

import (
	"net/netip"
	"time"

	"github.com/modacast/modacast/openflow"
)

const (
	// edgeAfter is how long a new port must hear no switch to count as an edge.
	edgeAfter = 600 * time.Millisecond
	// linkTimeout ends a link that has gone quiet, and a probe's validity.
	linkTimeout = 3 * time.Second
)

type portState struct {
	Port
	owner *switchState
	gone  bool
	// trunk marks a port that has faced a switch since it came up. It stays set
	// when that switch goes quiet: it may still forward, and close a loop.
	trunk bool
	// queued says that the port has a queue for probes.
	queued bool
	link  *linkState
	hosts map[netip.Addr]*hostState

	rxBytes   uint64
	countedAt time.Duration
}

// linkState is the link that leaves a port.
type linkState struct {
	to       *portState
	lastSent time.Duration
	transits window
	delay    Delay
}

func (d *Discovery) port(id PortID) *portState {
	if sw, known := d.switches[id.Switch]; known {
		return sw.ports[id.Number]
	}
	return nil
}

func (d *Discovery) setPort(sw *switchState, desc openflow.Port, exists bool, now time.Duration) {
	d.graph = nil
	if desc.Number == openflow.PortLocal {
		sw.Name = desc.Name
	}
	if desc.Number == 0 || desc.Number > openflow.PortMax {
		return
	}
	speed := Rate(desc.CurrentKbps) * Kbit
	if old := sw.ports[desc.Number]; old != nil {
		if exists && desc.Up() && old.Name == desc.Name && old.MAC == desc.MAC && old.Speed == speed {
			return
		}
		old.gone = true
		delete(sw.ports, desc.Number)
	}
	if !exists || !desc.Up() {
		return
	}
	port := &portState{
		Port:  Port{ID: PortID{sw.ID, desc.Number}, Name: desc.Name, MAC: desc.MAC, Speed: speed, Rate: speed},
		owner: sw, hosts: map[netip.Addr]*hostState{},
	}
	sw.ports[desc.Number] = port
	upSince := now
	d.schedule(now, quickInterval, func(now time.Duration) ([]Outgoing, time.Duration) {
		if port.gone {
			return nil, 0
		}
		if port.link != nil && (port.link.to.gone || now-port.link.lastSent > linkTimeout) {
			port.link, d.graph = nil, nil
		}
		if !port.trunk && !port.Edge && now-upSince >= edgeAfter {
			port.Edge, d.graph = true, nil
		}
		return d.probe(port.ID, now), port.probeInterval()
	})
}

func (p *portState) probeInterval() time.Duration {
	switch {
	case p.Edge:
		return edgeInterval
	case !p.trunk, p.link != nil && p.link.transits.count < windowSize/4:
		return quickInterval
	}
	return steadyInterval
}

func (d *Discovery) probe(from PortID, now time.Duration) []Outgoing {
	return []Outgoing{d.packetOut(from, ProbeQueue, lldpProbe(stamp{from, now}, d.key))}
}

func (d *Discovery) probeArrived(s stamp, arrival PortID, now time.Duration) {
	transit := now - s.sent
	if transit > linkTimeout {
		return
	}
	if s.from == arrival {
		// On a real port this is a host that sends back what it was sent.
		if arrival.Number == openflow.PortController {
			d.switches[arrival.Switch].loop.add(transit)
		}
		return
	}
	from, to := d.port(s.from), d.port(arrival)
	if from == nil || to == nil {
		return
	}
	// Two hosts can relay real probes between them. A port whose host we follow
	// is therefore never taken for the end of a link.
	for _, end := range []*portState{from, to} {
		if len(end.hosts) == 0 && !end.trunk {
			end.trunk, end.Edge, d.graph = true, false, nil
		}
	}
	if !from.trunk || !to.trunk {
		return
	}
	if from.link == nil || from.link.to.gone {
		from.link, d.graph = &linkState{to: to}, nil
		if to.link == nil {
			// The far port may be on an edge's slow schedule.
			d.schedule(now, quickInterval/4, func(now time.Duration) ([]Outgoing, time.Duration) {
				return d.probe(to.ID, now), 0
			})
		}
	}
	link := from.link
	if link.to != to || s.sent <= link.lastSent {
		return
	}
	link.lastSent = s.sent
	link.transits.add(transit)
	transit = link.transits.typical
	if back := to.link; back != nil && back.to == from && back.transits.count > 0 {
		transit = balance(transit, back.transits.typical)
	}
	control := (from.owner.loop.typical + to.owner.loop.typical) / 2
	settled := link.transits.settled() && from.owner.loop.settled() && to.owner.loop.settled()
	spread := link.transits.spread + (from.owner.loop.spread+to.owner.loop.spread)/2
	if link.delay.revise(delayAround(transit-control, spread, settled)) {
		d.graph = nil
	}
}

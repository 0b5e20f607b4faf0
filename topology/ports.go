package topology

import (
	"time"

	"github.com/modacast/modacast/openflow"
)

// edgeAfter is how long a new port must receive no switch's probe to count as an edge port.
const edgeAfter = 600 * time.Millisecond

type portState struct {
	Port
	owner *switchState
	// gone says that the port has been removed, which ends its task.
	gone     bool
	template probeTemplate
	// trunk says that the port has faced a switch since it came up. It stays set if that switch stops answering,
	// because the switch may still forward frames and so close a forwarding loop. Only leaving a segment clears it.
	trunk bool
	link  *linkState
	hosts map[hostKey]*hostState
	netem netem
	reach reach
	class probeClass

	// rxBytes is the port's receive counter, as read at countedAt.
	rxBytes   uint64
	countedAt time.Duration
}

func (d *Discovery) port(id PortID) *portState {
	if sw, known := d.switches[id.Switch]; known {
		return sw.ports[id.Number]
	}
	return nil
}

func (d *Discovery) notePort(sw *switchState, desc openflow.Port, exists bool, now time.Duration) {
	d.setPort(sw, desc, exists, now)
	d.announce()
	if port := sw.ports[desc.Number]; port != nil && sw.Mute {
		port.trunk = true
	}
}

// setPort applies a port's description. A port whose name, address or speed has changed is treated as a new port.
func (d *Discovery) setPort(sw *switchState, desc openflow.Port, exists bool, now time.Duration) {
	d.graph = nil
	sw.sorted = nil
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
		owner: sw, hosts: map[hostKey]*hostState{},
	}
	sw.ports[desc.Number] = port
	upSince := now
	d.schedule(now, quickInterval, func(now time.Duration) ([]Outgoing, time.Duration) {
		if port.gone {
			return nil, 0
		}
		if port.link != nil && d.linkExpired(port.link, now) {
			d.removeLink(port.link)
		}
		if port.link != nil && d.large() {
			d.await(port.link, now)
		}
		d.expirePeers(port, now)
		if !port.trunk && !port.Edge && !port.reach.testing && now-upSince >= d.Stretch(edgeAfter) {
			port.Edge = true
			d.graph = nil
		}
		return d.routineProbes(port, now), d.portWait(port, now)
	})
}

func (d *Discovery) markTrunk(port *portState) {
	port.trunk = true
	port.Edge = false
	d.graph = nil
}

// routineProbes returns what a port sends each time that its task runs.
func (d *Discovery) routineProbes(port *portState, now time.Duration) []Outgoing {
	port.reach.turns++
	otherKind := port.reach.turns%otherKindEvery == 0
	switch {
	case port.onSegment() && otherKind:
		// The direct probe arrives if the bridge has been taken out.
		return []Outgoing{d.directProbe(port, now), d.floodedProbe(port, now)}
	case port.owner.Mute || d.facesSwitch(port, now):
		return []Outgoing{d.directProbe(port, now)}
	case port.Edge || otherKind:
		return []Outgoing{d.floodedProbe(port, now)}
	}
	return []Outgoing{d.probePort(port, now)}
}

// probePort returns the kind of probe that crosses a port's link.
func (d *Discovery) probePort(port *portState, now time.Duration) Outgoing {
	if port.onSegment() {
		return d.floodedProbe(port, now)
	}
	return d.directProbe(port, now)
}

func (d *Discovery) directProbe(port *portState, now time.Duration) Outgoing {
	return d.probeOut(port.ID, port.template.stamped(stamp{port.ID, now}, d.signer), now)
}

func (d *Discovery) floodedProbe(port *portState, now time.Duration) Outgoing {
	return d.probeOut(port.ID, flooded(port.template.stamped(stamp{port.ID, now}, d.signer)), now)
}

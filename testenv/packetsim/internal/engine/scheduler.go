package engine

import (
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// scheduler is the queues of one port.
type scheduler interface {
	setQueue(session int, queue qos.Queue)
	removeQueue(session int)
	enqueue(queue qos.QueueID, f frame)
}

func (s *Simulation) portAt(id topology.PortID) scheduler {
	if s.ports[id] == nil {
		if link := s.links[id]; link.Egress.Classes != nil {
			s.ports[id] = newStrictPort(s, id, link)
		} else {
			s.ports[id] = newPort(s, id, link)
		}
	}
	return s.ports[id]
}

// deliver takes a frame to its link's far end, which is zero for a host. A probe ends there, and a
// host ignores a frame that still has a label or a stamp for its address.
func (s *Simulation) deliver(f frame, to topology.PortID, crossing Crossing) {
	toHost := to == topology.PortID{}
	if f.Packet == nil || toHost && f.dst != f.stream.MAC() {
		return
	}
	f.Crossings = append(f.Crossings, crossing)
	if !toHost {
		s.arrive(to, f, crossing.Arrival)
	}
}

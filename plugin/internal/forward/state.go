package forward

import (
	"bytes"
	"maps"
	"slices"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// maxStations is how many addresses are kept for a port. The oldest gives way.
const maxStations = 256

// state is what the forwarding rules are worked out from.
type state struct {
	floodMulticast bool

	graph    *topology.Graph
	stations map[openflow.MAC]station
	byPort   map[topology.PortID][]openflow.MAC
	paths    map[openflow.DatapathID]topology.Paths
	// spanning maps both ends of each cable of the flood tree to the other end.
	spanning map[topology.PortID]topology.PortID
	// retiring holds cables that have left the tree, but may still carry floods.
	retiring map[topology.PortID]topology.PortID
	// favoured holds the ports that flooded before we were in charge.
	favoured map[topology.PortID]bool
	// sorted lists the stations, unless resort says that one has been placed since.
	sorted []openflow.MAC
	resort bool
	muted  map[topology.PortID]time.Time
	// restAt is when the rules may be worked out again for the graph's sake.
	restAt time.Time
}

func newState(floodMulticast bool) *state {
	return &state{
		floodMulticast: floodMulticast, stations: map[openflow.MAC]station{}, byPort: map[topology.PortID][]openflow.MAC{},
		spanning: map[topology.PortID]topology.PortID{}, retiring: map[topology.PortID]topology.PortID{}, favoured: map[topology.PortID]bool{},
	}
}

type station struct {
	port topology.PortID
	// admitted says that its packets need no longer go to the controller.
	admitted bool
}

func (s *state) follow(g *topology.Graph, workers map[openflow.DatapathID]*worker) {
	s.graph, s.paths = g, map[openflow.DatapathID]topology.Paths{}
	for id, macs := range s.byPort {
		if port, _ := g.Port(id); !port.Edge {
			for _, mac := range macs {
				delete(s.stations, mac)
			}
			delete(s.byPort, id)
		}
	}
	s.span(workers)
}

// span keeps the flood tree's cables for as long as they work, and adds one
// only if it closes no loop with any cable that may still carry floods.
func (s *state) span(workers map[openflow.DatapathID]*worker) {
	for end, other := range s.spanning {
		if link, up := s.graph.Link(end); !up || link.To != other {
			delete(s.spanning, end)
			s.retiring[end] = other
		}
	}
	maps.DeleteFunc(s.retiring, func(end, other topology.PortID) bool {
		near, far := workers[end.Switch], workers[other.Switch]
		return near == nil && far == nil || near != nil && near.blocks(end.Number) || far != nil && far.blocks(other.Number)
	})

	leader := map[openflow.DatapathID]openflow.DatapathID{}
	var find func(openflow.DatapathID) openflow.DatapathID
	find = func(id openflow.DatapathID) openflow.DatapathID {
		if next, follows := leader[id]; follows {
			leader[id] = find(next)
			return leader[id]
		}
		return id
	}
	join := func(a, b topology.PortID) bool {
		one, other := find(a.Switch), find(b.Switch)
		if one != other {
			leader[one] = other
		}
		return one != other
	}
	for _, cables := range []map[topology.PortID]topology.PortID{s.spanning, s.retiring} {
		for end, other := range cables {
			join(end, other)
		}
	}
	for _, favoured := range []bool{true, false} {
		for _, link := range s.graph.Links {
			if favoured == (s.favoured[link.From] && s.favoured[link.To]) && join(link.From, link.To) {
				s.spanning[link.From], s.spanning[link.To] = link.To, link.From
			}
		}
	}
	clear(s.favoured)
}

func (s *state) floodPorts(id openflow.DatapathID) []openflow.PortNo {
	var ports []openflow.PortNo
	for _, port := range s.graph.PortsOf(id) {
		if _, onTree := s.spanning[port.ID]; onTree || port.Edge {
			ports = append(ports, port.ID.Number)
		}
	}
	return ports
}

// learn notes where packets came from, and reports whether any of it was new.
func (s *state) learn(packets []heldPacket) (changed bool) {
	for _, packet := range packets {
		mac := openflow.MAC(packet.frame[6:])
		if port, _ := s.graph.Port(packet.port); port.Edge && s.stations[mac].port != packet.port {
			s.place(mac, packet.port)
			changed = true
		}
	}
	return changed
}

func (s *state) place(mac openflow.MAC, port topology.PortID) {
	if old, known := s.stations[mac]; known {
		s.byPort[old.port] = slices.DeleteFunc(s.byPort[old.port], func(other openflow.MAC) bool { return other == mac })
	}
	macs := s.byPort[port]
	if len(macs) == maxStations {
		delete(s.stations, macs[0])
		macs = macs[1:]
	}
	s.stations[mac], s.byPort[port] = station{port: port}, append(macs, mac)
	s.resort = true
}

func (s *state) sortedStations() []openflow.MAC {
	if len(s.sorted) != len(s.stations) || s.resort {
		s.sorted, s.resort = slices.SortedFunc(maps.Keys(s.stations), func(a, b openflow.MAC) int { return bytes.Compare(a[:], b[:]) }), false
	}
	return s.sorted
}

func (s *state) admitAll() {
	for mac, known := range s.stations {
		s.stations[mac] = station{port: known.port, admitted: true}
	}
}

// nextHop returns the port by which a switch sends towards another port.
func (s *state) nextHop(from openflow.DatapathID, to topology.PortID) (openflow.PortNo, bool) {
	if from == to.Switch {
		return to.Number, true
	}
	paths, known := s.paths[to.Switch]
	if !known {
		paths = s.graph.ShortestPaths(to.Switch, func(topology.Link) float64 { return 1 })
		s.paths[to.Switch] = paths
	}
	back, reached := paths.LastLink(from)
	return back.To.Number, reached
}

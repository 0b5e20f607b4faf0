package forward

import (
	"context"
	"log/slog"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/blocked"
	"github.com/modacast/modacast/topology"
)

// holdDownFactor limits the processor time spent on topology changes, which are constant while a
// large network is being discovered. After a recomputation, the next waits this many times as long
// as the last one took.
const holdDownFactor = 10

// state holds all the inputs of the forwarding rules. Only [Forwarder.Run] uses it.
type state struct {
	// floodAll says that all multicast is flooded. Otherwise only floodGroups are.
	floodAll    bool
	floodGroups []netip.Prefix
	graph       *topology.Graph
	// paths caches the shortest paths from each switch that has stations.
	paths      map[openflow.DatapathID]topology.Paths
	mutedUntil map[topology.PortID]time.Time
	// holdDownUntil is the earliest time of the next recomputation, unless a packet arrives.
	holdDownUntil time.Time

	stations map[stationKey]station
	// islands maps each switch to its island. It is empty while the network has no segment.
	islands map[openflow.DatapathID]openflow.DatapathID
	loops   *loopGuard
	// blocked lists the ports that the loop guard or a segment blocks.
	blocked []blocked.Port
	// byPort lists each port's stations, oldest first.
	byPort map[topology.PortID][]openflow.MAC
	// sorted caches the stations' keys in order. needsSort says that the cache is out of date.
	sorted    []stationKey
	needsSort bool

	// treeLinks maps each end of every link in the flood tree to the other end.
	treeLinks map[topology.PortID]topology.PortID
	// retiringLinks does the same for links that have left the tree, but on which a switch may
	// still flood.
	retiringLinks map[topology.PortID]topology.PortID
	// uplinks maps the segments' ports that are in the flood tree to their segments. retiringUplinks does
	// the same for ports that have left the tree, but on which a switch may still flood.
	uplinks, retiringUplinks map[topology.PortID]topology.PortID
	stpNeighbours            map[topology.PortID]stpNeighbour
	// towardsRouters lists each switch's ports in the flood tree that lead to a multicast router.
	towardsRouters map[openflow.DatapathID][]openflow.PortNo
	// preferred holds the flood ports of inherited rules. The next flood tree uses them first.
	preferred map[topology.PortID]bool
}

func newState(multicast Multicast, log *slog.Logger) *state {
	return &state{
		floodAll:        multicast.FloodAll,
		floodGroups:     multicast.floodedGroups(),
		stpNeighbours:   map[topology.PortID]stpNeighbour{},
		loops:           newLoopGuard(log),
		uplinks:         map[topology.PortID]topology.PortID{},
		retiringUplinks: map[topology.PortID]topology.PortID{},
		stations:        map[stationKey]station{},
		byPort:          map[topology.PortID][]openflow.MAC{},
		treeLinks:       map[topology.PortID]topology.PortID{},
		retiringLinks:   map[topology.PortID]topology.PortID{},
		preferred:       map[topology.PortID]bool{},
	}
}

// update applies the latest graph, learns from packets, and forwards them. It recomputes the rules
// only if the caller says that they are stale, the topology has changed, or an address was
// learned. It reports whether the rules still need to be recomputed.
func (s *state) update(ctx context.Context, g *topology.Graph, workers map[openflow.DatapathID]*worker, packets []puntedPacket, stale bool) bool {
	start := time.Now()
	unblocked := s.loops.expire(start)
	looped := s.detectLoops(packets, start)
	stpChanged := s.noteBPDUs(packets, start)
	stale = stale || unblocked || looped || stpChanged || !sameTopology(g, s.graph)
	if !stale {
		// The new graph gives the same rules. Keeping it makes the next comparison one of pointers.
		s.graph = g
	}
	if s.graph != nil && len(packets) == 0 && (!stale || start.Before(s.holdDownUntil)) {
		return stale
	}
	inherited := s.inherit(g, workers)
	if !inherited && len(s.stations) == 0 {
		return true
	}
	if stale {
		islands := s.islands
		uplinks := maps.Clone(s.uplinks)
		s.setGraph(g, workers)
		if !maps.Equal(islands, s.islands) || !maps.Equal(uplinks, s.uplinks) {
			s.announceStations(workers)
		}
	}
	if s.learn(packets) {
		// Install the routes to a new station before admitting its traffic. Otherwise the first
		// reply to the station could reach a switch that has no route to it yet.
		s.publish(workers)
		for _, w := range workers {
			w.awaitSync(ctx)
		}
		s.admitAll()
		stale = true
	}
	if stale {
		s.publish(workers)
	}
	if len(packets) == 0 {
		s.holdDownUntil = time.Now().Add(holdDownFactor * time.Since(start))
	}
	for _, packet := range packets {
		w := workers[packet.port.Switch]
		if out := s.packetOut(packet); out != nil && w != nil {
			// A failure to send ends the connection, and the connection's owner reports it.
			_ = w.sw.Send(out)
		}
	}
	for _, w := range workers {
		if w.inheritedRules() != nil {
			return true
		}
	}
	return false
}

// sameTopology reports whether two graphs have the same switches, ports, roles of ports and links.
// Nothing else in a graph, such as a delay estimate or a host, affects the rules. b may be nil.
func sameTopology(a, b *topology.Graph) bool {
	return a == b || b != nil &&
		slices.Equal(a.Switches, b.Switches) && slices.EqualFunc(a.Ports, b.Ports, sameRole) &&
		slices.EqualFunc(a.Links, b.Links, func(a, b topology.Link) bool { return a.From == b.From && a.To == b.To })
}

func sameRole(a, b topology.Port) bool {
	return a.ID == b.ID && a.Edge == b.Edge && a.Segment == b.Segment && a.Router == b.Router
}

// setGraph adopts a changed topology. It updates the flood tree, and forgets the stations of ports
// that are no longer access ports.
func (s *state) setGraph(g *topology.Graph, workers map[openflow.DatapathID]*worker) {
	s.graph = g
	s.paths = map[openflow.DatapathID]topology.Paths{}
	s.setIslands(findIslands(g))
	s.updateFloodTree(workers)
	for id := range s.byPort {
		if !s.isAccess(id) {
			s.forgetStations(id)
		}
	}
	s.findRouters()
}

// isAccess reports whether addresses are learned on a port. An access port is a switch's LOCAL port, an
// edge port or a segment's uplink, unless it is blocked because of a loop.
func (s *state) isAccess(id topology.PortID) bool {
	if s.loops.blocks(id) {
		return false
	}
	if id.Number == openflow.PortLocal {
		return s.graph.Index(id.Switch) >= 0
	}
	port, _ := s.graph.Port(id)
	_, uplink := s.uplinks[id]
	return uplink || port.Edge && !onSegment(port)
}

// publish computes every switch's rules, and hands them to the workers.
func (s *state) publish(workers map[openflow.DatapathID]*worker) {
	for id, w := range workers {
		w.setDesired(s.rules(id), s.floodPorts(id))
	}
}

// hopCost keeps paths off links that have a foreign bridge in them.
func (s *state) hopCost(link topology.Link) float64 {
	if len(s.islands) > 0 && !isDirect(s.graph, link) {
		return math.Inf(1)
	}
	return 1
}

// nextHop returns a switch's egress port towards an access port, and whether there is a path.
func (s *state) nextHop(from openflow.DatapathID, to topology.PortID) (openflow.PortNo, bool) {
	if from == to.Switch {
		return to.Number, true
	}
	paths, known := s.paths[to.Switch]
	if !known {
		paths = s.graph.ShortestPaths(to.Switch, s.hopCost)
		s.paths[to.Switch] = paths
	}
	// The paths start at the destination, so the last link, reversed, is the first hop.
	back, reached := paths.LastLink(from)
	return back.To.Number, reached
}

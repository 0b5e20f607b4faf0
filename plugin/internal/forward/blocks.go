package forward

import (
	"fmt"
	"slices"
	"strings"

	"github.com/modacast/modacast/plugin/internal/blocked"
	"github.com/modacast/modacast/topology"
)

// findBlocked lists the ports that are blocked to stop a loop. A wanted uplink is not among them, even while it
// waits for the uplink that it replaces to close.
func (s *state) findBlocked(wantedUplinks []topology.Port) (ports []blocked.Port) {
	for _, port := range s.graph.Ports {
		var reason string
		if block, looped := s.loops.blocked[port.ID]; looped {
			reason = fmt.Sprintf("Frames go round a loop outside the switches between %s and %s, so %[1]s is blocked for %[3]v at a time. "+
				"Remove the loop, or run STP on it.", port.Name, s.portName(block.other), loopBlockTime)
		} else if onSegment(port) && !slices.Contains(wantedUplinks, port) {
			reason = fmt.Sprintf("Another bridge joins %s to %s and closes a loop, so %[1]s is blocked. "+
				"Remove a cable of the loop, or run STP on that bridge.", port.Name, s.segmentNeighbours(port))
		}
		if reason != "" {
			ports = append(ports, blocked.Port{ID: port.ID, Name: port.Name, Reason: reason})
		}
	}
	return ports
}

// segmentNeighbours names the other ports of a port's segment.
func (s *state) segmentNeighbours(port topology.Port) string {
	var names []string
	for _, other := range s.graph.Ports {
		if other.Segment == port.Segment && other.ID != port.ID {
			names = append(names, other.Name)
		}
	}
	return strings.Join(names, ", ")
}

// portName falls back on the switch's name for a port that the graph lacks, such as the LOCAL port.
func (s *state) portName(id topology.PortID) string {
	if port, known := s.graph.Port(id); known {
		return port.Name
	}
	return s.graph.Name(id.Switch)
}

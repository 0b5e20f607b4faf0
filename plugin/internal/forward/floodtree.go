package forward

import (
	"maps"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// updateFloodTree keeps each link of the flood tree for as long as the link is up. It adds a link
// or an uplink only if that closes no loop, counting the retiring ones on which switches may still flood.
func (s *state) updateFloodTree(workers map[openflow.DatapathID]*worker) {
	for end, other := range s.treeLinks {
		if link, up := s.graph.Link(end); !up || link.To != other || !isDirect(s.graph, link) {
			delete(s.treeLinks, end)
			s.retiringLinks[end] = other
		}
	}
	// A link has retired when either end has stopped flooding on it, or both switches are gone.
	maps.DeleteFunc(s.retiringLinks, func(end, other topology.PortID) bool {
		near, far := workers[end.Switch], workers[other.Switch]
		return near == nil && far == nil || near != nil && near.blocks(end.Number) || far != nil && far.blocks(other.Number)
	})

	wanted := s.chooseUplinks()
	s.retireUplinks(wanted, workers)
	s.blocked = s.findBlocked(wanted)

	connected := components{}
	for _, links := range []map[topology.PortID]topology.PortID{s.treeLinks, s.retiringLinks} {
		for end, other := range links {
			connected.union(switchNode(end.Switch), switchNode(other.Switch))
		}
	}
	for _, uplinks := range []map[topology.PortID]topology.PortID{s.uplinks, s.retiringUplinks} {
		for port, segment := range uplinks {
			connected.union(switchNode(port.Switch), segment)
		}
	}
	for _, preferred := range []bool{true, false} {
		for _, link := range s.graph.Links {
			if preferred != (s.preferred[link.From] && s.preferred[link.To]) {
				continue
			}
			if isDirect(s.graph, link) && connected.union(switchNode(link.From.Switch), switchNode(link.To.Switch)) {
				s.treeLinks[link.From] = link.To
				s.treeLinks[link.To] = link.From
			}
		}
	}
	for _, port := range wanted {
		if connected.union(switchNode(port.ID.Switch), port.Segment) {
			s.uplinks[port.ID] = port.Segment
		}
	}
	clear(s.preferred)
}

// floodPorts lists a switch's access ports and its ports in the flood tree.
func (s *state) floodPorts(id openflow.DatapathID) []openflow.PortNo {
	var ports []openflow.PortNo
	for _, port := range s.portsOf(id) {
		if _, onTree := s.treeLinks[port]; onTree || s.isAccess(port) {
			ports = append(ports, port.Number)
		}
	}
	return ports
}

// portsOf lists a switch's ports, and last its LOCAL port, which the graph leaves out.
func (s *state) portsOf(id openflow.DatapathID) []topology.PortID {
	ports := s.graph.PortsOf(id)
	ids := make([]topology.PortID, 0, len(ports)+1)
	for i := range ports {
		ids = append(ids, ports[i].ID)
	}
	return append(ids, topology.PortID{Switch: id, Number: openflow.PortLocal})
}

// A node of the flood tree is a segment, named by its id, or a switch, named as its port 0.
type node = topology.PortID

func switchNode(id openflow.DatapathID) node { return node{Switch: id} }

// components is a union-find structure. It maps a node to its parent, and has no entry for a root.
type components map[node]node

func (c components) find(id node) node {
	parent, hasParent := c[id]
	if !hasParent {
		return id
	}
	c[id] = c.find(parent)
	return c[id]
}

// union merges the components of two nodes, and reports whether they were separate.
func (c components) union(a, b node) bool {
	rootA := c.find(a)
	rootB := c.find(b)
	if rootA == rootB {
		return false
	}
	c[rootA] = rootB
	return true
}

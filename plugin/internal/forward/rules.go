package forward

import (
	"fmt"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
)

const (
	cookie     uint64           = 0x6d667764 << 32
	floodGroup openflow.GroupID = 0x6e000000

	// The pipeline has four tables. sourceTable accepts a packet by its ingress port and source
	// address. destinationTable forwards it by its destination. floodTable floods the remaining
	// packets, if they arrived on an access port or on the flood tree. routerTable sends multicast
	// that is not flooded along that tree to the routers. It is empty while there is no router.
	// A switch with fewer tables gets the same pipeline in one; see flatten.
	sourceTable, destinationTable, floodTable, routerTable = 0, 1, 2, 3

	// topPriority is the highest priority that the forwarder uses.
	topPriority = 300

	ethernetHeader = 14
)

var (
	groupBit       = openflow.MaskedMAC{Addr: openflow.MAC{1}, Mask: openflow.MAC{1}}
	bridgeReserved = openflow.MaskedMAC{Addr: openflow.MAC{0x01, 0x80, 0xc2}, Mask: openflow.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xf0}}
	ipv4Multicast  = openflow.MaskedMAC{Addr: openflow.MAC{0x01, 0x00, 0x5e}, Mask: openflow.MAC{0xff, 0xff, 0xff, 0x80}}
	ipv6Multicast  = openflow.MaskedMAC{Addr: openflow.MAC{0x33, 0x33}, Mask: openflow.MAC{0xff, 0xff}}
	// spanningTree is the destination of BPDUs. A bridge that runs no STP must pass them, or others cannot see a loop through it.
	spanningTree = openflow.MAC{0x01, 0x80, 0xc2}
)

var punt = apply(openflow.Output{Port: openflow.PortController, MaxLength: openflow.WholePacket})

func apply(action openflow.Action) openflow.Instructions {
	return openflow.Instructions{Apply: []openflow.Action{action}}
}

// rules returns all the forwarding rules of one switch.
func (s *state) rules(id openflow.DatapathID) openflow.Rules {
	var rules openflow.Rules
	add := func(table uint8, priority uint16, match openflow.Match, do openflow.Instructions) {
		rules.Flows = append(rules.Flows, openflow.Flow{Table: table, Priority: priority, Match: match, Cookie: cookie, Instructions: do})
	}
	drop := openflow.Instructions{}
	accept := openflow.Instructions{Goto: destinationTable}
	flood := openflow.Instructions{Goto: floodTable}

	add(sourceTable, topPriority, openflow.Match{EthSrc: groupBit}, drop)
	for _, port := range s.portsOf(id) {
		match := openflow.Match{InPort: port.Number}
		if link, linked := s.graph.Link(port); linked && isDirect(s.graph, link) {
			add(sourceTable, 100, match, accept)
		} else if _, muted := s.mutedUntil[port]; s.isAccess(port) && !muted {
			add(sourceTable, 100, match, punt)
		}
	}
	// A segment's BPDUs always pass through the controller, whose rate limit bounds any loop that they make.
	for _, port := range s.graph.PortsOf(id) {
		match := openflow.Match{InPort: port.ID.Number, EthDst: openflow.ExactMAC(spanningTree)}
		if _, muted := s.mutedUntil[port.ID]; onSegment(port) && muted {
			add(sourceTable, 250, match, drop)
		} else if onSegment(port) {
			add(sourceTable, 250, match, punt)
		}
	}
	for _, key := range s.sortedStations() {
		if key.island != s.islands[id] {
			continue
		}
		mac := key.mac
		known := s.stations[key]
		if known.admitted && known.port.Switch == id {
			add(sourceTable, 200, openflow.Match{InPort: known.port.Number, EthSrc: openflow.ExactMAC(mac)}, accept)
		}
		if out, reached := s.nextHop(id, known.port); reached {
			add(destinationTable, 300, openflow.Match{EthDst: openflow.ExactMAC(mac)}, apply(openflow.Output{Port: out}))
		}
	}

	toRouters := s.routerActions(id)
	if !s.floodAll {
		for _, groups := range s.floodGroups {
			add(destinationTable, 200, matchGroups(groups), flood)
		}
		unflooded := drop
		if len(toRouters) > 0 {
			unflooded = openflow.Instructions{Goto: routerTable}
		}
		add(destinationTable, 100, openflow.Match{EthDst: ipv4Multicast}, unflooded)
		add(destinationTable, 100, openflow.Match{EthDst: ipv6Multicast}, unflooded)
	}
	add(destinationTable, 200, openflow.Match{EthDst: openflow.ExactMAC(spanningTree)}, openflow.Instructions{Apply: s.stpActions(id), Goto: floodTable})
	add(destinationTable, 100, openflow.Match{EthDst: bridgeReserved}, drop)
	add(destinationTable, 0, openflow.Match{}, flood)

	group := openflow.Group{ID: floodGroup, Type: openflow.GroupAll}
	for _, port := range s.floodPorts(id) {
		group.Buckets = append(group.Buckets, openflow.Bucket{Actions: []openflow.Action{openflow.Output{Port: port}}})
		add(floodTable, 100, openflow.Match{InPort: port}, apply(openflow.ToGroup(floodGroup)))
		if len(toRouters) > 0 {
			add(routerTable, 100, openflow.Match{InPort: port}, openflow.Instructions{Apply: toRouters})
		}
	}
	rules.Groups = []openflow.Group{group}
	return rules
}

// packetOut returns the message that forwards a punted packet, or nil if the packet is to be
// dropped. The message names the output itself, because a packet that is resubmitted to the tables
// could return to the controller forever.
func (s *state) packetOut(packet puntedPacket) *openflow.PacketOut {
	destination := openflow.MAC(packet.frame)
	actions := []openflow.Action{openflow.ToGroup(floodGroup)}
	known, learned := s.stations[s.keyAt(packet.port, destination)]
	switch {
	case destination == spanningTree && s.passesBPDU(packet):
		actions = append(actions, s.stpActions(packet.port.Switch)...)
	case !s.isAccess(packet.port) || within(destination, bridgeReserved):
		return nil
	case s.needsSession(packet.frame):
		actions = s.routerActions(packet.port.Switch)
	case learned:
		if out, reached := s.nextHop(packet.port.Switch, known.port); reached {
			actions[0] = openflow.Output{Port: out}
		}
	}
	if len(actions) == 0 {
		return nil
	}
	return &openflow.PacketOut{InPort: packet.port.Number, Actions: actions, Data: packet.frame}
}

// Fits returns an error if a layout's table, priority, cookies or groups conflict with the forwarder's.
func Fits(layout qos.Layout) error {
	if layout.Table != sourceTable || layout.Priority <= topPriority || layout.OwnsCookie(cookie) || layout.OwnsGroup(floodGroup) {
		return fmt.Errorf("with embedded forwarding, modacast needs table %d and a priority above %d, and cannot have cookie %#x or group %#x",
			sourceTable, topPriority, cookie>>32, floodGroup)
	}
	return nil
}

func within(mac openflow.MAC, set openflow.MaskedMAC) bool {
	for i := range mac {
		if mac[i]&set.Mask[i] != set.Addr[i] {
			return false
		}
	}
	return true
}

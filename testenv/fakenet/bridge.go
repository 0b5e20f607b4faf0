package fakenet

import (
	"cmp"
	"container/list"
	"fmt"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// bridge is one OpenFlow switch. The network's lock guards its state.
type bridge struct {
	net   *Network
	name  string
	id    openflow.DatapathID
	ports []*port
	// hardware is nil for a switch that behaves like Open vSwitch.
	hardware *Hardware
	// requests holds what a hardware switch has received and not yet handled.
	requests delayLine

	// tables has an entry for every 8-bit table id. The last two ids are not valid, so those tables stay empty.
	tables [256]table
	// flows lists the flows of all tables, the oldest first.
	flows  list.List
	groups map[openflow.GroupID]*group
	meters map[openflow.MeterID]*meter

	channels []*channel
	latency  time.Duration
	// generation is the generation id of the last accepted master or slave request, or nil if there was none.
	generation *uint64

	dead, disconnected, stalled, meterless bool
	// backlog is the work that waits while the switch is stalled.
	backlog []func()
	// toRefuse is how many more modifications the switch must refuse; see [Network.Refuse].
	toRefuse int
}

func newBridge(n *Network, name string, id openflow.DatapathID) *bridge {
	return &bridge{net: n, name: name, id: id, groups: map[openflow.GroupID]*group{}, meters: map[openflow.MeterID]*meter{}}
}

func (sw *bridge) addPort() *port {
	p := &port{node: sw.name, sw: sw, id: topology.PortID{Switch: sw.id, Number: openflow.PortNo(len(sw.ports) + 1)}}
	p.resetQueues()
	sw.ports = append(sw.ports, p)
	return p
}

func (sw *bridge) port(number openflow.PortNo) *port {
	if number < 1 || number > openflow.PortNo(len(sw.ports)) {
		return nil
	}
	return sw.ports[number-1]
}

// sendAsync sends an asynchronous message to the switch's controllers. A slave gets only port status messages. A
// stalled switch drops packet-ins.
func (sw *bridge) sendAsync(message openflow.Message) {
	_, forSlaves := message.(*openflow.PortStatus)
	if _, isPacketIn := message.(*openflow.PacketIn); isPacketIn && sw.stalled {
		return
	}
	for _, c := range sw.channels {
		if c.helloReceived && (forSlaves || c.role != openflow.RoleSlave) {
			c.send(openflow.Envelope{Message: message})
		}
	}
}

// handle executes a controller's request, and sends the reply or the error.
func (sw *bridge) handle(c *channel, request openflow.Envelope) {
	if sw.stalled {
		sw.backlog = append(sw.backlog, func() { sw.handle(c, request) })
		return
	}
	why, forced := sw.forcedRefusal(request.Message)
	if !forced {
		why = sw.serve(c, request)
	}
	if why == accepted {
		return
	}
	// An error message quotes the first 64 bytes of the request.
	const quoted = 64
	data, _ := request.MarshalBinary()
	refusal := &openflow.Error{Type: why.kind, Code: why.code, Data: data[:min(len(data), quoted)]}
	if !forced {
		sw.net.refusals = note(sw.net.refusals, fmt.Sprintf("%s refused %T%+[2]v: %v", sw.name, request.Message, refusal))
	}
	c.send(openflow.Envelope{XID: request.XID, Message: refusal})
}

// forcedRefusal returns a "full" error for a modification, if [Network.Refuse] has asked for one.
func (sw *bridge) forcedRefusal(message openflow.Message) (why refusal, forced bool) {
	switch message.(type) {
	case *openflow.FlowMod:
		why = tableFull
	case *openflow.GroupMod:
		why = outOfGroups
	case *openflow.MeterMod:
		why = outOfMeters
	}
	if why == accepted || sw.toRefuse <= 0 {
		return accepted, false
	}
	sw.toRefuse--
	return why, true
}

func (sw *bridge) serve(c *channel, request openflow.Envelope) refusal {
	// These are the capability bits for flow, port and queue statistics.
	const capabilities = 1<<0 | 1<<2 | 1<<6
	reply := func(message openflow.Message) { c.send(openflow.Envelope{XID: request.XID, Message: message}) }
	switch message := request.Message.(type) {
	case *openflow.Hello:
		c.helloReceived = true
	case *openflow.EchoReply, *openflow.Error:
	case *openflow.EchoRequest:
		reply(&openflow.EchoReply{Data: message.Data})
	case *openflow.FeaturesRequest:
		reply(&openflow.FeaturesReply{DatapathID: sw.id, Tables: sw.capacity().tables, Capabilities: capabilities})
	case *openflow.BarrierRequest:
		reply(&openflow.BarrierReply{})
	case *openflow.RoleRequest:
		if why := sw.setRole(c, message); why != accepted {
			return why
		}
		reply(&openflow.RoleReply{Role: c.role, Generation: *cmp.Or(sw.generation, new(^uint64(0)))})
	case *openflow.FlowMod, *openflow.GroupMod, *openflow.MeterMod, *openflow.PacketOut:
		if c.role == openflow.RoleSlave {
			return isSlave
		}
		return sw.change(message)
	default:
		return sw.read(c, request)
	}
	return accepted
}

func (sw *bridge) change(message openflow.Message) refusal {
	switch message := message.(type) {
	case *openflow.FlowMod:
		return sw.modFlow(message)
	case *openflow.GroupMod:
		return sw.modGroup(message)
	case *openflow.MeterMod:
		return sw.modMeter(message)
	case *openflow.PacketOut:
		return sw.packetOut(message)
	}
	return badType
}

func (sw *bridge) packetOut(out *openflow.PacketOut) refusal {
	// This is Open vSwitch's highest port number. Open vSwitch returns the same error for any higher number, even if
	// that number is the input port.
	const lastPort = 0xfeff
	switch why := sw.checkActions(out.Actions, true); {
	case out.InPort > lastPort && out.InPort < openflow.PortMax:
		return badOutPort
	case out.InPort != openflow.PortController && out.InPort != openflow.PortLocal && sw.port(out.InPort) == nil:
		return badPort
	case why != accepted:
		return why
	case len(out.Data) < ethernetHeader:
		return badPacket
	}
	sw.forward(out.InPort, parse(out.Data), out.Actions)
	return accepted
}

func (sw *bridge) setRole(c *channel, request *openflow.RoleRequest) refusal {
	switch request.Role {
	case openflow.RoleNoChange:
		return accepted
	case openflow.RoleEqual:
	case openflow.RoleMaster, openflow.RoleSlave:
		if sw.generation != nil && int64(request.Generation-*sw.generation) < 0 {
			return staleRole
		}
		sw.generation = &request.Generation
	default:
		return badRole
	}
	for _, other := range sw.channels {
		if request.Role == openflow.RoleMaster && other.role == openflow.RoleMaster {
			other.role = openflow.RoleSlave
		}
	}
	c.role = request.Role
	return accepted
}

func (sw *bridge) wipe() {
	sw.modFlow(&openflow.FlowMod{Command: openflow.FlowDelete, Flow: openflow.Flow{Table: openflow.AllTables}})
	sw.deleteGroup(allGroups)
	sw.deleteMeter(openflow.AllMeters)
}

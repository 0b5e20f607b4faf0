package controller

import (
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// portInfo is what an egress port can enforce, whatever is booked on it.
type portInfo struct {
	qos.Egress
	// fault says why no session can use the port, or is nil.
	fault error
	// maxGroups is how many groups the port's switch has for sessions. Zero means no limit.
	maxGroups int
}

func (s *SwitchState) portInfo(connected bool, port openflow.PortNo) portInfo {
	egress, err := s.egress(connected, port)
	return portInfo{Egress: egress, fault: err, maxGroups: s.Groups}
}

// sendingRate returns the rate of frames that a host is sure to send on its link to a port. The rate of a port with
// fixed queues includes each frame's overhead on the wire, and their service rate does not.
func sendingRate(egress *qos.Egress) topology.Rate {
	if egress.Classes != nil {
		return egress.Classes.Service
	}
	return egress.Rate
}

// portUse is what is booked on an egress port and on its switch.
type portUse struct {
	reserved       topology.Rate
	queues, groups int
}

// lookUp returns what an egress port can enforce, and what is booked on it.
func (p *planner) lookUp(out topology.PortID) (portInfo, portUse) {
	state, connected := p.network.Switches[out.Switch]
	use := portUse{groups: p.ledger.GroupsInUse(out.Switch)}
	use.reserved, use.queues = p.ledger.Use(out)
	return state.portInfo(connected, out.Number), use
}

// price is the cost of one bit per second out of a port. It is that bit's share of the link, and
// rises as the reservable rate fills up. The last bit costs ten times as much as the first.
func price(reservable, reserved topology.Rate) float64 {
	return 1 / float64(max(reservable*10/9-reserved, 1))
}

func (p *planner) priceOf(link *Link) float64 {
	return price(link.Hop.Egress.Reservable, p.ledger.Reserved(link.Out))
}

// obstacle is a reason why a session cannot leave by a port. It is a number, so that a search
// can test every port of the network without formatting a message for each.
type obstacle uint8

const (
	noObstacle obstacle = iota
	portFaulty
	delayUnknown
	frameTooLarge
	burstTooLarge
	heldInClass
	// The remaining obstacles are resources that other sessions have used up.
	groupsFull
	queuesFull
	rateFull
)

func (o obstacle) isCapacity() bool { return o >= groupsFull }

func (p *planner) obstacleAt(port *portInfo, use portUse, delay topology.Delay) obstacle {
	switch {
	case port.fault != nil:
		return portFaulty
	case !delay.Known():
		return delayUnknown
	case port.MaxFrame < p.largestFrame:
		return frameTooLarge
	case port.MaxDepth > 0 && port.MaxDepth < p.enforced.Burst:
		return burstTooLarge
	case p.held && port.Classes != nil:
		return heldInClass
	case port.maxGroups > 0 && use.groups >= port.maxGroups:
		return groupsFull
	case use.queues >= port.MaxQueues:
		return queuesFull
	case port.Free(use.reserved) < p.enforced.Rate:
		return rateFull
	}
	return noObstacle
}

// checkPort says why the session cannot leave by a port, or returns nil if it can. The reason
// lacks its subject, the link's name, which the caller adds with [Refusal.about].
func (p *planner) checkPort(out topology.PortID, delay topology.Delay) *Refusal {
	port, use := p.lookUp(out)
	switch p.obstacleAt(&port, use, delay) {
	case portFaulty:
		return refuse(CauseUnenforceable, "cannot be used: %v", port.fault)
	case delayUnknown:
		return refuse(CauseUnenforceable, "is still being measured")
	case frameTooLarge:
		return refuse(CauseUnenforceable, "carries frames of %v, but the source can send %v", port.MaxFrame, p.largestFrame)
	case burstTooLarge:
		return refuse(CauseUnenforceable, "has queues of %v, but a burst can be %v", port.MaxDepth, p.enforced.Burst)
	case heldInClass:
		return refuse(CauseUnenforceable, "has fixed queues, which carry no held session")
	case groupsFull:
		return refuse(CauseCapacity, "leaves a switch that has all its %d groups in use", port.maxGroups).of(groups, out)
	case queuesFull:
		return refuse(CauseCapacity, "has all its %d queues in use", port.MaxQueues).of(egressCapacity, out)
	case rateFull:
		return refuse(CauseCapacity, "has %v free", port.Free(use.reserved)).of(egressCapacity, out)
	}
	return nil
}

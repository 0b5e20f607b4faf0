package controller

import (
	"errors"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Network is the graph, with what its switches and ports can enforce.
type Network struct {
	Graph    *topology.Graph
	Switches map[openflow.DatapathID]SwitchState
}

// SwitchState is what a switch can enforce.
type SwitchState struct {
	// Fault says why the switch's rules cannot be relied on, or is nil.
	Fault error
	// MeterFault says why no session can start at the switch, or is nil.
	MeterFault error
	// RewriteFault says why the switch's groups cannot rewrite a MAC address, or is nil. Trees then do without labels.
	RewriteFault error
	Policer      qos.Policer
	// Allowance is the switch's scheduling noise. Zero means [Config.Allowance].
	Allowance time.Duration
	// Groups is how many groups the switch has for sessions. Zero means no limit.
	Groups int
	// Holder describes the switch's hold agent, and is zero if there is none. HoldFault says why the agent cannot be relied on.
	Holder    qos.Holder
	HoldFault error
	Ports     map[openflow.PortNo]PortState
	// Facts has what the queue back end knows of each port besides. Warnings are risks of the switch itself, as whole sentences.
	Facts    map[openflow.PortNo]qos.PortFacts
	Warnings []string
}

func (s *SwitchState) holdFault() error {
	if s.HoldFault == nil && s.Holder.Port == 0 {
		return qos.ErrNoAgent
	}
	return s.HoldFault
}

// PortState is what a port can enforce.
type PortState struct {
	// Fault says why no session can use the port, or is nil.
	Fault  error
	Egress qos.Egress
}

var (
	errNotConnected = errors.New("its switch is not connected")
	errPortDown     = errors.New("its port is down")
	errNowFixed     = errors.New("its port now has fixed queues")
	errAgentChanged = errors.New("its agent was set up anew")
)

// Egress returns what a port can guarantee, or the reason why it can guarantee nothing.
func (n Network) Egress(port topology.PortID) (qos.Egress, error) {
	sw, connected := n.Switches[port.Switch]
	return sw.egress(connected, port.Number)
}

func (s *SwitchState) egress(connected bool, port openflow.PortNo) (qos.Egress, error) {
	if !connected {
		return qos.Egress{}, errNotConnected
	}
	if s.Fault != nil {
		return qos.Egress{}, s.Fault
	}
	state, up := s.Ports[port]
	if !up {
		return qos.Egress{}, errPortDown
	}
	return state.Egress, state.Fault
}

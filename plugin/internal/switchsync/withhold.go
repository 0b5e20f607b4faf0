package switchsync

import (
	"fmt"
	"maps"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// Withhold keeps new sessions off a port until giveBack is called. Meanwhile [Pool.States] gives cause as the port's fault.
func (p *Pool) Withhold(port topology.PortID, cause error) (_ Connection, giveBack func(), _ error) {
	states := &p.shared.states
	states.mu.Lock()
	connection := states.connections[port.Switch]
	states.mu.Unlock()
	if connection == nil {
		return nil, nil, fmt.Errorf("the switch cannot be used: %w", errDisconnected)
	}
	states.setWithheld(port, cause)
	return connection, func() { states.setWithheld(port, nil) }, nil
}

func (t *stateTable) setWithheld(port topology.PortID, cause error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.withheld == nil {
		t.withheld = map[topology.PortID]error{}
	}
	t.withheld[port] = cause
	if cause == nil {
		delete(t.withheld, port)
	}
	t.published.Store(nil)
	t.changes.Add(1)
	t.faultChanges.Add(1)
}

// markWithheldLocked gives each withheld port its fault, in a copy of the states.
func (t *stateTable) markWithheldLocked(states map[openflow.DatapathID]controller.SwitchState) {
	for id, cause := range t.withheld {
		state := states[id.Switch]
		if port, known := state.Ports[id.Number]; known && port.Fault == nil {
			port.Fault = cause
			state.Ports = maps.Clone(state.Ports)
			state.Ports[id.Number] = port
			states[id.Switch] = state
		}
	}
}

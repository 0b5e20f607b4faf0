package switchsync

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// stateTable holds what the reconcilers have found out about the connected switches.
type stateTable struct {
	// published is a copy of states, or nil if that has changed since.
	published             atomic.Pointer[map[openflow.DatapathID]controller.SwitchState]
	changes, faultChanges atomic.Int64

	mu          sync.Mutex
	connections map[openflow.DatapathID]Connection
	states      map[openflow.DatapathID]controller.SwitchState
	counters    map[openflow.DatapathID]*Counters
	// withheld has the ports that are kept from sessions for a while, each with the cause.
	withheld map[topology.PortID]error
}

func (t *stateTable) get() map[openflow.DatapathID]controller.SwitchState {
	if published := t.published.Load(); published != nil {
		return *published
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	states := make(map[openflow.DatapathID]controller.SwitchState, len(t.states))
	maps.Copy(states, t.states)
	t.markWithheldLocked(states)
	t.published.Store(&states)
	return states
}

func (t *stateTable) connect(id openflow.DatapathID, connection Connection) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.states == nil {
		t.connections = map[openflow.DatapathID]Connection{}
		t.states = map[openflow.DatapathID]controller.SwitchState{}
		t.counters = map[openflow.DatapathID]*Counters{}
	}
	t.connections[id] = connection
	t.states[id] = controller.SwitchState{Fault: qos.ErrSettling}
	t.published.Store(nil)
}

func (t *stateTable) disconnect(id openflow.DatapathID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.connections, id)
	delete(t.states, id)
	delete(t.counters, id)
	t.published.Store(nil)
}

// setState records a switch's state, unless its connection has ended. It reports whether the state is new.
func (t *stateTable) setState(id openflow.DatapathID, connection Connection, state controller.SwitchState) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	before := t.states[id]
	if t.connections[id] != connection || sameState(before, state, sameError) {
		return false
	}
	t.states[id] = state
	t.published.Store(nil)
	t.changes.Add(1)
	if !sameState(before, state, bothOrNeither) {
		t.faultChanges.Add(1)
	}
	return true
}

func (t *stateTable) setCounters(id openflow.DatapathID, connection Connection, counters *Counters) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.connections[id] == connection {
		t.counters[id] = counters
	}
}

func sameState(a, b controller.SwitchState, same func(a, b error) bool) bool {
	return same(a.Fault, b.Fault) && same(a.MeterFault, b.MeterFault) && same(a.HoldFault, b.HoldFault) && same(a.RewriteFault, b.RewriteFault) &&
		a.Holder == b.Holder && a.Policer == b.Policer && a.Groups == b.Groups && a.Allowance == b.Allowance &&
		slices.Equal(a.Warnings, b.Warnings) && maps.EqualFunc(a.Facts, b.Facts, sameFacts) &&
		maps.EqualFunc(a.Ports, b.Ports, func(a, b controller.PortState) bool { return a.Egress == b.Egress && same(a.Fault, b.Fault) })
}

func sameFacts(a, b qos.PortFacts) bool {
	return slices.Equal(a.Warnings, b.Warnings) && a.Delay == b.Delay && a.Jitter == b.Jitter && a.PeerQueue == b.PeerQueue && a.PeerDelay == b.PeerDelay
}

func bothOrNeither(a, b error) bool { return (a == nil) == (b == nil) }

func sameError(a, b error) bool { return bothOrNeither(a, b) && (a == nil || a.Error() == b.Error()) }

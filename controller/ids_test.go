package controller_test

import (
	"testing"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
)

func TestEachSmallSwitchUsesAllItsMeters(t *testing.T) {
	const meters = 3
	n := line(3)
	first := qos.DefaultLayout().FirstMeter
	for id, state := range n.Switches {
		state.Policer = qos.Policer{MaxMeter: first + meters, Count: meters}
		n.Switches[id] = state
	}
	c := newController()
	for number := range 3 * meters {
		source := 1 + number/meters
		putInForce(c, admit(t, c, n, request(number, source, source%3+1)))
	}
	// The freed id is in range for s3, where another session may have borrowed its meter.
	c.Remove(c.Named("n0"))
	c.Remove(c.Named("n8"))
	admit(t, c, n, request(20, 3, 1))
	used := map[openflow.DatapathID]map[openflow.MeterID]bool{1: {}, 2: {}, 3: {}}
	for _, session := range c.Sessions() {
		sw, id := session.Plan.Ingress.Switch, session.Plan.MeterID()
		if used[sw][id] || id <= first || id > first+meters {
			t.Errorf("%s has the meter %d on switch %v, which is taken or out of range", session.Name, id, sw)
		}
		used[sw][id] = true
	}
	if refused := refusal(t, c, n, request(21, 2, 1)); refused.Cause != controller.CauseCapacity {
		t.Errorf("got %v", refused)
	}
}

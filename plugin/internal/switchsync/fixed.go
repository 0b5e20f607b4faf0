package switchsync

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/reconcile"
	"github.com/modacast/modacast/plugin/internal/switchcheck"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// readDescription finds out whether the switch is Open vSwitch.
func (r *reconciler) readDescription(ctx context.Context) error {
	descriptions, err := openflow.Read(ctx, r.connection, openflow.Query[openflow.Description]{})
	if err != nil && !reconcile.Refused(err) {
		return err
	}
	r.software = len(descriptions) == 1 && descriptions[0].Hardware == "Open vSwitch"
	return nil
}

func (m managedPort) isFixed() bool { return m.offered.Fault == nil && m.offered.Egress.Classes != nil }

// checkFixedPorts has the switch show that it has the fixed queues which the back end has described.
func (r *reconciler) checkFixedPorts(ctx context.Context, ports []topology.Port, audit bool) {
	if r.connection == nil || !r.examined {
		return
	}
	var fixed []switchcheck.Port
	for _, port := range ports {
		if managed := r.ports[port.ID.Number]; managed.isFixed() {
			fixed = append(fixed, switchcheck.Port{Port: managed.Port, Egress: managed.offered.Egress})
		}
	}
	r.checker.Check(ctx, fixed, audit, time.Now())
}

// checked returns the back end's answer for a port, with the verdict on its fixed queues if it has any.
func (r *reconciler) checked(m managedPort) (controller.PortState, qos.PortFacts) {
	state := m.offered
	facts := m.described
	if m.isFixed() && r.connection != nil {
		var warnings []string
		warnings, state.Fault = r.checker.Verdict(m.ID.Number)
		if len(warnings) > 0 {
			facts.Warnings = slices.Concat(facts.Warnings, warnings)
		}
	}
	return state, facts
}

// withLimits returns a state with what the switch's features take away from it.
func (r *reconciler) withLimits(state controller.SwitchState) controller.SwitchState {
	limits := r.checker.Limits()
	state.RewriteFault = limits.RewriteFault
	state.MeterFault = cmp.Or(limits.MeterFault, state.MeterFault)
	// Each tree has one group on a switch, so a small flow table counts as fewer groups.
	if limits.Trees > 0 && (state.Groups == 0 || limits.Trees < state.Groups) {
		state.Groups = limits.Trees
	}
	return state
}

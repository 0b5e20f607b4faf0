package switchsync

import (
	"fmt"
	"slices"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
)

const (
	// A wipe takes several messages, so all losses within wipeSpan of its first count as one wipe.
	wipeSpan = 2 * time.Second
	// repeatedWipes is how many wipes show that another controller keeps deleting our rules.
	repeatedWipes = 3
	// The count starts again after quietTime without a wipe. ONOS deletes unknown rules every 5 s.
	quietTime = 30 * time.Second

	deletionWarning = "Another controller keeps deleting modacast's rules from %s, and sessions lose packets each time. " +
		"Put modacast in front of that controller with --attach proxy, which hides the rules from it."
	// DeletionCause explains a fault of a switch whose rules keep being deleted.
	DeletionCause = "another controller keeps deleting our rules (put modacast in front of it with --attach proxy)"
)

// deletionHistory counts the wipes on one connection. A wipe is the loss of rules that the switch
// had confirmed, and that are still desired. Only a read of the switch counts as evidence, because
// a switch reports our own deletions too, and reports nothing for meters.
type deletionHistory struct {
	wipes int
	// latest is when the last wipe began.
	latest time.Time
	// warning is empty unless the wipes count as repeated.
	warning string
}

func (h *deletionHistory) record(now time.Time) {
	since := now.Sub(h.latest)
	if since < wipeSpan {
		return
	}
	if since > quietTime {
		h.wipes = 0
	}
	h.wipes++
	h.latest = now
}

func (h *deletionHistory) repeated(now time.Time) bool {
	return h.wipes >= repeatedWipes && now.Sub(h.latest) <= quietTime
}

// lostStandingFlow reports whether found lacks a standing flow that was desired before this round and still is.
func (r *reconciler) lostStandingFlow(old openflow.Rules, renewed bool, found []openflow.Flow) bool {
	type key struct {
		priority uint16
		match    openflow.Match
	}
	missing := make(map[key]bool, len(r.standing.Flows))
	for _, flow := range r.standing.Flows {
		missing[key{flow.Priority, flow.Match}] = true
	}
	for _, flow := range found {
		delete(missing, key{flow.Priority, flow.Match})
	}
	if !renewed {
		return len(missing) > 0
	}
	return slices.ContainsFunc(old.Flows, func(flow openflow.Flow) bool { return missing[key{flow.Priority, flow.Match}] })
}

// lostSessionRule reports whether the rules just read lack one of a session that this round has not changed.
func (r *reconciler) lostSessionRule(changed map[uint32]controller.Recipe) bool {
	for id, session := range r.desired.sessions {
		if _, isChanged := changed[id]; !isChanged && !r.table.Holds(session.Rules()) {
			return true
		}
	}
	return false
}

// judgeDeletions raises or withdraws the warning, and logs each change.
func (r *reconciler) judgeDeletions() {
	repeated := r.deletions.repeated(time.Now())
	warned := r.deletions.warning != ""
	switch {
	case repeated && !warned:
		r.deletions.warning = fmt.Sprintf(deletionWarning, r.Discovery.View().Graph.Name(r.id))
		r.Log.Warn(DeletionCause, "switch", r.id)
	case warned && !repeated:
		r.deletions.warning = ""
		r.Log.Info("the other controller has stopped deleting our rules", "switch", r.id)
	}
}

// blameDeletions adds the likely cause to an error while the warning stands.
func (r *reconciler) blameDeletions(err error) error {
	if err == nil || r.deletions.warning == "" {
		return err
	}
	return fmt.Errorf("%s: %w", DeletionCause, err)
}

// withDeletions returns a state with the warning, if that stands. A deletion can also spoil the meters' trial.
func (r *reconciler) withDeletions(state controller.SwitchState) controller.SwitchState {
	if r.deletions.warning != "" {
		state.Warnings = append(slices.Clip(state.Warnings), r.deletions.warning)
		state.MeterFault = r.blameDeletions(state.MeterFault)
	}
	return state
}

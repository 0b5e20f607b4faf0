package doctor

import (
	"slices"

	"github.com/modacast/modacast/internal/ovs/ovsclient"
)

// checkFailMode checks that a bridge keeps its flows while no controller runs. connect has the arguments of
// ovs-vsctl that connect the bridge to modacast, or is nil.
func (e *examiner) checkFailMode(s server, bridge ovsclient.Bridge, connect []string) {
	if bridge.Secure() {
		return
	}
	for _, warning := range bridge.Warnings() {
		e.reported[warning] = true
	}
	f := Finding{
		Check: FailMode, Subject: bridge.Name,
		Problem: "its fail-mode is standalone, so about 15 s after it loses its controllers it deletes every flow and floods, " +
			"which ends the bounds and makes any loop storm",
	}
	secure := []string{"set-fail-mode", bridge.Name, "secure"}
	if len(activeTargets(s, bridge)) > 0 {
		f.Fix = "while its controller runs, make it secure. It then forwards only by the flows that controllers give it"
		f.Command = e.vsctl(s, secure...)
	} else {
		// A secure bridge with no controller forwards nothing, so the command must also give it one.
		f.Fix = "start serve first, and then make it secure and connect it in one step. Leave it alone if it is not for modacast"
		if connect != nil {
			f.Command = e.vsctl(s, slices.Concat(connect, []string{"--"}, secure)...)
		}
	}
	e.fault(f)
}

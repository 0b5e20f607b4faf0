package monitor

import (
	"fmt"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/protocol/event"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// StallLog says how late the switches' loop probes have been. A switch sends a loop probe straight back, so the
// probe waits in no queue, and is late only if the switch, the control channel or the controller stalled.
type StallLog interface {
	Graph() *topology.Graph
	// Stall returns the greatest lateness of the last 10 s, and the number of probes in that time.
	Stall(id openflow.DatapathID) (longest time.Duration, probes int)
}

// stallNote returns a clause to append to the reason of a broken link. It says whether a switch at either end
// has stalled for longer than the link's allowance.
func stallNote(log StallLog, link *controller.Link) string {
	suspect := link.Out.Switch
	longest, probes := log.Stall(suspect)
	if len(link.Hosts) == 0 {
		farLongest, farProbes := log.Stall(link.In.Switch)
		probes += farProbes
		if farLongest > longest {
			suspect = link.In.Switch
			longest = farLongest
		}
	}
	switch {
	case longest > link.Hop.Allowance:
		return fmt.Sprintf("; switch %s or its control channel stalled for %v in the last 10 s, over the allowance of %v: run modacast calibrate",
			log.Graph().Name(suspect), longest.Round(100*time.Microsecond), link.Hop.Allowance)
	case probes == 0:
		return ""
	}
	return fmt.Sprintf("; loop probes showed no stall of a switch over the allowance of %v in the last 10 s", link.Hop.Allowance)
}

// explainEvent adds the stall note to a finding that a link is broken.
func (m *Monitor) explainEvent(w *watched, f finding) string {
	session := m.current(w)
	if session == nil || f.Kind != event.Broken {
		return f.Text
	}
	for i := range session.Links {
		if link := &session.Links[i]; link.Name() == f.Link {
			return f.Text + stallNote(m.config.Discovery, link)
		}
	}
	return f.Text
}

// explainedFault is [measurements.Fault] with the stall note. The caller holds the session's lock.
func (m *Monitor) explainedFault(w *watched, tree *controller.Session) error {
	fault := w.Fault(tree)
	for i, l := range w.Links(tree) {
		if l.alarm == broken {
			return fmt.Errorf("%w%s", fault, stallNote(m.config.Discovery, &tree.Links[i+1]))
		}
	}
	return fault
}

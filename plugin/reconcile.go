package plugin

import (
	"fmt"

	"github.com/modacast/modacast/openflow"
)

type switchFailure struct {
	id   openflow.DatapathID
	name string
	err  error
}

func (f switchFailure) Error() string { return fmt.Sprintf("switch %s: %v", f.name, f.err) }
func (f switchFailure) Unwrap() error { return f.err }

// reconcile has these switches brought up to date side by side, and waits. With
// needed, a switch that holds the rules it returns has succeeded, whatever else
// it refused.
func (p *Plugin) reconcile(switches []openflow.DatapathID, needed func(openflow.DatapathID) openflow.Rules) []switchFailure {
	g := p.scout.graph()
	outcomes := make([]chan error, len(switches))
	p.mu.Lock()
	for i, id := range switches {
		outcomes[i] = make(chan error, 1)
		a, w := p.agents[id], waiter{outcome: outcomes[i]}
		if a == nil {
			w.outcome <- errDisconnected
			continue
		}
		if needed != nil {
			w.rules = new(needed(id))
		}
		a.waiters = append(a.waiters, w)
		nudge(a.kick)
	}
	p.mu.Unlock()
	var failures []switchFailure
	for i, id := range switches {
		if err := <-outcomes[i]; err != nil {
			failures = append(failures, switchFailure{id, g.Name(id), err})
		}
	}
	return failures
}

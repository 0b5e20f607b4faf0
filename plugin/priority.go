package plugin

import (
	"context"

	"github.com/modacast/modacast/plugin/internal/priority"
	"github.com/modacast/modacast/topology"
)

// TestPriorities loads a port that has fixed queues and no sessions, for at most 20 s. It reports whether each
// queue is served in strict priority over the next lower one.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (p *Plugin) TestPriorities(ctx context.Context, port topology.PortID) ([]priority.Pair, error) {
	return p.priorities.Test(ctx, port)
}

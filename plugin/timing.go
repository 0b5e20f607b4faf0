package plugin

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// These limit a timing to 2,000 probes a second, and to less time than an HTTP client waits.
const (
	mostTimedSwitches = 4
	longestTiming     = 10 * time.Second
)

// TimeSwitches sends a loop probe through each of up to 4 switches every 2 ms, for up to 10 s. It returns their
// timings in the same order.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (p *Plugin) TimeSwitches(ctx context.Context, ids []openflow.DatapathID, span time.Duration) ([]topology.Timing, error) {
	distinct := len(slices.Compact(slices.Sorted(slices.Values(ids))))
	if distinct == 0 || distinct > mostTimedSwitches || distinct != len(ids) {
		return nil, fmt.Errorf("%w: name 1 to %d switches, each once", controller.ErrInvalid, mostTimedSwitches)
	}
	if span <= 0 || span > longestTiming {
		return nil, fmt.Errorf("%w: the duration must be positive, and at most %v", controller.ErrInvalid, longestTiming)
	}
	return p.discovery.Time(ctx, ids, span)
}

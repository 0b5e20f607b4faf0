package plugin

import (
	"context"
	"time"

	"github.com/modacast/modacast/plugin/internal/measure"
	"github.com/modacast/modacast/qos"
)

// Measurement is the result of [Plugin.Measure].
type Measurement = measure.Result

// Measure watches a stream for a span of 100 ms to 10 minutes, where it enters its first switch and ahead of
// any session's meter. The stream need not have a session, and is forwarded as it would be otherwise.
//
// method is "socket", "openflow", or empty for a packet socket where one can be opened and OpenFlow
// elsewhere. The error wraps controller.ErrInvalid if trying again would not help.
func (p *Plugin) Measure(ctx context.Context, stream qos.Stream, span time.Duration, method string) (Measurement, error) {
	return p.measurer.Measure(ctx, stream, span, method)
}

func (p *Plugin) newMeasurer() *measure.Service {
	return measure.New(measure.Config{
		Layout: p.config.Layout, Allowance: p.config.Allowance, Discovery: p.discovery, Switches: p.switches,
		OtherController: &p.risks.OtherController, Stopped: ErrStopped,
	})
}

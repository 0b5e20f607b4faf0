package plugin

import (
	"time"

	"github.com/modacast/modacast/plugin/internal/outage"
)

// Failures lists the Switches and Links that have gone, and the Receivers that are degraded, each with the time Since when.
type Failures = outage.List

// Failures returns what has failed since the plugin started, and has not come back. A switch or link is
// forgotten after 24 hours. Each list has the latest 4,096 at most.
func (p *Plugin) Failures() Failures { return p.outages.List(time.Now()) }

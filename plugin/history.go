package plugin

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/topology"
)

// History is what has been measured of a session in the last 15 minutes.
type History struct {
	// Step is the time from one sample to the next.
	Step time.Duration
	// Samples has the oldest first.
	Samples []Sample
	// Delays has each receiver's highest measured delay in each sample's step, or zero where that is not known.
	// Memory is limited, so with many sessions a receiver's delays may begin only when its history is first read.
	Delays map[netip.Addr][]time.Duration
}

// Sample is one step of a [History].
type Sample struct {
	End time.Time
	// Offered is the rate that reached the meter.
	Offered topology.Rate
	// Policed and Dropped are the packets that the meter and the queues dropped within the step.
	Policed, Dropped uint64
	// WorstDelay is the highest measured delay to any receiver, or zero if none is known.
	WorstDelay time.Duration
}

// History returns a session's history, or an error that wraps [controller.ErrNotFound].
func (p *Plugin) History(name string) (History, error) {
	session := p.snapshots.Session(name)
	if session == nil {
		return History{}, fmt.Errorf("%w: %q", controller.ErrNotFound, name)
	}
	kept := p.monitor.History(session)
	history := History{Step: kept.Step, Delays: kept.Delays}
	for _, sample := range kept.Samples {
		history.Samples = append(history.Samples, Sample(sample))
	}
	return history, nil
}

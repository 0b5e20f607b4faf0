package main

import (
	"context"
	"log/slog"
	"maps"
	"time"

	"github.com/modacast/modacast/internal/format/switchname"
	"github.com/modacast/modacast/plugin"
)

// warnOfUnknownNames logs one warning for each port or switch that a flag names and the network does not have. It
// first waits until discovery has been settled for 5 s, so that the first switches have had time to connect.
func (o serveOptions) warnOfUnknownNames(ctx context.Context, modacast *plugin.Plugin, log *slog.Logger) {
	ports := maps.Clone(o.shares)
	delete(ports, "")
	switches := maps.Clone(o.plugin.Allowances)
	for settledFor := 0; len(ports)+len(switches) > 0 && settledFor < 5; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Second):
		}
		found := modacast.Snapshot()
		settledFor++
		if !found.Settled || len(found.Graph.Ports) == 0 {
			settledFor = 0
		}
		for _, port := range found.Graph.Ports {
			delete(ports, port.Name)
		}
		for _, sw := range found.Graph.Switches {
			maps.DeleteFunc(switches, func(key string, _ time.Duration) bool { return switchname.Matches(key, uint64(sw.ID), sw.Name) })
		}
	}
	for name := range ports {
		log.Warn("--reservable names a port that no switch has", "port", name)
	}
	for name := range switches {
		log.Warn("--allowance names a switch that is not connected", "switch", name)
	}
}

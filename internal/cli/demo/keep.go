package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/modacast/modacast/internal/format/hostnames"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/testenv"
)

const (
	// sendPeriod is how long traffic is sent without a pause. It is limited because testenv records every
	// packet of a run.
	sendPeriod = 30 * time.Second
	// refillPause is the pause between periods. It is long enough for every session's token bucket to
	// refill.
	refillPause = 250 * time.Millisecond
)

// Keep runs the demo, and passes the report to measured. It then leaves the network up, with the sessions
// admitted and their sources sending, and runs serve until ctx ends.
func Keep(ctx context.Context, scenario Scenario, progress io.Writer, measured func(Report), serve func(context.Context, *plugin.Plugin) error) error {
	return onNetwork(ctx, scenario, progress, func(network *testenv.Network) error {
		report, err := measure(ctx, network, scenario, progress)
		if err != nil {
			return err
		}
		measured(report)
		// The measurement ended with the queues turned off. Restarting modacast restores the queues, and
		// clears the alarms of that last run.
		fmt.Fprintln(progress, "\nStarting again with reservations.")
		d, err := start(ctx, network, scenario, progress)
		if err != nil {
			return err
		}
		fmt.Fprintln(progress, "Their sources are sending. Host hN is on switch sN, and has the address 10.0.0.N. Commands accept either.")
		tasks, ctx := errgroup.WithContext(ctx)
		tasks.Go(func() error { return d.send(ctx) })
		tasks.Go(func() error { return serve(ctx, d.modacast.Plugin) })
		return errors.Join(tasks.Wait(), d.modacast.Stop())
	})
}

func (d *demo) send(ctx context.Context) error {
	for {
		_, err := d.network.Run(ctx, testenv.Load{Streams: d.load.Streams, Duration: sendPeriod})
		if err != nil && ctx.Err() == nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(refillPause):
		}
	}
}

// nameHosts returns a change to the configuration that gives each host its name in the scenario.
func nameHosts(network *testenv.Network, scenario Scenario) func(*plugin.Config) {
	return func(config *plugin.Config) {
		for _, name := range scenario.Network.Hosts {
			if hostnames.IsName(name) {
				config.HostNames = append(config.HostNames, plugin.HostName{Name: name, Addr: network.Addr(name)})
			}
		}
	}
}

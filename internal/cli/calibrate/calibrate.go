// Package calibrate measures the switches' forwarding noise, and recommends allowances. It changes no allowance.
//
// It times the switches of this machine with real frames, through package canary. It has a running serve time all
// others with probes. The steps run in order on the caller's goroutine. A load adds one goroutine that sends, and
// child processes that spin.
package calibrate

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

const (
	longestRun = 10 * time.Minute
	mostRate   = 10_000 * topology.Mbit
	// The server times at most probedTogether switches in a call, for at most probeRound.
	probedTogether = 4
	probeRound     = 10 * time.Second
)

// ErrRefused is wrapped by the error for a measurement that could harm a session.
var ErrRefused = errors.New("refused")

// Options say what to measure.
type Options struct {
	// Switches are names or datapath ids. If there are none, all switches are measured.
	Switches []string
	// Duration is that of each measurement: idle, and again under a load.
	Duration time.Duration
	// Margin is added to the longest delay, in percent.
	Margin int
	Load   Load
	// ProbesOnly leaves this machine's Open vSwitch alone, and treats its switches as remote.
	ProbesOnly bool
}

// Check returns an error if an option is out of range.
func (o Options) Check() error {
	switch {
	case o.Duration < 100*time.Millisecond || o.Duration > longestRun:
		return fmt.Errorf("--duration must be from 100ms to %v", longestRun)
	case o.Margin < 0 || o.Margin > 1000:
		return errors.New("--margin must be from 0 to 1000 percent")
	case o.Load.Processes < 0 || o.Load.Processes > 4*runtime.NumCPU():
		return fmt.Errorf("--load-cpu must be from 0 to %d, which is 4 for each processor", 4*runtime.NumCPU())
	case o.Load.Rate < 0 || o.Load.Rate > mostRate:
		return fmt.Errorf("--load-rate must be at most %v", mostRate)
	case o.ProbesOnly && o.Load.any():
		return errors.New("a load is made on this machine's switches, so it cannot go with --probes-only")
	}
	return nil
}

// UnknownSwitchError is the name of a switch that serve does not have.
type UnknownSwitchError string

func (e UnknownSwitchError) Error() string {
	return fmt.Sprintf("no connected switch has the name or datapath id %q", string(e))
}

type calibration struct {
	Options
	api      *client.Client
	progress io.Writer
	report   Report
}

// Run measures the switches of a running serve. It writes a line to progress for each step.
func Run(ctx context.Context, api *client.Client, options Options, progress io.Writer) (Report, error) {
	network, err := api.Topology(ctx)
	if err != nil {
		return Report{}, err
	}
	c := &calibration{Options: options, api: api, progress: progress}
	c.report = Report{Duration: quantity.InMicros(options.Duration), Margin: options.Margin}
	c.report.Switches, err = choose(network.Switches, options.Switches)
	if err != nil {
		return Report{}, err
	}
	if !options.ProbesOnly {
		if err := c.timeFrames(ctx, network); err != nil {
			return Report{}, err
		}
	}
	if err := c.timeProbes(ctx); err != nil {
		return Report{}, err
	}
	c.report.recommend(network.Switches)
	return c.report, nil
}

func choose(all []client.Switch, names []string) (chosen []*Switch, err error) {
	if len(all) == 0 {
		return nil, errors.New("no switch is connected to serve")
	}
	for _, name := range names {
		if !slices.ContainsFunc(all, func(sw client.Switch) bool { return isCalled(sw, name) }) {
			return nil, UnknownSwitchError(name)
		}
	}
	for _, sw := range all {
		if len(names) == 0 || slices.ContainsFunc(names, func(name string) bool { return isCalled(sw, name) }) {
			chosen = append(chosen, &Switch{Name: sw.Name, DatapathID: sw.DatapathID, Allowance: sw.Allowance})
		}
	}
	return chosen, nil
}

func isCalled(sw client.Switch, name string) bool {
	// As in serve's flag, an id starts with a digit, so that the name "a1" is not taken for one.
	id, err := strconv.ParseUint(strings.TrimPrefix(name, "0x"), 16, 64)
	isID := err == nil && name[0] <= '9'
	return sw.Name == name || isID && openflow.DatapathID(id).String() == sw.DatapathID
}

// timeProbes has serve time the switches that were not timed with frames.
func (c *calibration) timeProbes(ctx context.Context) error {
	rest := slices.DeleteFunc(slices.Clone(c.report.Switches), func(sw *Switch) bool { return sw.Method == Frames })
	done := 0
	for batch := range slices.Chunk(rest, probedTogether) {
		fmt.Fprintf(c.progress, "Probing switches %d to %d of %d through serve, for %v.\n", done+1, done+len(batch), len(rest), c.Duration)
		done += len(batch)
		var request client.TimingRequest
		for _, sw := range batch {
			sw.Method = Probes
			request.DatapathIDs = append(request.DatapathIDs, sw.DatapathID)
		}
		for left := c.Duration; left >= time.Millisecond; left -= probeRound {
			request.Duration = quantity.InMicros(min(left, probeRound))
			list, err := c.api.TimeSwitches(ctx, request)
			if err != nil {
				return err
			}
			if len(list.Timings) != len(batch) {
				return fmt.Errorf("serve timed %d of %d switches", len(list.Timings), len(batch))
			}
			for i, timing := range list.Timings {
				batch[i].Idle.addProbes(timing)
			}
		}
	}
	return nil
}

package calibrate

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/cli/canary"
	"github.com/modacast/modacast/internal/ovs/ovsclient"
)

// sessionCheck is how often serve is asked whether a session has been admitted meanwhile.
const sessionCheck = 100 * time.Millisecond

// timeFrames times this machine's switches with real frames, if that is possible and harms no session.
func (c *calibration) timeFrames(ctx context.Context, network client.Topology) error {
	local, obstacle := c.localSwitches(ctx)
	if obstacle == nil && !network.Settled {
		obstacle = errors.New("serve is still examining the network, and may have stored sessions to take up")
	}
	if obstacle == nil {
		obstacle = c.requireNoSessions(ctx)
	}
	switch {
	case obstacle != nil && c.Load.any():
		return fmt.Errorf("no load was made: %w", obstacle)
	case obstacle != nil:
		c.report.Notes = append(c.report.Notes, fmt.Sprintf("No real frames were timed: %v.", obstacle))
		return nil
	}
	for _, kernel := range []bool{false, true} {
		if len(local[kernel]) == 0 {
			continue
		}
		if err := c.timeDatapath(ctx, kernel, local[kernel]); err != nil {
			return err
		}
	}
	return nil
}

// localSwitches returns the chosen switches that are in this network namespace, by whether they use the kernel datapath.
func (c *calibration) localSwitches(ctx context.Context) (map[bool][]*Switch, error) {
	if os.Geteuid() != 0 {
		return nil, errors.New("timing this machine's switches needs root")
	}
	conn, err := ovsclient.Dialer{}.Connect(ctx, ovsclient.Local())
	if err != nil {
		return nil, fmt.Errorf("no Open vSwitch answers on this machine, at %v", ovsclient.Local())
	}
	defer conn.Close()
	state, _ := conn.State()
	local := map[bool][]*Switch{}
	for _, bridge := range state.Bridges {
		id, started := bridge.ID()
		if _, err := net.InterfaceByName(bridge.Name); err != nil || !started {
			continue
		}
		for _, sw := range c.report.Switches {
			if sw.Name == bridge.Name && sw.DatapathID == id.String() {
				local[bridge.OnKernel()] = append(local[bridge.OnKernel()], sw)
			}
		}
	}
	if len(local) == 0 {
		return nil, errors.New("none of the switches is on this machine")
	}
	return local, nil
}

func (c *calibration) requireNoSessions(ctx context.Context) error {
	list, err := c.api.Sessions(ctx)
	if err == nil && len(list.Sessions) > 0 {
		err = fmt.Errorf("%w, since a temporary bridge or a load could delay the session %q", ErrRefused, list.Sessions[0].Name)
	}
	return err
}

// timeDatapath times one datapath, and gives the result to all of its switches.
func (c *calibration) timeDatapath(ctx context.Context, kernel bool, switches []*Switch) (err error) {
	bridge, err := canary.Open(ctx, canary.Switch{RunDir: ovsclient.RunDir(), Kernel: kernel})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, bridge.Close()) }()

	fmt.Fprintf(c.progress, "Timing frames on the temporary bridge %s, for %v.\n", canary.Name, c.Duration)
	idle, err := c.watch(ctx, bridge, Load{})
	if err != nil {
		return err
	}
	var loaded *Measurement
	if c.Load.any() {
		fmt.Fprintf(c.progress, "Timing them again under %v, for %v.\n", c.Load, c.Duration)
		loaded, err = c.watch(ctx, bridge, c.Load)
		if err != nil {
			return err
		}
	}
	for _, sw := range switches {
		sw.Method = Frames
		sw.Idle = *idle
		sw.Loaded = loaded
	}
	return nil
}

func (c *calibration) watch(ctx context.Context, bridge *canary.Bridge, load Load) (*Measurement, error) {
	var made Load
	record, err := bridge.Watch(ctx, func() (err error) {
		made, err = load.During(ctx, bridge, func() error { return c.waitWithoutSessions(ctx) })
		return err
	})
	if err != nil {
		return nil, err
	}
	measurement := fromFrames(record)
	if load.any() {
		c.report.Load = &made
	} else if !record.RealTime {
		c.report.Notes = append(c.report.Notes, "The sender was denied real-time priority, so its own delays count as pauses of the machine.")
	}
	return &measurement, nil
}

// waitWithoutSessions waits for the duration. It fails as soon as a session appears, or serve does not answer.
func (c *calibration) waitWithoutSessions(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, c.Duration+5*time.Second)
	defer cancel()
	for end := time.Now().Add(c.Duration); time.Now().Before(end); time.Sleep(sessionCheck) {
		if err := c.requireNoSessions(ctx); err != nil {
			return fmt.Errorf("the measurement was stopped: %w", err)
		}
	}
	return nil
}

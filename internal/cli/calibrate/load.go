package calibrate

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/modacast/modacast/internal/cli/canary"
	"github.com/modacast/modacast/topology"
)

// Load is work for this machine to do while it is measured.
type Load struct {
	// Processes is the number of processes that spin at ordinary priority.
	Processes int `json:"processes"`
	// Rate is offered to the switch in full frames, which never leave the temporary bridge.
	Rate topology.Rate `json:"rate_bps"`
}

func (l Load) any() bool { return l != Load{} }

func (l Load) String() string {
	return fmt.Sprintf("%d busy processes and %v of traffic", l.Processes, l.Rate)
}

// During makes the load for as long as wait runs. It returns the load with the rate that was reached.
func (l Load) During(ctx context.Context, bridge *canary.Bridge, wait func() error) (Load, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var tasks errgroup.Group
	for range l.Processes {
		tasks.Go(func() error { return spin(ctx) })
	}
	made := Load{Processes: l.Processes}
	if l.Rate > 0 {
		tasks.Go(func() error {
			start := time.Now()
			sent, err := bridge.Load(ctx, l.Rate)
			made.Rate = topology.Rate(8 * float64(sent) / time.Since(start).Seconds())
			return err
		})
	}
	err := wait()
	cancel()
	err = errors.Join(err, tasks.Wait())
	return made, err
}

// spin keeps one processor busy until ctx ends, or this process does.
func spin(ctx context.Context) error {
	cmd := exec.CommandContext(ctx, "sh", "-c", `while kill -0 "$PPID"; do :; done`)
	// The scheduler shares time out by session, and another program would have a session of its own.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Pdeathsig: syscall.SIGKILL}
	err := cmd.Run()
	if ctx.Err() == nil {
		return errors.Join(errors.New("a busy process ended early"), err)
	}
	return nil
}

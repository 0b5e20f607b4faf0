// Package plugin attaches modacast to an OpenFlow controller.
//
// A [Plugin] runs in a [Host]. It discovers the network, admits sessions, and
// keeps the switches' rules and queues as the admitted sessions need them.
package plugin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Config sets up a [Plugin].
type Config struct {
	// Queues runs the ports' queues. It is required.
	Queues qos.Queues
	// Allowance is added to every link's budget for switch noise. Zero means
	// [qos.DefaultAllowance].
	Allowance time.Duration
	// Share, unless nil, gives the most of a port's rate that sessions may book,
	// from 0 to 1. The back end may allow less.
	Share func(topology.Port) float64
	// Log may be nil.
	Log *slog.Logger
}

// ErrStopped is returned once [Plugin.Run] has begun to end.
var ErrStopped = errors.New("modacast is stopping")

// Plugin is modacast. It is safe for concurrent use.
type Plugin struct {
	queues qos.Queues
	share  func(topology.Port) float64
	log    *slog.Logger
	scout  *scout
	// changes counts the additions and removals in progress.
	changes sync.WaitGroup

	mu         sync.Mutex
	controller *controller.Controller
	agents     map[openflow.DatapathID]*agent
	switches   map[openflow.DatapathID]controller.SwitchState
	stopping   bool
	// withdrawn says that no rule of ours is wanted any more.
	withdrawn bool
	// damage is the first failure to put a port back, for Run to report.
	damage error
}

// New returns a plugin that does nothing until it is run.
func New(config Config) (*Plugin, error) {
	if config.Queues == nil {
		return nil, errors.New("no queue back end was given, and no bound holds without one")
	}
	if config.Allowance < 0 {
		return nil, fmt.Errorf("the allowance, %v, is negative", config.Allowance)
	}
	return &Plugin{
		queues: config.Queues, share: config.Share, log: orDiscard(config.Log), scout: newScout(),
		controller: controller.New(controller.Config{Allowance: cmp.Or(config.Allowance, qos.DefaultAllowance)}),
		agents:     map[openflow.DatapathID]*agent{}, switches: map[openflow.DatapathID]controller.SwitchState{},
	}, nil
}

// Run runs the plugin in a host, once. When ctx ends, it removes its sessions,
// rules and queues, and then stops the host.
func (p *Plugin) Run(ctx context.Context, host Host) error {
	// The connections must outlast ctx, to carry the removal.
	background, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	var tasks sync.WaitGroup
	tasks.Go(func() { p.scout.run(background) })
	tasks.Go(func() { p.monitor(background) })

	var hostErr error
	hostEnded := make(chan struct{})
	go func() {
		defer close(hostEnded)
		hostErr = host.Serve(background, &app{Plugin: p, spawn: func(a *agent) { tasks.Go(func() { a.run(background) }) }})
	}()
	select {
	case <-ctx.Done():
	case <-hostEnded:
	}
	err := p.withdraw()
	stop()
	<-hostEnded
	tasks.Wait()
	return errors.Join(hostErr, err, p.damage)
}

func (p *Plugin) withdraw() error {
	p.mu.Lock()
	p.stopping = true
	p.mu.Unlock()
	p.changes.Wait()

	p.mu.Lock()
	for _, session := range p.controller.Sessions() {
		p.controller.Remove(session)
	}
	p.withdrawn = true
	var connected []openflow.DatapathID
	for id, a := range p.agents {
		if a.sw != nil {
			connected = append(connected, id)
		}
	}
	p.mu.Unlock()
	for _, failure := range p.reconcile(connected, nil) {
		// A switch that is shutting down along with us takes its rules with it.
		if !errors.Is(failure.err, errDisconnected) {
			return fmt.Errorf("remove our rules: %w", failure)
		}
	}
	return nil
}

// networkLocked is valid only while the lock is held.
func (p *Plugin) networkLocked() controller.Network {
	return controller.Network{Graph: p.scout.graph(), Switches: p.switches}
}

func orDiscard(log *slog.Logger) *slog.Logger {
	if log == nil {
		return slog.New(slog.DiscardHandler)
	}
	return log
}

func nudge(signal chan<- struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}

// Package plugin attaches modacast to an OpenFlow controller.
//
// A [Plugin] runs in a [Host]. It discovers the network, admits sessions, and
// keeps the switches' rules and queues as the admitted sessions need them.
package plugin

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/minheap"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/bell"
	"github.com/modacast/modacast/plugin/internal/edge"
	"github.com/modacast/modacast/plugin/internal/gauge"
)

// ErrStopped is returned once [Plugin.Run] has begun to end.
var ErrStopped = errors.New("modacast is stopping")

// Plugin is modacast. It is safe for concurrent use.
type Plugin struct {
	config  Config
	log     *slog.Logger
	scout   *scout
	edge    *edge.Edge
	journal *journal
	// alert wakes the supervisor. With suspect set, it reviews every session.
	alert   bell.Bell
	suspect atomic.Bool
	// changes counts the changes to sessions that are in progress.
	changes sync.WaitGroup

	mu         sync.Mutex
	controller *controller.Controller
	agents     map[openflow.DatapathID]*agent
	switches   map[openflow.DatapathID]controller.SwitchState
	counts     map[openflow.DatapathID]gauge.Counts
	records    map[string]*record
	// draining holds the trees that are closing, by the nanosecond at which they are empty.
	draining minheap.Heap[int64, *controller.Session]
	roll     roll
	stopping bool
	// withdrawn says that no rule of ours is wanted any more.
	withdrawn bool
	// damage is the first failure to put a port back, for Run to report.
	damage error
}

// New returns a plugin that does nothing until it is run.
func New(config Config) (*Plugin, error) {
	config = config.withDefaults()
	if err := config.validate(); err != nil {
		return nil, err
	}
	p := &Plugin{
		config: config, log: config.Log, edge: edge.New(config.forEdge(), time.Now()), journal: newJournal(config.Log), alert: bell.New(),
		controller: controller.New(config.forController()),
		agents:     map[openflow.DatapathID]*agent{}, switches: map[openflow.DatapathID]controller.SwitchState{},
		counts: map[openflow.DatapathID]gauge.Counts{}, records: map[string]*record{}, roll: newRoll(),
	}
	p.scout = newScout(p.alert)
	return p, nil
}

// Run runs the plugin in a host, once. When ctx ends, it removes its sessions,
// rules and queues, and then stops the host.
func (p *Plugin) Run(ctx context.Context, host Host) error {
	// The connections must outlast ctx, to carry the removal.
	background, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	var tasks sync.WaitGroup
	tasks.Go(func() { p.scout.run(background) })
	tasks.Go(func() { p.supervise(background) })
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
	p.journal.close()
	return errors.Join(hostErr, err, p.damage)
}

func (p *Plugin) withdraw() error {
	p.mu.Lock()
	p.stopping = true
	p.mu.Unlock()
	p.changes.Wait()

	p.mu.Lock()
	p.controller, p.withdrawn = controller.New(p.config.forController()), true
	clear(p.records)
	var connected []openflow.DatapathID
	for id, a := range p.agents {
		if a.sw != nil {
			connected = append(connected, id)
		}
	}
	p.mu.Unlock()
	for _, failure := range p.reconcile(connected, "") {
		// A switch that is shutting down along with us takes its rules with it, and
		// one that never took any has none.
		if !errors.Is(failure.err, errDisconnected) && !errors.Is(failure.err, errUnfit) {
			return fmt.Errorf("remove our rules: %w", failure)
		}
	}
	return nil
}

// networkLocked is valid only while the lock is held.
func (p *Plugin) networkLocked() controller.Network {
	return controller.Network{Graph: p.scout.graph(), Switches: p.switches}
}

// unlock ends a spell in which the controller may have changed, and has the
// switches follow.
func (p *Plugin) unlock() {
	p.kickLocked(p.controller.Touched())
	p.mu.Unlock()
}

func (p *Plugin) kickLocked(switches []openflow.DatapathID) {
	for _, id := range switches {
		if a := p.agents[id]; a != nil {
			a.kick.Ring()
		}
	}
}

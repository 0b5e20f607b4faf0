// Package plugin attaches modacast to an OpenFlow controller.
//
// A [Plugin] runs in a [Host]. It discovers the network, admits sessions, and
// keeps the switches' rules and queues as the admitted sessions need them.
//
// This package is a thin front, which owns no state. It connects the parts in plugin/internal, and
// [Plugin.Run] starts their goroutines. docs/architecture.md shows how data flows among them. The
// caller's code, such as a back end, a store, a logger or the edit of [Plugin.Update], never runs under a lock.
package plugin

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/modacast/modacast/plugin/internal/bell"
	"github.com/modacast/modacast/plugin/internal/blocked"
	"github.com/modacast/modacast/plugin/internal/discovery"
	"github.com/modacast/modacast/plugin/internal/engine"
	"github.com/modacast/modacast/plugin/internal/journal"
	"github.com/modacast/modacast/plugin/internal/measure"
	"github.com/modacast/modacast/plugin/internal/membership"
	"github.com/modacast/modacast/plugin/internal/monitor"
	"github.com/modacast/modacast/plugin/internal/outage"
	"github.com/modacast/modacast/plugin/internal/persist"
	"github.com/modacast/modacast/plugin/internal/priority"
	"github.com/modacast/modacast/plugin/internal/risk"
	"github.com/modacast/modacast/plugin/internal/snapshot"
	"github.com/modacast/modacast/plugin/internal/switchsync"
)

// ErrStopped is returned once [Plugin.Run] has begun to end.
var ErrStopped = engine.ErrStopped

// Plugin is modacast. It is safe for concurrent use.
type Plugin struct {
	config     Config
	engine     *engine.Engine
	discovery  *discovery.Service
	membership *membership.Listener
	switches   *switchsync.Pool
	monitor    *monitor.Monitor
	measurer   *measure.Service
	priorities *priority.Tester
	// writer is nil if there is no store.
	writer    *persist.Writer
	snapshots *snapshot.Store
	journal   *journal.Journal
	risks     *risk.Assessor
	blocked   *blocked.List
	outages   *outage.Memory
	// changed wakes the engine's supervisor, and purge has Run end with a purge.
	changed, purge bell.Bell
	// started is closed when the store has been read, and stopped when stopErr is set.
	started, stopped chan struct{}
	stopErr          error
}

// New returns a plugin that does nothing until it is run.
func New(config Config) (*Plugin, error) {
	if config.Queues == nil {
		return nil, errors.New("no queue back end was given, and no bound holds without one")
	}
	if err := config.Check(); err != nil {
		return nil, err
	}
	config = config.withDefaults()
	p := &Plugin{
		config: config, snapshots: &snapshot.Store{}, journal: journal.New(config.Log),
		changed: bell.New(), purge: bell.New(), started: make(chan struct{}), stopped: make(chan struct{}),
	}
	p.blocked = blocked.NewList(p.journal)
	p.outages = outage.New()
	p.risks = config.assessor()
	p.membership = membership.New(config.forMembership(&p.risks.OtherController), time.Now())
	p.discovery = discovery.New(p.changed, config.forDiscovery())
	p.switches = switchsync.New(switchsync.Config{
		Layout: config.Layout, Queues: config.Queues, Holders: config.Holders, Share: config.Share, AllowBridged: config.AllowBridged, InCharge: config.inCharge,
		Allowance: config.allowanceFinder(), Discovery: p.discovery, HostRules: p.membership, Changed: p.changed, Log: config.Log,
	})
	p.monitor = monitor.New(monitor.Config{
		Snapshots: p.snapshots, Discovery: p.discovery, Switches: p.switches, Sources: p.membership, Risks: p.risks, Journal: p.journal,
	})
	p.measurer = p.newMeasurer()
	p.priorities = &priority.Tester{Switches: p.switches, Discovery: p.discovery, Snapshots: p.snapshots}
	parts := engine.Config{
		Controller: config.forController(), NamedReceiversOnly: config.Querier.Off, Join: config.Join, Discovery: p.discovery, Membership: p.membership,
		Switches: p.switches, SourceHasStopped: p.monitor.SourceHasStopped, Changed: p.changed, Snapshots: p.snapshots, Journal: p.journal, Log: config.Log,
	}
	if config.Store != nil {
		p.writer = persist.NewWriter(config.Store, p.journal)
		parts.Store = p.writer
	}
	p.engine = engine.New(parts)
	return p, nil
}

// Run runs the plugin in a host, once, until ctx ends or [Plugin.Purge] is called.
//
// With a store, it first takes up the sessions that are there, and at the end leaves
// them running. Without one it removes them. Either way it takes off the network all
// that no session needs, unless it has a fence.
func (p *Plugin) Run(ctx context.Context, host Host) (err error) {
	defer func() {
		p.journal.Close()
		p.stopErr = err
		close(p.stopped)
	}()
	p.noteHost(host)
	err = p.restore(ctx)
	if err != nil {
		p.engine.Stop()
	}
	close(p.started)
	if err != nil {
		return err
	}

	// The connections must outlast ctx, to carry the removal.
	background, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	var tasks sync.WaitGroup
	p.switches.Start(background)
	tasks.Go(func() { p.discovery.Run(background) })
	tasks.Go(func() { p.engine.Supervise(background) })
	tasks.Go(func() { p.monitor.Run(background) })
	tasks.Go(func() { p.seekNamedHosts(background) })
	tasks.Go(func() { p.outages.FollowGraphs(background, p.discovery) })
	tasks.Go(func() { p.outages.FollowEvents(background, p.journal) })
	if p.writer != nil {
		tasks.Go(func() { p.writer.Run(background) })
	}
	var hostErr error
	hostEnded := make(chan struct{})
	go func() {
		defer close(hostEnded)
		hostErr = host.Serve(background, &app{plugin: p})
	}()

	purge := false
	select {
	case <-ctx.Done():
	case <-hostEnded:
	case <-p.purge:
		purge = true
	}
	err = p.stop(purge)
	cancel()
	<-hostEnded
	tasks.Wait()
	return errors.Join(hostErr, err, p.switches.Wait())
}

// restore takes up the stored sessions. Nothing is changed, in the store or on any switch, unless all can be read.
func (p *Plugin) restore(ctx context.Context) error {
	if p.writer == nil {
		return nil
	}
	records, err := p.writer.Load(ctx)
	if err != nil {
		return err
	}
	return p.engine.Restore(records)
}

// stop lets the changes in progress end, and takes off the network what is not to stay.
func (p *Plugin) stop(purge bool) error {
	ending := switchsync.KeepForwarding
	if p.config.Fence != nil {
		ending = switchsync.KeepAll
	} else if p.config.Store != nil {
		ending = switchsync.KeepSessions
	}
	p.measurer.Stop()
	p.engine.Stop()
	err := p.engine.Save(purge)
	// Sessions that could not be deleted would come back at the next start, so they may as well go on.
	if purge && err == nil {
		ending = switchsync.KeepNothing
	}
	return errors.Join(err, p.switches.Finish(ending))
}

// Purge removes every session, from the store too, and all that modacast has put on
// the switches and their ports, embedded forwarding included. [Plugin.Run] then returns.
func (p *Plugin) Purge(ctx context.Context) error {
	select {
	case <-p.started:
	case <-ctx.Done():
		return ctx.Err()
	}
	// Switches that have yet to connect again would keep their rules for good.
	if err := p.engine.AwaitAdoption(ctx); err != nil {
		return err
	}
	p.purge.Ring()
	select {
	case <-p.stopped:
		return p.stopErr
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Started is closed once [Plugin.Run] has read the store. Until then, a plugin that has
// one lists no sessions, and changes wait.
func (p *Plugin) Started() <-chan struct{} { return p.started }

// InCharge returns what the fence does, or nil if there is none.
func (p *Plugin) InCharge() error { return p.config.inCharge() }

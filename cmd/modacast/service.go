package main

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/modacast/modacast/internal/server/api"
	"github.com/modacast/modacast/internal/server/cluster"
	"github.com/modacast/modacast/internal/server/gcpace"
	"github.com/modacast/modacast/internal/server/settings"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/store"
)

// service is the state of a running `serve` command.
type service struct {
	serveOptions
	log *slog.Logger
	// current is the plugin that the API serves. It is nil while this process runs no plugin, or the plugin
	// is still reading its store.
	current atomic.Pointer[plugin.Plugin]
	// member is this process's place in the etcd election. It is nil without --etcd.
	member *cluster.Member
}

// serve runs the controller until ctx ends or one of its parts fails. The API, the plugin (or the election
// that starts plugins) and the garbage collector's pacer each run on a goroutine of their own.
func serve(ctx context.Context, options serveOptions, log *slog.Logger) error {
	s := &service{serveOptions: options, log: log}
	switches, err := s.attach.listen(ctx)
	if err != nil {
		return err
	}
	defer switches.Close()
	host, err := s.attach.host(switches, log)
	if err != nil {
		return err
	}
	clients, err := s.api.listen(ctx)
	if err != nil {
		return err
	}
	defer clients.Close()
	run := s.runStandalone
	if s.state.clustered() {
		s.member, err = s.state.join(clients.Addr().String(), log)
		if err != nil {
			return err
		}
		defer s.member.Close() //nolint:errcheck // The lease has already been revoked by then.
		run = s.runClustered
	}
	if os.Geteuid() != 0 && !s.queues.allFixed() {
		log.Warn("not running as root, so sessions will be refused unless queues can be set")
	}
	log.Info("listening", "openflow", switches.Addr(), "api", clients.Addr())

	ctx, stop := context.WithCancel(ctx)
	defer stop()
	tasks, ctx := errgroup.WithContext(ctx)
	go gcpace.Run(ctx)
	tasks.Go(func() error { return s.api.serve(ctx, clients, s.leader, log) })
	tasks.Go(func() error {
		defer stop()
		return run(ctx, host)
	})
	return tasks.Wait()
}

// leader implements [api.Leader].
func (s *service) leader() (*plugin.Plugin, error) {
	if p := s.current.Load(); p != nil && p.InCharge() == nil {
		return p, nil
	}
	standby := &api.Standby{}
	if s.member != nil {
		standby.Leader = s.member.Leader()
	}
	return nil, standby
}

// runStandalone runs one plugin, without an election. The sessions are stored in a local file, unless
// --state is none.
func (s *service) runStandalone(ctx context.Context, host plugin.Host) (err error) {
	config := s.plugin
	if s.state.folder != "none" {
		file, err := store.OpenFile(cmp.Or(s.state.folder, defaultState()))
		if err != nil {
			return err
		}
		defer file.Close() //nolint:errcheck // Every write has been synced.
		config.Store = file
	}
	return s.runPlugin(ctx, config, host)
}

// runClustered takes part in the etcd election, and runs a new plugin for each term as leader. The switches
// stay connected between terms.
func (s *service) runClustered(ctx context.Context, host plugin.Host) error {
	board := cluster.NewSwitchboard(s.plugin.Layout, s.attach.mode == settings.Embedded)
	// The host has its own context, so that the switches' connections stay open until the last plugin has
	// stopped. If the host fails, the errgroup cancels the election.
	hosting, stopHosting := context.WithCancel(context.WithoutCancel(ctx))
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error { return host.Serve(hosting, board) })
	tasks.Go(func() error {
		defer stopHosting()
		return s.member.Run(ctx, func(ctx context.Context, term *cluster.Term) error {
			config := s.plugin
			config.Store = term
			config.Fence = term.Fence
			return s.runPlugin(ctx, config, board.Host(term))
		})
	})
	return tasks.Wait()
}

// runPlugin runs one plugin until ctx ends. It also opens and closes the queue and hold back ends. A standby
// must not have them open, because even an idle back end cleans up what other controllers have installed.
func (s *service) runPlugin(ctx context.Context, config plugin.Config, host plugin.Host) (err error) {
	queues, err := s.queues.open(s.log)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, queues.Close()) }()
	var closeHolders func() error
	config.Holders, config.Queues, closeHolders, err = s.hold.open(queues, s.log)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, closeHolders()) }()
	config.Log = s.log
	modacast, err := plugin.New(config)
	if err != nil {
		return badInput(err)
	}

	ctx, stop := context.WithCancel(ctx)
	var publisher errgroup.Group
	publisher.Go(func() error {
		<-modacast.Started()
		s.current.Store(modacast)
		defer s.current.Store(nil)
		s.warnOfUnknownNames(ctx, modacast, s.log)
		<-ctx.Done()
		return nil
	})
	err = modacast.Run(ctx, host)
	stop()
	return errors.Join(err, publisher.Wait())
}

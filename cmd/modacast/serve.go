package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/modacast/modacast/internal/api"
	"github.com/modacast/modacast/internal/htb"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/topology"
)

const httpPatience = 10 * time.Second

type serveOptions struct {
	openFlow, api string
	allowance     time.Duration
	queues        queueFlags
	// shares are by the name of the port, and under "" for all others.
	shares map[string]float64
}

func serveCommand() *cobra.Command {
	options := serveOptions{shares: map[string]float64{}}
	cmd := &cobra.Command{
		Use: "serve", Short: "Run the controller and its API", Args: cobra.NoArgs,
		Long: "Run the controller and its API, as root, on the machine that has the switches.\n" +
			"Stopping it removes its sessions and puts the ports' qdiscs back.",
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			if err := options.check(); err != nil {
				return badInput(err)
			}
			return serve(cmd.Context(), options, slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil)))
		}),
	}
	flags := cmd.Flags()
	flags.StringVar(&options.openFlow, "openflow", defaultOpenFlow, "address that switches connect to")
	flags.StringVar(&options.api, "api", defaultAPI, "loopback address of the API")
	addAllowance(flags, &options.allowance)
	options.queues.add(flags)
	flags.Func("reservable", "`share` of every link that sessions may book, or PORT=share for one; repeatable (default 90%)", options.setShare)
	return cmd
}

func (o serveOptions) setShare(text string) (err error) {
	port, share, named := strings.Cut(text, "=")
	if !named {
		port, share = "", text
	}
	o.shares[strings.TrimSpace(port)], err = htb.ParseReservable(share)
	return err
}

func (o serveOptions) share(port topology.Port) float64 {
	return cmp.Or(o.shares[port.Name], o.shares[""], 1)
}

func (o serveOptions) check() error {
	for _, address := range []string{o.openFlow, o.api} {
		if _, _, err := net.SplitHostPort(address); err != nil {
			return err
		}
	}
	if !api.IsLoopback(o.api) {
		return fmt.Errorf("--api %s is not on loopback, and the API has no authentication", o.api)
	}
	return nil
}

func serve(ctx context.Context, options serveOptions, log *slog.Logger) (err error) {
	switches, err := new(net.ListenConfig).Listen(ctx, "tcp", options.openFlow)
	if err != nil {
		return fmt.Errorf("listen for switches (is another controller running?): %w", err)
	}
	defer switches.Close()
	clients, err := new(net.ListenConfig).Listen(ctx, "tcp", options.api)
	if err != nil {
		return fmt.Errorf("listen for the API: %w", err)
	}
	defer clients.Close()
	queues, err := options.queues.open(log)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, queues.Close()) }()
	modacast, err := plugin.New(plugin.Config{Queues: queues, Allowance: options.allowance, Share: options.share, Log: log})
	if err != nil {
		return err
	}
	if os.Geteuid() != 0 {
		log.Warn("not running as root, so sessions will be refused unless queues can be set")
	}
	log.Info("listening", "openflow", switches.Addr(), "api", clients.Addr())

	server := &http.Server{Handler: api.Handler(modacast), ReadHeaderTimeout: httpPatience}
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error {
		if err := server.Serve(clients); !errors.Is(err, http.ErrServerClosed) {
			return fmt.Errorf("serve the API: %w", err)
		}
		return nil
	})
	tasks.Go(func() error {
		err := modacast.Run(ctx, plugin.Embedded{Listener: switches, Log: log})
		last, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		// Answers in progress get a moment; a client that only holds on does not.
		_ = server.Shutdown(last)
		return errors.Join(err, server.Close())
	})
	return tasks.Wait()
}

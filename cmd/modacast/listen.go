package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/modacast/modacast/internal/api"
)

const httpPatience = 10 * time.Second

// apiFlags say where the API is served, and to whom.
type apiFlags struct{ address string }

func (f *apiFlags) add(flags *pflag.FlagSet) {
	flags.StringVar(&f.address, "api", defaultAPI, "loopback `address` of the API")
}

func (f *apiFlags) check() error {
	if _, _, err := net.SplitHostPort(f.address); err != nil {
		return fmt.Errorf("--api: %w", err)
	}
	if !api.IsLoopback(f.address) {
		return fmt.Errorf("--api %s is not on loopback, and the API has no authentication", f.address)
	}
	return nil
}

func (f *apiFlags) listen(ctx context.Context) (net.Listener, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", f.address)
	if err != nil {
		return nil, fmt.Errorf("listen for the API: %w", err)
	}
	return listener, nil
}

// serve runs the API until ctx ends.
func (f *apiFlags) serve(ctx context.Context, listener net.Listener, leader api.Leader, _ *slog.Logger) error {
	server := &http.Server{Handler: api.Handler(leader), ReadHeaderTimeout: httpPatience}
	defer context.AfterFunc(ctx, func() {
		last, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		// Answers in progress get a moment; a client that only holds on does not.
		_ = server.Shutdown(last)
		_ = server.Close()
	})()
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serve the API: %w", err)
	}
	return nil
}

// logFlags say how to log.
type logFlags struct{}

func (*logFlags) add(*pflag.FlagSet) {}

func (*logFlags) open(cmd *cobra.Command) (*slog.Logger, error) {
	return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil)), nil
}

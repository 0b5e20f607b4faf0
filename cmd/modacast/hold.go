package main

import (
	"log/slog"

	"github.com/spf13/pflag"

	"github.com/modacast/modacast/qos"
)

// holdFlags choose the agents that hold packets.
type holdFlags struct{}

func (*holdFlags) add(*pflag.FlagSet) {}

// open returns nil holders if there are no agents. The queues that it returns are
// those given, joined by any that agents run.
func (*holdFlags) open(queues qos.Queues, _ *slog.Logger) (_ qos.Holders, _ qos.Queues, closer func() error, _ error) {
	return nil, queues, func() error { return nil }, nil
}

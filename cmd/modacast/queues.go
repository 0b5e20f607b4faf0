package main

import (
	"io"
	"log/slog"

	"github.com/spf13/pflag"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/qos/tc"
)

// queueFlags choose what runs the switches' queues.
type queueFlags struct{}

func (*queueFlags) add(*pflag.FlagSet) {}

type queueBackend interface {
	qos.Queues
	io.Closer
}

func (*queueFlags) open(*slog.Logger) (queueBackend, error) { return tc.Open() }

package main

import (
	"net"
	"testing"

	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/plugin/hosttest"
)

func TestItKeepsTheHostsContract(t *testing.T) {
	hosttest.Run(t, func(_ *testing.T, switches net.Listener) plugin.Host { return learningSwitch{switches} })
}

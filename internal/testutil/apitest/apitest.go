// Package apitest gives tests of the API and its clients a plugin to call. A [Ring] owns
// a fakenet network and a plugin, which runs on its own goroutine until Stop. [Servers]
// calls each handler on the goroutine that made the request.
package apitest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"syscall"
	"testing"
	"time"

	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/testenv/fakenet"
	"github.com/modacast/modacast/topology"
)

const size = 4

// Ring is the plugin on a fake ring of four switches, with 10 Mbit/s and 2 ms from
// each to the next. Host hN, at 10.0.0.N, is on switch sN.
type Ring struct {
	*fakenet.Network
	Plugin *plugin.Plugin
	// Stop stops the plugin and the network.
	Stop func() error
}

// StartRing starts a ring, and returns once the plugin has discovered it.
func StartRing(config plugin.Config) (*Ring, error) { return startRing(config, Hardware{}) }

func startRing(config plugin.Config, hardware Hardware) (*Ring, error) {
	var spec testenv.Spec
	for i := 1; i <= size; i++ {
		sw := fmt.Sprint("s", i)
		host := fmt.Sprint("h", i)
		spec.Switches = append(spec.Switches, sw)
		spec.Hosts = append(spec.Hosts, host)
		spec.Links = append(spec.Links, testenv.Link{A: sw, B: host, Rate: 100 * topology.Mbit},
			testenv.Link{A: sw, B: fmt.Sprint("s", i%size+1), Rate: 10 * topology.Mbit, Delay: 2 * time.Millisecond})
	}
	network, err := fakenet.Start(spec)
	if err != nil {
		return nil, err
	}
	hardware.Install(network)
	config.Layout = cmp.Or(config.Layout, hardware.Layout())
	config.Queues, err = hardware.Queues(network)
	if err != nil {
		network.Close()
		return nil, err
	}
	p, err := plugin.New(config)
	if err != nil {
		network.Close()
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	go func() { ended <- p.Run(ctx, plugin.Embedded{Listener: network.Listener()}) }()
	ring := &Ring{Network: network, Plugin: p, Stop: func() error {
		defer network.Close()
		cancel()
		return <-ended
	}}
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		if found := p.Snapshot(); found.Settled && len(found.Graph.Links) == 2*size {
			return ring, nil
		}
	}
	return nil, errors.Join(errors.New("the ring was not discovered"), ring.Stop())
}

// NewRing is [StartRing] for the length of a test.
func NewRing(t *testing.T, config plugin.Config) *Ring {
	t.Helper()
	return NewHardwareRing(t, config, Hardware{})
}

// NewHardwareRing is [NewRing] with some hardware switches.
func NewHardwareRing(t *testing.T, config plugin.Config, hardware Hardware) *Ring {
	t.Helper()
	ring, err := startRing(config, hardware)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := ring.Stop(); err != nil {
			t.Error(err)
		}
	})
	return ring
}

// Servers carries each request to the handler of its HOST:PORT without a socket,
// so that a test can run in virtual time. Other addresses refuse to connect.
type Servers map[string]http.Handler

// RoundTrip implements [http.RoundTripper].
func (s Servers) RoundTrip(request *http.Request) (*http.Response, error) {
	handler := s[request.URL.Host]
	if handler == nil {
		return nil, &net.OpError{Op: "dial", Net: "tcp", Err: syscall.ECONNREFUSED}
	}
	answer := httptest.NewRecorder()
	handler.ServeHTTP(answer, request.Clone(request.Context()))
	if err := request.Context().Err(); err != nil {
		return nil, err
	}
	return answer.Result(), nil
}

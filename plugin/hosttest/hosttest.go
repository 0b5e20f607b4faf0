// Package hosttest checks that a [plugin.Host] keeps its contract. It needs no root.
package hosttest

import (
	"context"
	"net"
	"testing"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/testenv/fakenet"
	"github.com/modacast/modacast/topology"
)

// patience is wide, so that a busy machine fails no host.
const patience = 30 * time.Second

// Run tests a host against fake switches. newHost is called for each test, and must
// return a host that serves the switches which connect to the loopback listener.
func Run(t *testing.T, newHost func(t *testing.T, switches net.Listener) plugin.Host) {
	t.Helper()
	for _, c := range []struct {
		name string
		test func(*rig)
	}{
		{"exchanges", exchanges}, {"packets", packets}, {"port changes and removals", notices},
		{"a stalled switch", stall}, {"reconnection", reconnection},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := newRig(t, newHost)
			r.serve()
			c.test(r)
		})
	}
	t.Run("a session", func(t *testing.T) { session(newRig(t, newHost)) })
}

// rig is a host with two switches, each with a host of the network on port 2.
type rig struct {
	*testing.T
	*fakenet.Network
	host plugin.Host
	app  *recorder
}

func newRig(t *testing.T, newHost func(*testing.T, net.Listener) plugin.Host) *rig {
	t.Helper()
	r := &rig{T: t}
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	r.check(err)
	t.Cleanup(func() { _ = listener.Close() })
	r.Network, err = fakenet.Start(testenv.Spec{Switches: []string{"s1", "s2"}, Hosts: []string{"h1", "h2"}, Links: []testenv.Link{
		{A: "s1", B: "s2", Rate: 10 * topology.Mbit, Delay: 20 * time.Millisecond}, {A: "s1", B: "h1"}, {A: "s2", B: "h2"},
	}})
	r.check(err)
	t.Cleanup(r.Close)
	r.host = newHost(t, listener)
	r.Dial(listener.Addr().String())
	return r
}

func (r *rig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) await(what string, done func() bool) {
	r.Helper()
	for start := time.Now(); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Since(start) > patience {
			r.Fatalf("%s did not happen", what)
		}
	}
}

// background runs serve until the test ends. It must then return nil.
func (r *rig) background(serve func(context.Context) error) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(r.Context()))
	ended := make(chan error, 1)
	go func() { ended <- serve(ctx) }()
	r.Cleanup(func() {
		cancel()
		select {
		case err := <-ended:
			r.check(err)
		case <-time.After(patience):
			r.Error("Serve did not return when its context ended")
		}
	})
}

func (r *rig) serve() {
	r.app = newRecorder(r.T)
	r.background(func(ctx context.Context) error {
		defer r.app.close()
		return r.host.Serve(ctx, r.app)
	})
}

func (r *rig) connected(name string) (sw plugin.Switch) {
	r.Helper()
	r.await("SwitchUp for "+name, func() bool { sw = r.app.current(r.ID(name)); return sw != nil })
	return sw
}

func (r *rig) exchange(sw plugin.Switch, messages ...openflow.Message) {
	r.Helper()
	_, err := sw.Exchange(r.Context(), messages...)
	r.check(err)
}

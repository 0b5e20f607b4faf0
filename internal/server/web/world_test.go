package web_test

import (
	"bytes"
	"context"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/server/api"
	"github.com/modacast/modacast/internal/testutil/apitest"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/testenv/fakenet"
	"github.com/modacast/modacast/topology"
)

// world is the plugin and its API on a fake network. Its time is virtual, and passes
// only inside do, so a busy browser cannot make its links seem slow or dead.
type world struct {
	*fakenet.Network
	modacast *plugin.Plugin
	routes   http.Handler
	app      plugin.App
	// warnings has the warning of each port that has one.
	warnings sync.Map
	ctx      context.Context
	jobs     chan func()
	ended    chan struct{}
	// stop must be called before the test returns.
	stop func()
}

func startWorld(t *testing.T, spec testenv.Spec, hardware ...string) *world {
	t.Helper()
	w := &world{jobs: make(chan func()), ended: make(chan struct{})}
	stop := make(chan struct{})
	go func() {
		defer close(w.ended)
		t.Run("world", func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w.start(t, spec, apitest.TypicalHardware(hardware...))
				for {
					select {
					case job := <-w.jobs:
						job()
					case <-stop:
						return
					}
				}
			})
		})
	}()
	w.stop = func() {
		close(stop)
		<-w.ended
	}
	if w.do(func() {}); t.Failed() {
		t.FailNow()
	}
	return w
}

func (w *world) start(t *testing.T, spec testenv.Spec, hardware apitest.Hardware) {
	var err error
	w.Network, err = fakenet.Start(spec)
	check(t, err)
	t.Cleanup(w.Close)
	hardware.Install(w.Network)
	queues, err := hardware.Queues(w.Network)
	check(t, err)
	config := plugin.Config{Layout: hardware.Layout(), Queues: warningQueues{queues, queues.(qos.QueueCounter), &w.warnings}}
	for _, host := range spec.Hosts {
		// The demo's flooders stay nameless.
		if !strings.HasPrefix(host, "f") {
			config.HostNames = append(config.HostNames, plugin.HostName{Name: host, Addr: w.Addr(host)})
		}
	}
	w.modacast, err = plugin.New(config)
	check(t, err)
	w.ctx, w.routes = t.Context(), api.Handler(api.Sole(w.modacast))
	var running sync.WaitGroup
	running.Go(func() { _ = w.modacast.Run(w.ctx, w) })
	t.Cleanup(running.Wait)
	for range 300 {
		time.Sleep(100 * ms)
		if found := w.modacast.Snapshot(); found.Settled && len(found.Graph.Links) == 2*(len(spec.Links)-len(spec.Hosts)) {
			return
		}
	}
	t.Fatal("discovery did not end")
}

// Serve is the embedded host, except that the test says which ports are blocked.
func (w *world) Serve(ctx context.Context, app plugin.App) error {
	w.app = app
	return plugin.Embedded{Listener: w.Listener()}.Serve(ctx, struct{ plugin.App }{app})
}

type warningQueues struct {
	qos.Queues
	qos.QueueCounter
	warnings *sync.Map
}

func (q warningQueues) Describe(port topology.PortID) (facts qos.PortFacts) {
	if warning, found := q.warnings.Load(port); found {
		facts.Warnings = []string{warning.(string)}
	}
	return facts
}

// after makes a change, and lets some time pass.
func (w *world) after(span time.Duration, change func()) {
	w.do(func() {
		change()
		time.Sleep(span)
	})
}

// do runs a job in the world, unless that has ended.
func (w *world) do(job func()) {
	done := make(chan struct{})
	select {
	case w.jobs <- func() { job(); close(done) }:
		<-done
	case <-w.ended:
	}
}

func (w *world) ServeHTTP(out http.ResponseWriter, r *http.Request) {
	// A connection's own state must not be touched from inside the world.
	body, _ := io.ReadAll(r.Body)
	answer, done := httptest.NewRecorder(), make(chan struct{})
	serve := func() {
		request := r.Clone(w.ctx)
		request.Body = io.NopCloser(bytes.NewReader(body))
		w.routes.ServeHTTP(answer, request)
		answer.Header().Set("Date", time.Now().UTC().Format(http.TimeFormat))
		close(done)
	}
	if r.URL.Query().Has("wait") {
		w.do(func() { go serve() })
	} else {
		w.do(serve)
	}
	select {
	case <-done:
		maps.Copy(out.Header(), answer.Header())
		out.WriteHeader(answer.Code)
		_, _ = answer.Body.WriteTo(out)
	case <-r.Context().Done():
	}
}

func (w *world) sessions() map[string]plugin.Status {
	sessions := map[string]plugin.Status{}
	w.do(func() {
		for _, status := range w.modacast.Sessions() {
			sessions[status.Name] = status
		}
	})
	return sessions
}

func (w *world) add(t *testing.T, name string, rate topology.Rate, maxDelay time.Duration, source string, receivers ...string) controller.Request {
	t.Helper()
	request := controller.Request{
		Name: name, Group: netip.AddrFrom4([4]byte{239, 1, 0, byte(1 + len(w.sessions()))}),
		Traffic: qos.Traffic{Rate: rate, Burst: 6000}, MaxDelay: maxDelay, MaxSkew: new(maxDelay * 3 / 5),
	}
	var err error
	w.do(func() {
		request.Source = w.Addr(source)
		for _, receiver := range receivers {
			request.Receivers = append(request.Receivers, w.Addr(receiver))
		}
		_, err = w.modacast.Add(w.ctx, request)
	})
	check(t, err)
	return request
}

package plugin_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/testutil/apitest"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/testenv/fakenet"
	"github.com/modacast/modacast/topology"
)

const (
	ms        = time.Millisecond
	kbit      = topology.Kbit
	mbit      = topology.Mbit
	allowance = 2 * ms
)

// world is the plugin on a fake network.
type world struct {
	testing.TB
	*fakenet.Network
	modacast *plugin.Plugin
	spec     testenv.Spec
	// hardware lists no switch unless a test has called useHardware.
	hardware apitest.Hardware
	// seen is the number of the last event that a test has looked at.
	seen uint64
	stop func()
}

// square has switches s1 to s4 in a ring, with host hN on sN, and g3 beside h3.
// From s1 the way to s3 is quicker through s2.
func square() testenv.Spec {
	spec := testenv.Spec{Switches: []string{"s1", "s2", "s3", "s4"}, Hosts: []string{"h1", "h2", "h3", "h4", "g3"}, Links: []testenv.Link{
		{A: "s1", B: "s2", Rate: 10 * mbit, Delay: 2 * ms},
		{A: "s2", B: "s3", Rate: 10 * mbit, Delay: 3 * ms},
		{A: "s3", B: "s4", Rate: 10 * mbit, Delay: 8 * ms},
		{A: "s4", B: "s1", Rate: 10 * mbit, Delay: 9 * ms},
	}}
	for _, host := range spec.Hosts {
		spec.Links = append(spec.Links, testenv.Link{A: "s" + host[1:], B: host, Rate: 100 * mbit, Delay: ms})
	}
	return spec
}

// simulate runs a test in virtual time.
func simulate(t *testing.T, spec testenv.Spec, config plugin.Config, test func(w *world)) {
	t.Helper()
	inBubble(t, spec, func(w *world) {
		w.run(config, plugin.Embedded{Listener: w.Listener()})
		test(w)
	})
}

func inBubble(t *testing.T, spec testenv.Spec, test func(w *world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(newWorld(t, spec)) })
}

func newWorld(tb testing.TB, spec testenv.Spec) *world {
	tb.Helper()
	network, err := fakenet.Start(spec)
	w := &world{TB: tb, Network: network, spec: spec}
	w.check(err)
	for i, sw := range spec.Switches {
		network.SetLatency(sw, time.Duration(1+i%3)*200*time.Microsecond)
	}
	tb.Cleanup(func() {
		if violations := network.Violations(); len(violations) > 0 {
			tb.Errorf("the network saw:\n%s", strings.Join(violations, "\n"))
		}
		network.Close()
	})
	return w
}

func (w *world) run(config plugin.Config, host plugin.Host) {
	w.Helper()
	config.Queues, config.Allowance = w.Queues(), allowance
	config.Layout = cmp.Or(config.Layout, w.hardware.Layout())
	modacast, err := plugin.New(config)
	w.check(err)
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	go func() { ended <- modacast.Run(ctx, host) }()
	w.modacast, w.stop = modacast, func() {
		if cancel(); ended != nil {
			w.check(<-ended)
		}
		ended = nil
	}
	w.Cleanup(w.stop)
	w.awaitDiscovery()
}

func (w *world) awaitDiscovery() {
	w.Helper()
	w.await(30*time.Second, "discovery", func() bool {
		found := w.modacast.Snapshot()
		return found.Settled && len(found.Graph.Links) == 2*(len(w.spec.Links)-len(w.spec.Hosts)) && len(found.Graph.Switches) == len(w.spec.Switches)
	})
	// The forwarder and the querier follow the graph.
	time.Sleep(200 * ms)
}

func (w *world) check(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *world) await(limit time.Duration, what string, done func() bool) {
	w.Helper()
	for start := time.Now(); !done(); time.Sleep(min(limit/50, 20*ms)) {
		if time.Since(start) >= limit {
			w.Fatalf("%s took over %v; the events were:\n%s", what, limit, w.news())
		}
	}
}

func (w *world) request(number int, source string, receivers ...string) controller.Request {
	r := controller.Request{
		Name: fmt.Sprint("n", number), Source: w.Addr(source), Group: netip.AddrFrom4([4]byte{239, 1, byte(number >> 8), byte(number)}),
		Traffic: qos.Traffic{Rate: 200 * kbit, Burst: 3000}, MaxDelay: 200 * ms,
	}
	for _, receiver := range receivers {
		r.Receivers = append(r.Receivers, w.Addr(receiver))
	}
	return r
}

func (w *world) add(r controller.Request) *controller.Session {
	w.Helper()
	session, err := w.modacast.Add(w.Context(), r)
	w.check(err)
	return session
}

func (w *world) update(name string, edit func(*controller.Request)) error {
	_, err := w.modacast.Update(w.Context(), name, func(r *controller.Request) error { edit(r); return nil })
	return err
}

func (w *world) status(name string) plugin.Status {
	w.Helper()
	status, err := w.modacast.Session(name)
	w.check(err)
	return status
}

// hostOf names the host that has an address.
func (w *world) hostOf(addr netip.Addr) string {
	return w.spec.Hosts[slices.IndexFunc(w.spec.Hosts, func(host string) bool {
		a := w.Addresses(host)
		return addr == a.IPv4 || addr == a.IPv6 || addr == a.LinkLocal
	})]
}

// reached lists the hosts that a packet of the stream would reach now.
func (w *world) reached(stream qos.Stream) string {
	w.Helper()
	copies, err := w.Trace(w.hostOf(stream.Source), stream)
	w.check(err)
	var hosts []string
	for _, c := range copies {
		hosts = append(hosts, c.Host)
	}
	slices.Sort(hosts)
	return strings.Join(hosts, " ")
}

func (w *world) awaitReach(limit time.Duration, stream qos.Stream, hosts string) {
	w.Helper()
	w.await(limit, "reaching just "+hosts, func() bool { return w.reached(stream) == hosts })
}

// send has the stream's source send steadily. The function that it
// returns stops that, and fails unless the hosts each got every packet once.
func (w *world) send(stream qos.Stream, interval time.Duration) (wantAll func(hosts ...string)) {
	source := w.hostOf(stream.Source)
	w.ForgetReceived()
	first := w.Sent(source, stream)
	stop := w.Send(source, fakenet.Traffic{Stream: stream, Interval: interval})
	return func(hosts ...string) {
		w.Helper()
		stop()
		time.Sleep(200 * ms)
		for _, host := range w.spec.Hosts {
			packets, numbers := w.Received(host, stream), map[int]bool{}
			for _, packet := range packets {
				if numbers[packet.Number] || packet.MAC != stream.MAC() {
					w.Fatalf("%s got %+v, a second copy or a labelled one", host, packet)
				}
				numbers[packet.Number] = true
			}
			if sent := w.Sent(source, stream) - first; slices.Contains(hosts, host) && len(packets) != sent {
				w.Errorf("%s got %d of %d packets:\n%s", host, len(packets), sent, w.news())
			}
		}
	}
}

func ended() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}

// otherController connects to every switch, and returns a function that sends to one.
func (w *world) otherController() func(sw string, messages ...openflow.Message) {
	listener, conns := w.Listener(), map[openflow.DatapathID]*openflow.Conn{}
	for range w.spec.Switches {
		transport, err := listener.Accept()
		w.check(err)
		conn, err := openflow.Accept(w.Context(), transport)
		w.check(err)
		conns[conn.ID()] = conn
		go conn.Serve(func(openflow.Message, time.Time) {}) //nolint:errcheck // It ends with the network.
	}
	return func(sw string, messages ...openflow.Message) {
		w.Helper()
		_, err := conns[w.ID(sw)].Exchange(w.Context(), messages...)
		w.check(err)
	}
}

// news gives the events since it was last called, one to a line.
func (w *world) news() string {
	var text strings.Builder
	for _, e := range w.modacast.Events(ended(), w.seen) {
		fmt.Fprintln(&text, strings.Join(strings.Fields(fmt.Sprint(e.Kind, " ", e.Session, " ", e.Link, " ", e.Receivers, " ", e.Text)), " "))
		w.seen = e.Number
	}
	return text.String()
}

// wantNews fails unless each of the texts is in a new event. With none, there must be none.
func (w *world) wantNews(texts ...string) {
	w.Helper()
	news := w.news()
	if len(texts) == 0 && news != "" || slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(news, text) }) {
		w.Errorf("want events with %q, got:\n%s", texts, news)
	}
}

func (w *world) wantStanding(name, host string, want controller.Standing, reason string) {
	w.Helper()
	for _, r := range w.status(name).Receptions {
		if w.hostOf(r.Receiver) == host && r.Standing == want && strings.Contains(fmt.Sprint(r.Reason), reason) {
			return
		}
	}
	w.Errorf("want %s %s with %q in %s, got %+v", host, want, reason, name, w.status(name).Receptions)
}

func wantRefusal(tb testing.TB, err error, cause controller.Cause) {
	tb.Helper()
	if refusal, refused := errors.AsType[*controller.Refusal](err); !refused || refusal.Cause != cause {
		tb.Fatalf("got %v, want a refusal for %s", err, cause)
	}
}

func route(session *controller.Session) string {
	var names []string
	for _, link := range session.Links[1:] {
		if len(link.Hosts) == 0 {
			names = append(names, link.Name())
		}
	}
	return strings.Join(names, " ")
}

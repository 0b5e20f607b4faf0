package fakenet_test

import (
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/testenv/fakenet"
	"github.com/modacast/modacast/topology"
)

const ms = time.Millisecond

var group4, group6 = netip.MustParseAddr("239.1.1.1"), netip.MustParseAddr("ff15::1")

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func start(tb testing.TB, spec testenv.Spec) *fakenet.Network {
	tb.Helper()
	n, err := fakenet.Start(spec)
	check(tb, err)
	tb.Cleanup(n.Close)
	return n
}

// remote is a controller's connection to one switch.
type remote struct {
	*openflow.Conn
	tb    testing.TB
	heard chan openflow.Message
	ended chan struct{}
}

// accept takes the next count switches that connect, by id.
func accept(tb testing.TB, listener net.Listener, count int) map[openflow.DatapathID]*remote {
	tb.Helper()
	remotes := map[openflow.DatapathID]*remote{}
	for range count {
		transport, err := listener.Accept()
		check(tb, err)
		conn, err := openflow.Accept(tb.Context(), transport)
		check(tb, err)
		r := &remote{conn, tb, make(chan openflow.Message, 100), make(chan struct{})}
		go func() {
			defer close(r.ended)
			_ = conn.Serve(func(message openflow.Message, _ time.Time) { r.heard <- message })
		}()
		tb.Cleanup(func() { _ = conn.Close(); <-r.ended })
		remotes[conn.ID()] = r
	}
	return remotes
}

func (r *remote) do(messages ...openflow.Message) {
	r.tb.Helper()
	_, err := r.Exchange(r.tb.Context(), messages...)
	check(r.tb, err)
}

func read[T openflow.Entry](r *remote, query openflow.Query[T]) []T {
	r.tb.Helper()
	entries, err := openflow.Read(r.tb.Context(), r, query)
	check(r.tb, err)
	return entries
}

// next returns the next message that the switch sends unasked, which must be a T.
func next[T openflow.Message](r *remote) T {
	r.tb.Helper()
	select {
	case message := <-r.heard:
		if typed, ok := message.(T); ok {
			return typed
		}
		r.tb.Fatalf("the switch sent %T%+[1]v", message)
	case <-time.After(time.Minute):
		r.tb.Fatal("the switch sent nothing")
	}
	panic("unreachable")
}

func flow(priority uint16, match openflow.Match, actions ...openflow.Action) *openflow.FlowMod {
	return &openflow.FlowMod{Flow: openflow.Flow{Priority: priority, Match: match, Instructions: openflow.Instructions{Apply: actions}}}
}

func out(port openflow.PortNo) openflow.Action { return openflow.Output{Port: port} }

// pair is two switches with two cables between them, on their ports 1 and 2.
// Port 3 of s1 has h1, and ports 3 and 4 of s2 have h2 and h3.
type pair struct {
	*fakenet.Network
	listener net.Listener
	s1, s2   *remote
	stream   qos.Stream
}

func withPair(t *testing.T, test func(*testing.T, *pair)) {
	synctest.Test(t, func(t *testing.T) {
		n := start(t, testenv.Spec{Switches: []string{"s1", "s2"}, Hosts: []string{"h1", "h2", "h3"}, Links: []testenv.Link{
			{A: "s1", B: "s2", Rate: 10 * topology.Mbit, Delay: 5 * ms}, {A: "s1", B: "s2", Delay: 7 * ms},
			{A: "h1", B: "s1", Delay: ms}, {A: "h2", B: "s2", Delay: 2 * ms}, {A: "h3", B: "s2"},
		}})
		listener := n.Listener()
		remotes := accept(t, listener, 2)
		test(t, &pair{n, listener, remotes[1], remotes[2], qos.Stream{Source: n.Addr("h1"), Group: group4}})
	})
}

// route sends all from h1 to h2.
func (p *pair) route() {
	p.s1.do(flow(1, openflow.Match{InPort: 3}, out(1)))
	p.s2.do(flow(1, openflow.Match{InPort: 1}, out(3)))
}

// wantReach fails unless both a trace and a real packet from h1 reach just these hosts.
func (p *pair) wantReach(hosts ...string) {
	tb := p.s1.tb
	tb.Helper()
	copies, err := p.Trace("h1", p.stream)
	check(tb, err)
	var traced, reached []string
	for _, c := range copies {
		traced = append(traced, c.Host)
	}
	p.ForgetReceived()
	p.Send("h1", fakenet.Traffic{Stream: p.stream, Count: 1})
	time.Sleep(100 * ms)
	for _, host := range []string{"h1", "h2", "h3"} {
		reached = append(reached, slices.Repeat([]string{host}, len(p.Received(host, p.stream)))...)
	}
	if !slices.Equal(traced, hosts) || !slices.Equal(reached, hosts) {
		tb.Fatalf("the trace reaches %v and the packet %v, want %v", traced, reached, hosts)
	}
}

func wantNotes(t *testing.T, notes []string, texts ...string) {
	t.Helper()
	if !slices.EqualFunc(notes, texts, strings.Contains) {
		t.Errorf("got %q, want %q", notes, texts)
	}
}

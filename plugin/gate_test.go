package plugin_test

import (
	"bytes"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/testenv/fakenet"
	"github.com/modacast/modacast/topology"
)

type logbook struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *logbook) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(line)
}

func (l *logbook) has(text string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Contains(l.text.String(), text)
}

// joined accepts the switches of two networks.
type joined struct {
	net.Listener
	conns  chan net.Conn
	closed chan struct{}
}

func (j joined) add(l net.Listener) {
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			select {
			case j.conns <- conn:
			case <-j.closed:
			}
		}
		if l == j.Listener {
			close(j.closed)
		}
	}()
}

func (j joined) Accept() (net.Conn, error) {
	select {
	case conn := <-j.conns:
		return conn, nil
	case <-j.closed:
		return nil, net.ErrClosed
	}
}

func TestStrangersAreTurnedAway(t *testing.T) {
	for want, gate := range map[string]plugin.Gate{
		"datapath id 0000000000000001 belongs to a switch that is connected": {},
		"datapath id 0000000000000005 is not among those that are allowed":   {Allowed: []openflow.DatapathID{1, 2, 3, 4}},
		"there are 4 connections already, which is the limit":                {MaxConnections: 4},
	} {
		inBubble(t, square(), func(w *world) {
			var log logbook
			listener := joined{w.Listener(), make(chan net.Conn), make(chan struct{})}
			listener.add(listener.Listener)
			w.run(plugin.Config{}, plugin.Embedded{Listener: listener, Gate: gate, Log: slog.New(slog.NewTextHandler(&log, nil))})
			session := w.add(w.request(1, "h1", "h3"))
			w.news()
			strangers, err := fakenet.Start(testenv.Spec{Switches: []string{"x1", "x2", "x3", "x4", "x5"}[:4+len(gate.Allowed)/4]})
			w.check(err)
			defer strangers.Close()
			theirs := strangers.Listener()
			defer theirs.Close()
			listener.add(theirs)
			time.Sleep(5 * time.Second)
			if w.wantNews(); !log.has(want) || w.status("n1").Session != session || len(strangers.Rules("x1").Flows) > 0 || len(w.modacast.Snapshot().Switches) != 4 {
				t.Errorf("want %q, and no change; the log is:\n%s", want, log.text.String())
			}
			if gate.MaxConnections+len(gate.Allowed) == 0 {
				// One that does not answer may be replaced, as after a restart.
				w.SetStalled("s4", true)
				w.await(10*time.Second, "the replacement", func() bool { return len(strangers.Rules("x4").Flows) > 0 && log.has("replaces one with the same") })
				w.SetStalled("s4", false)
			}
		})
	}
}

func TestAFloodOfPacketInsDisturbsNobodyElse(t *testing.T) {
	probe := topology.ProbeMAC(7)
	for name, frame := range map[string]func(number int) []byte{
		"unknown addresses": func(number int) []byte {
			return slices.Concat([]byte{2, 0, 0, 0, 0, 1, 2, 9, 9, 9, byte(number >> 8), byte(number)}, make([]byte, 48))
		},
		"answers to probes": func(int) []byte { return slices.Concat(probe[:], []byte{2, 0, 0, 0, 0, 9, 8, 6}, make([]byte, 46)) },
	} {
		inBubble(t, square(), func(w *world) {
			counter := &packetCounter{}
			counter.Listener = w.Listener()
			w.run(plugin.Config{}, plugin.Embedded{Listener: counter})
			const frames = 40_000
			var flood sync.WaitGroup
			flood.Go(func() {
				for number := range frames {
					if w.Inject("g3", frame(number)); number%20 == 0 {
						time.Sleep(ms)
					}
				}
			})
			time.Sleep(200 * ms)
			w.add(w.request(1, "h1", "h3"))
			flood.Wait()
			if w.wantProved(w.status("n1")); counter.count.Load() > 100*frames/4 || len(w.modacast.Snapshot().Graph.Links) != 8 {
				t.Errorf("%s: the switches sent %d bytes", name, counter.count.Load())
			}
		})
	}
}

// packetCounter counts the bytes that switches send. A small packet-in has about 100.
type packetCounter struct {
	net.Listener
	count atomic.Int64
}

func (c *packetCounter) Accept() (net.Conn, error) {
	conn, err := c.Listener.Accept()
	return countedConn{conn, c}, err
}

type countedConn struct {
	net.Conn
	owner *packetCounter
}

func (c countedConn) Read(buffer []byte) (int, error) {
	n, err := c.Conn.Read(buffer)
	c.owner.count.Add(int64(n))
	return n, err
}

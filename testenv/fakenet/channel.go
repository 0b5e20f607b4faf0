package fakenet

import (
	"bufio"
	"context"
	"encoding"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/modacast/modacast/openflow"
)

// redialPause is how long a switch waits before it reconnects to a controller.
const redialPause = 100 * time.Millisecond

// Listener returns an in-memory listener for a controller. Every switch connects to the listener, and reconnects
// after a lost connection, until the listener is closed. Each call adds another controller. A switch never stops
// reading, so both ends can write at the same time without a deadlock.
func (n *Network) Listener() net.Listener {
	l := &listener{arrivals: make(chan net.Conn)}
	l.ctx, l.close = context.WithCancel(n.ctx)
	n.addController(l.ctx, l.dial)
	return l
}

// Dial adds a controller at a TCP address. The switches connect and reconnect to it until the network is closed.
func (n *Network) Dial(address string) {
	n.addController(n.ctx, func() (net.Conn, error) { return new(net.Dialer).DialContext(n.ctx, "tcp", address) })
}

type listener struct {
	ctx      context.Context
	close    context.CancelFunc
	arrivals chan net.Conn
}

func (l *listener) dial() (net.Conn, error) {
	ours, theirs := net.Pipe()
	select {
	case l.arrivals <- theirs:
		return ours, nil
	case <-l.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.arrivals:
		return conn, nil
	case <-l.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.close()
	return nil
}

func (l *listener) Addr() net.Addr { return &net.UnixAddr{Net: "memory", Name: "fakenet"} }

// addController starts a goroutine for each switch, which keeps the switch connected until ctx ends.
func (n *Network) addController(ctx context.Context, dial func() (net.Conn, error)) {
	for _, sw := range n.switches {
		n.workers.Go(func() {
			for ctx.Err() == nil {
				unlock := n.lock()
				reachable := sw.reachable()
				unlock()
				if reachable {
					if conn, err := dial(); err == nil {
						sw.serveConn(conn)
					}
				}
				select {
				case <-ctx.Done():
				case <-time.After(redialPause):
				}
			}
		})
	}
}

func (sw *bridge) reachable() bool { return !sw.dead && !sw.disconnected }

// channel is a switch's connection to one controller.
type channel struct {
	sw   *bridge
	conn net.Conn
	wake chan struct{}

	// The network's lock guards these fields.
	role          openflow.Role
	helloReceived bool
	// aborted says that a fault has ended the connection. Requests that were still in transit are discarded.
	aborted           bool
	inbound, outbound delayLine

	// mu guards outbox, so that the writer does not need the network's lock.
	mu     sync.Mutex
	outbox []encoding.BinaryAppender
}

// serveConn reads and handles a controller's messages until the connection ends.
func (sw *bridge) serveConn(conn net.Conn) {
	n := sw.net
	c := &channel{sw: sw, conn: conn, wake: make(chan struct{}, 1), role: openflow.RoleEqual}
	ctx, cancel := context.WithCancel(n.ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	n.workers.Go(func() { c.write(ctx) })

	unlock := n.lock()
	sw.channels = append(sw.channels, c)
	c.send(openflow.Envelope{Message: &openflow.Hello{Version: openflow.Version, Bitmap: 1 << openflow.Version}})
	if !sw.reachable() {
		sw.disconnect()
	}
	unlock()

	source := &errorRecorder{conn: conn}
	for reader := bufio.NewReader(source); ; {
		request, err := openflow.ReadEnvelope(reader)
		unlock := n.lock()
		if err != nil {
			if source.err == nil {
				n.violate("%s cannot read a controller's message: %v", sw.name, err)
			}
			sw.channels = slices.DeleteFunc(sw.channels, func(other *channel) bool { return other == c })
			unlock()
			return
		}
		n.afterInOrder(&c.inbound, sw.latency, func() { sw.receive(c, request) })
		unlock()
	}
}

// errorRecorder records the result of the last read. That distinguishes a closed connection from a malformed message.
type errorRecorder struct {
	conn net.Conn
	err  error
}

func (r *errorRecorder) Read(buf []byte) (n int, err error) {
	n, r.err = r.conn.Read(buf)
	return n, r.err
}

// disconnect closes all the switch's control connections.
func (sw *bridge) disconnect() {
	for _, c := range sw.channels {
		c.aborted = true
		_ = c.conn.Close()
	}
}

// send passes a message to the writer after the switch's latency. The caller holds the network's lock.
func (c *channel) send(message encoding.BinaryAppender) {
	if c.sw.stalled {
		c.sw.backlog = append(c.sw.backlog, func() { c.send(message) })
		return
	}
	c.sw.net.afterInOrder(&c.outbound, c.sw.latency, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.outbox = append(c.outbox, message)
		select {
		case c.wake <- struct{}{}:
		default:
		}
	})
}

// writeBuffers is shared by all channels, since a large switch's list of flows takes a megabyte.
var writeBuffers = sync.Pool{New: func() any { return new([]byte) }}

// write encodes and writes the outbox until ctx ends or the connection fails.
func (c *channel) write(ctx context.Context) {
	defer func() { _ = c.conn.Close() }()
	for {
		select {
		case <-ctx.Done():
			return
		case <-c.wake:
		}
		c.mu.Lock()
		messages := c.outbox
		c.outbox = nil
		c.mu.Unlock()
		buffer := writeBuffers.Get().(*[]byte)
		data := (*buffer)[:0]
		for _, message := range messages {
			var err error
			data, err = message.AppendBinary(data)
			if err != nil {
				defer c.sw.net.lock()()
				c.sw.net.violate("%s was given something too large to send back: %v", c.sw.name, err)
				return
			}
		}
		if len(data) == 0 {
			continue
		}
		if _, err := c.conn.Write(data); err != nil {
			return
		}
		*buffer = data
		writeBuffers.Put(buffer)
	}
}

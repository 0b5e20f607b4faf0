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

// redialPause is how long a switch waits before it tries a controller again.
const redialPause = 100 * time.Millisecond

// Listener gives the switches a controller in memory: they connect to the
// listener, and again after a loss, until it is closed. Each call adds a
// controller. A switch always reads, so both sides can write at once.
func (n *Network) Listener() net.Listener {
	l := &listener{arrivals: make(chan net.Conn)}
	l.ctx, l.close = context.WithCancel(n.ctx)
	n.addController(l.ctx, l.dial)
	return l
}

// Dial gives the switches a controller at a TCP address, which they try until the network is closed.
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

func (n *Network) addController(ctx context.Context, dial func() (net.Conn, error)) {
	for _, sw := range n.switches {
		n.workers.Go(func() {
			for ctx.Err() == nil {
				unlock := n.lock()
				reachable := sw.reachable()
				if unlock(); reachable {
					if conn, err := dial(); err == nil {
						sw.converse(conn)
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

	role    openflow.Role
	greeted bool
	// severed says that a fault ended the connection, and with it what was on its way.
	severed           bool
	inbound, outbound line

	// mu lets the writer work without the network's lock.
	mu     sync.Mutex
	outbox []encoding.BinaryAppender
}

// converse serves a connection until it ends.
func (sw *bridge) converse(conn net.Conn) {
	n := sw.net
	c := &channel{sw: sw, conn: conn, wake: make(chan struct{}, 1), role: openflow.RoleEqual}
	ctx, cancel := context.WithCancel(n.ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	n.workers.Go(func() { c.write(ctx) })

	unlock := n.lock()
	sw.channels = append(sw.channels, c)
	if c.send(openflow.Envelope{Message: &openflow.Hello{Version: openflow.Version, Bitmap: 1 << openflow.Version}}); !sw.reachable() {
		sw.sever()
	}
	unlock()

	source := &watchedReader{conn: conn}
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
		n.through(&c.inbound, sw.latency, func() {
			if !c.severed {
				sw.handle(c, request)
			}
		})
		unlock()
	}
}

// watchedReader tells the end of a connection from a message that makes no sense.
type watchedReader struct {
	conn net.Conn
	err  error
}

func (r *watchedReader) Read(buf []byte) (n int, err error) {
	n, r.err = r.conn.Read(buf)
	return n, r.err
}

func (sw *bridge) sever() {
	for _, c := range sw.channels {
		c.severed = true
		_ = c.conn.Close()
	}
}

func (c *channel) send(message encoding.BinaryAppender) {
	if c.sw.stalled {
		c.sw.backlog = append(c.sw.backlog, func() { c.send(message) })
		return
	}
	c.sw.net.through(&c.outbound, c.sw.latency, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.outbox = append(c.outbox, message)
		select {
		case c.wake <- struct{}{}:
		default:
		}
	})
}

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
		var data []byte
		for _, message := range messages {
			var err error
			if data, err = message.AppendBinary(data); err != nil {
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
	}
}

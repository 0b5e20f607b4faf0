package openflow

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// maxBacklog is how many unsent bytes a switch may fall behind by.
	maxBacklog = 16 << 20
	// maxReplies stops a switch from paging one answer without end.
	maxReplies = 1 << 14
	// A switch gets an echo request each keepalive, and is dropped after
	// staying silent for silentLimit of them.
	keepalive   = 2 * time.Second
	silentLimit = 5
)

// Conn is a connection to one switch. Sending never waits for the switch, so
// a slow one holds up only those who wait for its answers.
type Conn struct {
	id        DatapathID
	transport net.Conn
	reader    io.Reader
	wake      chan struct{}
	closed    chan struct{}
	silence   atomic.Int32

	mu      sync.Mutex
	backlog []byte
	lastXID uint32
	waiting map[uint32]*exchange
	cause   error
}

// exchange collects what comes back for a run of transaction ids.
type exchange struct {
	firstXID uint32
	sent     []Message
	replies  []Message
	refusals []error
	done     chan struct{}
}

func newConn(id DatapathID, transport net.Conn, reader io.Reader) *Conn {
	return &Conn{
		id: id, transport: transport, reader: reader,
		wake: make(chan struct{}, 1), closed: make(chan struct{}),
		waiting: map[uint32]*exchange{},
	}
}

// ID returns the switch's datapath id.
func (c *Conn) ID() DatapathID { return c.id }

// Close drops the connection and fails every exchange in progress.
func (c *Conn) Close() error {
	c.fail(net.ErrClosed)
	return nil
}

func (c *Conn) fail(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.failLocked(cause)
}

func (c *Conn) failLocked(cause error) {
	if c.cause == nil {
		c.cause = fmt.Errorf("connection to switch %v ended: %w", c.id, cause)
		close(c.closed)
		_ = c.transport.Close()
	}
}

// Send queues messages, all or none, and returns at once.
func (c *Conn) Send(messages ...Message) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.queueLocked(c.takeXIDs(len(messages)), messages...)
}

func (c *Conn) takeXIDs(n int) (first uint32) {
	// Zero belongs to messages that the switch sends unasked.
	if c.lastXID+uint32(n) < c.lastXID {
		c.lastXID = 0
	}
	first = c.lastXID + 1
	c.lastXID += uint32(n)
	return first
}

func (c *Conn) queueLocked(firstXID uint32, messages ...Message) error {
	if len(c.backlog) > maxBacklog {
		c.failLocked(fmt.Errorf("it left %d bytes unread", len(c.backlog)))
	}
	if c.cause != nil {
		return c.cause
	}
	backlog := c.backlog
	for i, message := range messages {
		var err error
		if backlog, err = (Envelope{firstXID + uint32(i), message}).AppendBinary(backlog); err != nil {
			return err
		}
	}
	c.backlog = backlog
	select {
	case c.wake <- struct{}{}:
	default:
	}
	return nil
}

// Exchange sends messages and a barrier, and returns their replies in order
// once the switch has done them all. Each one that it refused adds an error
// that wraps an [*Error]; the others have still taken effect. After any other
// error it is unknown which have.
func (c *Conn) Exchange(ctx context.Context, messages ...Message) ([]Message, error) {
	x := &exchange{done: make(chan struct{})}
	x.sent = append(append(x.sent, messages...), &BarrierRequest{})

	c.mu.Lock()
	x.firstXID = c.takeXIDs(len(x.sent))
	if err := c.queueLocked(x.firstXID, x.sent...); err != nil {
		c.mu.Unlock()
		return nil, err
	}
	for i := range x.sent {
		c.waiting[x.firstXID+uint32(i)] = x
	}
	c.mu.Unlock()

	select {
	case <-x.done:
		return x.replies, errors.Join(x.refusals...)
	case <-c.closed:
		return nil, c.cause
	case <-ctx.Done():
		c.mu.Lock()
		defer c.mu.Unlock()
		c.forgetLocked(x)
		return nil, fmt.Errorf("no answer from switch %v: %w", c.id, ctx.Err())
	}
}

func (c *Conn) forgetLocked(x *exchange) {
	for i := range x.sent {
		delete(c.waiting, x.firstXID+uint32(i))
	}
}

// Serve runs the connection until it ends, and returns why. It calls handle,
// in order, for each message that no exchange waits for, with the time that it
// was read. handle must not wait for an exchange on this connection.
func (c *Conn) Serve(handle func(message Message, at time.Time)) error {
	var workers sync.WaitGroup
	workers.Go(c.write)
	workers.Go(c.watch)
	defer workers.Wait()
	for {
		envelope, err := ReadEnvelope(c.reader)
		at := time.Now()
		if err != nil {
			c.fail(err)
			return c.cause
		}
		c.silence.Store(0)
		if !c.consume(envelope) {
			handle(envelope.Message, at)
		}
	}
}

// consume deals with echoes and awaited replies, and reports whether it did.
func (c *Conn) consume(envelope Envelope) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch message := envelope.Message.(type) {
	case *PacketIn, *PortStatus:
		return false
	case *EchoRequest:
		// A failure here closes the connection, which Serve then reports.
		_ = c.queueLocked(envelope.XID, &EchoReply{Data: message.Data})
		return true
	}
	x, awaited := c.waiting[envelope.XID]
	if !awaited {
		_, isKeepalive := envelope.Message.(*EchoReply)
		return isKeepalive
	}
	index := int(envelope.XID - x.firstXID)
	switch message := envelope.Message.(type) {
	case *Error:
		x.refusals = append(x.refusals, fmt.Errorf("the switch refused %T: %w", x.sent[index], message))
	case *BarrierReply:
	default:
		x.replies = append(x.replies, message)
	}
	if len(x.replies)+len(x.refusals) > maxReplies+len(x.sent) {
		c.failLocked(errors.New("its answer does not end"))
	}
	if index == len(x.sent)-1 {
		c.forgetLocked(x)
		close(x.done)
	}
	return true
}

func (c *Conn) write() {
	for {
		select {
		case <-c.closed:
			return
		case <-c.wake:
		}
		c.mu.Lock()
		data := c.backlog
		c.backlog = nil
		c.mu.Unlock()
		if len(data) == 0 {
			continue
		}
		if _, err := c.transport.Write(data); err != nil {
			c.fail(err)
		}
	}
}

func (c *Conn) watch() {
	ticker := time.NewTicker(keepalive)
	defer ticker.Stop()
	for {
		select {
		case <-c.closed:
			return
		case <-ticker.C:
		}
		if c.silence.Add(1) > silentLimit {
			c.fail(fmt.Errorf("it was silent for %v", silentLimit*keepalive))
		}
		_ = c.Send(&EchoRequest{})
	}
}

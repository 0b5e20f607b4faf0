package plugin

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/legacy"
	"github.com/modacast/modacast/plugin/internal/quota"
)

const (
	// acceptRetry is the pause after a failure that may pass, such as running out
	// of descriptors.
	acceptRetry  = 100 * time.Millisecond
	helloTimeout = 10 * time.Second
)

// server is what the hosts that listen for switches have in common.
type server struct {
	app  App
	gate Gate
	log  *slog.Logger
	// tap, unless nil, stands between a switch and our connection to it.
	tap func(transport net.Conn, version uint8) net.Conn
	// prepare does the host's own part for a connection, and returns the switch
	// as the app is to see it.
	prepare func(ctx context.Context, c *connection) Switch
	// take, unless nil, sees each message first, and reports whether it was the host's.
	take func(sw openflow.DatapathID, message openflow.Message) bool

	open atomic.Int64
	// complaints limits the lines about switches that are turned away.
	complaints quota.Quota

	mu      sync.Mutex
	current map[openflow.DatapathID]*connection
}

// wire is a connection in either version of OpenFlow.
type wire interface {
	Switch
	io.Closer
	Serve(handle func(openflow.Message, time.Time)) error
}

type connection struct {
	wire
	transport net.Conn
	version   uint8
	// tasks end with the connection.
	tasks sync.WaitGroup
	end   context.CancelFunc
	ended chan struct{}

	// calls keeps the app's calls apart, and guards sw, which is nil unless it is up.
	calls sync.Mutex
	sw    Switch
}

func (s *server) listen(ctx context.Context, listener net.Listener) error {
	s.current = map[openflow.DatapathID]*connection{}
	var tasks sync.WaitGroup
	defer tasks.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	tasks.Go(func() {
		<-ctx.Done()
		_ = listener.Close()
	})
	for {
		transport, err := listener.Accept()
		switch {
		case err == nil && s.open.Load() >= s.gate.limit():
			s.turnAway(transport, fmt.Errorf("there are %d connections already, which is the limit", s.gate.limit()))
		case err == nil:
			s.open.Add(1)
			tasks.Go(func() {
				defer s.open.Add(-1)
				s.serve(ctx, transport)
			})
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return fmt.Errorf("accept switches: %w", err)
		default:
			s.log.Warn("cannot accept a switch", "error", err)
			time.Sleep(acceptRetry)
		}
	}
}

func (s *server) serve(ctx context.Context, transport net.Conn) {
	c, err := s.greet(ctx, transport)
	if err != nil {
		// Mininet connects and hangs up, to see that a controller is there.
		if ctx.Err() != nil || errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) {
			err = nil
		}
		s.turnAway(transport, err)
		return
	}
	connCtx, end := context.WithCancel(ctx)
	c.end, c.ended = end, make(chan struct{})
	defer end()
	release, err := s.claim(ctx, c)
	if err != nil {
		s.turnAway(transport, err)
		return
	}
	defer release()
	s.log.Info("switch connected", "switch", c.ID(), "from", transport.RemoteAddr())

	c.tasks.Go(func() {
		defer end()
		err = c.Serve(func(message openflow.Message, at time.Time) { s.deliver(c, message, at) })
	})
	sw := s.prepare(connCtx, c)
	c.calls.Lock()
	c.sw = sw
	s.app.SwitchUp(sw)
	c.calls.Unlock()

	<-connCtx.Done()
	_ = c.Close()
	c.tasks.Wait()
	s.app.SwitchDown(sw)
	if ctx.Err() == nil {
		s.log.Warn("switch disconnected", "switch", c.ID(), "error", err)
	}
}

func (s *server) turnAway(transport net.Conn, why error) {
	const linesPerSecond = 10
	_ = transport.Close()
	s.mu.Lock()
	defer s.mu.Unlock()
	if why != nil && s.complaints.Allow(linesPerSecond, time.Now()) {
		s.log.Warn("a switch was turned away", "from", transport.RemoteAddr(), "error", why)
	}
}

// deliver drops what comes before the switch is up. The app asks for all of it then.
func (s *server) deliver(c *connection, message openflow.Message, at time.Time) {
	if s.take != nil && s.take(c.ID(), message) {
		return
	}
	c.calls.Lock()
	defer c.calls.Unlock()
	if c.sw != nil {
		s.app.Receive(c.sw, message, at)
	}
}

// greet reads the switch's hello first, to know which version to answer in.
func (s *server) greet(ctx context.Context, transport net.Conn) (_ *connection, err error) {
	ctx, cancel := context.WithTimeout(ctx, helloTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = transport.Close() })()
	raw, err := openflow.ReadRaw(transport)
	if err != nil {
		return nil, err
	}
	c := &connection{transport: replaying{transport, io.MultiReader(bytes.NewReader(raw), transport)}, version: openflow.Version}
	var first openflow.Envelope
	if first.UnmarshalBinary(raw) == nil {
		if hello, ok := first.Message.(*openflow.Hello); ok && !hello.Speaks(openflow.Version) && hello.Speaks(legacy.Version) {
			c.version = legacy.Version
		}
	}
	if s.tap != nil {
		c.transport = s.tap(c.transport, c.version)
	}
	if c.version == legacy.Version {
		c.wire, err = legacy.Accept(c.transport)
	} else {
		c.wire, err = openflow.Accept(ctx, c.transport)
	}
	return c, err
}

// replaying is a connection whose start has been read once already.
type replaying struct {
	net.Conn
	reader io.Reader
}

func (r replaying) Read(buffer []byte) (int, error) { return r.reader.Read(buffer) }

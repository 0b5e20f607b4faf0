package plugin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync"
	"syscall"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/forward"
)

// acceptRetry is the pause after a failure that may pass, such as running out
// of descriptors.
const acceptRetry = 100 * time.Millisecond

// Embedded is a [Host] for a network that has no other controller. It also
// forwards unicast, ARP and broadcast, without loops.
type Embedded struct {
	// Listener is where switches connect. Serve closes it.
	Listener net.Listener
	// Log may be nil.
	Log *slog.Logger
}

// Serve implements [Host].
func (e Embedded) Serve(ctx context.Context, app App) error {
	log := orDiscard(e.Log)
	s := &server{app: app, log: log, forwarder: forward.New(log), current: map[openflow.DatapathID]*connection{}}
	var tasks sync.WaitGroup
	defer tasks.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	tasks.Go(func() { s.forwarder.Run(ctx, app.Graph) })
	tasks.Go(func() {
		<-ctx.Done()
		_ = e.Listener.Close()
	})
	for {
		transport, err := e.Listener.Accept()
		switch {
		case err == nil:
			tasks.Go(func() { s.serve(ctx, transport) })
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return fmt.Errorf("accept switches: %w", err)
		default:
			log.Warn("cannot accept a switch", "error", err)
			time.Sleep(acceptRetry)
		}
	}
}

type server struct {
	app       App
	log       *slog.Logger
	forwarder *forward.Forwarder

	mu      sync.Mutex
	current map[openflow.DatapathID]*connection
}

type connection struct {
	end   context.CancelFunc
	ended chan struct{}
}

func (s *server) serve(ctx context.Context, transport net.Conn) {
	conn, err := openflow.Accept(ctx, transport)
	if err != nil {
		// Mininet connects and hangs up, to see that a controller is there.
		if ctx.Err() == nil && !errors.Is(err, io.EOF) && !errors.Is(err, syscall.ECONNRESET) {
			s.log.Warn("a switch failed to connect", "error", err)
		}
		return
	}
	connCtx, end := context.WithCancel(ctx)
	defer s.claim(conn.ID(), end)()

	var tasks sync.WaitGroup
	tasks.Go(func() { s.forwarder.Serve(connCtx, conn) })
	tasks.Go(func() {
		<-connCtx.Done()
		_ = conn.Close()
	})
	s.log.Info("switch connected", "switch", conn.ID(), "from", transport.RemoteAddr())
	s.app.SwitchUp(conn)
	err = conn.Serve(func(message openflow.Message, at time.Time) {
		if !s.forwarder.Receive(conn.ID(), message) {
			s.app.Receive(conn, message, at)
		}
	})
	s.app.SwitchDown(conn)
	if ctx.Err() == nil {
		s.log.Warn("switch disconnected", "switch", conn.ID(), "error", err)
	}
	end()
	tasks.Wait()
}

// claim makes a connection a switch's only one. A switch that restarts can
// connect again before its old connection is seen to be dead.
func (s *server) claim(id openflow.DatapathID, end context.CancelFunc) (release func()) {
	mine := &connection{end: end, ended: make(chan struct{})}
	s.mu.Lock()
	old := s.current[id]
	s.current[id] = mine
	s.mu.Unlock()
	if old != nil {
		s.log.Warn("a new connection replaces one with the same datapath id", "switch", id)
		old.end()
		<-old.ended
	}
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.current[id] == mine {
			delete(s.current, id)
		}
		close(mine.ended)
	}
}

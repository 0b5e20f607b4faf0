package proxy

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/nicira"
)

const (
	firstRetry, lastRetry = 100 * time.Millisecond, time.Second
	greetingTimeout       = 10 * time.Second
)

// Upstream says how to reach the other controller.
type Upstream struct {
	Dial func(context.Context) (net.Conn, error)
	// Switch is our side of the tapped connection.
	Switch nicira.Switch
	// Renumbered is told when the other controller gives the connection an id.
	Renumbered func(id uint16)
}

// Relay connects to the other controller as the switch would, again and again,
// until ctx ends.
func (t *Tap) Relay(ctx context.Context, to Upstream) {
	log := t.log.With("switch", to.Switch.ID())
	// Ids run on, so that no late answer is taken for a new controller's.
	var ids xids
	for wait, quiet := firstRetry, false; ; wait = min(2*wait, lastRetry) {
		conn, err := to.Dial(ctx)
		if err == nil {
			err = t.relay(ctx, conn, to, &ids, func() {
				wait, quiet = firstRetry, false
				log.Info("connected to the upstream controller")
			})
		}
		if !quiet && ctx.Err() == nil {
			log.Warn("no upstream controller; sessions go on, and it is tried again", "error", err)
		}
		quiet = true
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
	}
}

func (t *Tap) relay(ctx context.Context, conn net.Conn, to Upstream, ids *xids, greeted func()) error {
	var writer sync.WaitGroup
	defer writer.Wait()
	ctx, end := context.WithCancelCause(ctx)
	defer end(nil)
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	reader := bufio.NewReader(conn)
	if err := t.greet(conn, reader); err != nil {
		return err
	}
	greeted()

	up := newUpstream(to, t.version, ids, end)
	t.setUpstream(up)
	defer up.undoSettings()
	defer t.setUpstream(nil)
	writer.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case raw := <-up.outbox:
				if _, err := conn.Write(raw); err != nil {
					end(err)
				}
			}
		}
	})
	for {
		raw, err := openflow.ReadRaw(reader)
		if err != nil {
			end(err)
			return context.Cause(ctx)
		}
		t.mu.Lock()
		raw, then := up.request(raw)
		t.mu.Unlock()
		if len(raw) > 0 {
			if _, err := t.Write(raw); err != nil {
				return err
			}
		}
		if then != nil {
			then()
		}
	}
}

func (t *Tap) setUpstream(up *upstream) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.upstream = up
}

func (t *Tap) greet(conn net.Conn, reader *bufio.Reader) error {
	_ = conn.SetDeadline(time.Now().Add(greetingTimeout))
	if err := openflow.WriteEnvelope(conn, openflow.Envelope{Message: &openflow.Hello{Version: t.version, Bitmap: 1 << t.version}}); err != nil {
		return err
	}
	first, err := openflow.ReadEnvelope(reader)
	if err != nil {
		return err
	}
	if hello, ok := first.Message.(*openflow.Hello); !ok {
		return errors.New("its first message is not a hello")
	} else if !hello.Speaks(t.version) {
		return fmt.Errorf("it does not offer OpenFlow 1.%d, which the switch speaks", t.version-1)
	}
	return conn.SetDeadline(time.Time{})
}

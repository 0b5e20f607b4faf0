package plugin

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/nicira"
	"github.com/modacast/modacast/plugin/internal/proxy"
)

// Proxy is a [Host] that stands between the switches and another controller. That
// one sees the switches as before, but none of modacast's rules or packets.
// Sessions go on while it is away.
type Proxy struct {
	// Listener is where switches connect. Serve closes it.
	Listener net.Listener
	Gate     Gate
	// Dial connects to the other controller, once for each switch.
	Dial func(context.Context) (net.Conn, error)
	// Log may be nil.
	Log *slog.Logger
}

// Serve implements [Host].
func (p Proxy) Serve(ctx context.Context, app App) error {
	if p.Dial == nil {
		_ = p.Listener.Close()
		return errors.New("the proxy has no way to reach an upstream controller")
	}
	s := &server{app: app, gate: p.Gate, log: orDiscard(p.Log)}
	s.tap = func(transport net.Conn, version uint8) net.Conn {
		return proxy.NewTap(transport, version, app.Layout(), s.log)
	}
	s.prepare = func(ctx context.Context, c *connection) Switch {
		sw := &nicira.Addressed{Switch: c.wire}
		renumbered := func(id uint16) {
			sw.Controller.Store(uint32(id))
			// Our flows send to the old id, so they are as good as gone.
			s.deliver(c, &openflow.FlowRemoved{FlowStats: openflow.FlowStats{Flow: app.Layout().BaseRules().Flows[0]}}, time.Now())
		}
		c.tasks.Go(func() {
			c.transport.(*proxy.Tap).Relay(ctx, proxy.Upstream{Dial: p.Dial, Switch: c.wire, Renumbered: renumbered})
		})
		return sw
	}
	return s.listen(ctx, p.Listener)
}

package plugin

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"sync"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/forward"
	"github.com/modacast/modacast/plugin/internal/ofserver"
)

// Embedded is a [Host] for a network that has no other controller. It also
// forwards unicast, ARP and broadcast, without loops.
type Embedded struct {
	// Listener is where switches connect. Serve closes it.
	Listener net.Listener
	Gate     Gate
	// FloodMulticast floods multicast traffic that belongs to no session. The default is to send it
	// only to multicast routers.
	FloodMulticast bool
	// FloodGroups are flooded even so, while they have no session. Nil means the groups of PTP, which holding relies on.
	// An empty list means none. Link-local groups are always flooded.
	FloodGroups []netip.Prefix
	// Log may be nil.
	Log *slog.Logger
}

// Serve implements [Host].
func (e Embedded) Serve(ctx context.Context, app App) error {
	multicast := forward.Multicast{FloodAll: e.FloodMulticast, Groups: e.FloodGroups}
	if err := errors.Join(forward.Fits(app.Layout()), multicast.Validate()); err != nil {
		_ = e.Listener.Close()
		return err
	}
	server := e.Gate.server(app, e.Log)
	forwarder := forward.New(multicast, app.Graph, server.Log)
	server.Intercept = forwarder.Receive
	server.Prepare = func(ctx context.Context, c *ofserver.Conn) Switch {
		if c.Version == openflow.Version {
			c.Go(func() { forwarder.Serve(ctx, c.Switch) })
		}
		return c.Switch
	}

	report := func([]BlockedPort) {}
	if listener, listens := app.(BlockListener); listens {
		report = listener.PortsBlocked
	}
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	running.Go(func() { forwarder.Run(ctx, report) })
	return server.Serve(ctx, e.Listener)
}

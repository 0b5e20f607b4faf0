package plugin

import (
	"context"
	"log/slog"
	"net"
	"sync"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/forward"
)

// Embedded is a [Host] for a network that has no other controller. It also
// forwards unicast, ARP and broadcast, without loops.
type Embedded struct {
	// Listener is where switches connect. Serve closes it.
	Listener net.Listener
	Gate     Gate
	// FloodMulticast floods the multicast that has no session, instead of dropping it.
	FloodMulticast bool
	// Log may be nil.
	Log *slog.Logger
}

// Serve implements [Host].
func (e Embedded) Serve(ctx context.Context, app App) error {
	if err := forward.Fits(app.Layout()); err != nil {
		_ = e.Listener.Close()
		return err
	}
	log := orDiscard(e.Log)
	forwarder := forward.New(e.FloodMulticast, app.Graph, log)
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	running.Go(func() { forwarder.Run(ctx) })
	s := &server{app: app, gate: e.Gate, log: log, take: forwarder.Receive, prepare: func(ctx context.Context, c *connection) Switch {
		if c.version == openflow.Version {
			c.tasks.Go(func() { forwarder.Serve(ctx, c.wire) })
		}
		return c.wire
	}}
	return s.listen(ctx, e.Listener)
}

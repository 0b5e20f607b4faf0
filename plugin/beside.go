package plugin

import (
	"context"
	"log/slog"
	"net"

	"github.com/modacast/modacast/plugin/internal/nicira"
)

// besideID is the number by which Open vSwitch tells our connection from the other's.
const besideID = 0x6d64

// Beside is a [Host] that is a second controller of switches which already have
// one. It never asks for a role, and forwards nothing but sessions.
type Beside struct {
	// Listener is where switches connect. Serve closes it.
	Listener net.Listener
	Gate     Gate
	// Log may be nil.
	Log *slog.Logger
}

// Serve implements [Host].
func (b Beside) Serve(ctx context.Context, app App) error {
	s := &server{app: app, gate: b.Gate, log: orDiscard(b.Log), prepare: func(ctx context.Context, c *connection) Switch {
		ctx, cancel := context.WithTimeout(ctx, answerTimeout)
		defer cancel()
		// With an id, neither controller gets the other's packets. A switch that
		// has no such ids sends each packet to both.
		if _, err := c.Exchange(ctx, nicira.ControllerID(besideID)); ctx.Err() != nil {
			// It may yet take the id, and we would hear nothing.
			c.end()
		} else if err == nil {
			sw := &nicira.Addressed{Switch: c.wire}
			sw.Controller.Store(besideID)
			return sw
		}
		return c.wire
	}}
	return s.listen(ctx, b.Listener)
}

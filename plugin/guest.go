package plugin

import (
	"time"

	"github.com/modacast/modacast/openflow"
)

// Guest is the plugin's share of a connection that a controller owns. With one for
// each switch, a controller in the same process has all that a [Host] needs.
type Guest struct {
	app     App
	channel *openflow.Channel
}

// Attach tells app of a switch that has finished its handshake. send must queue
// a message for the switch without waiting for it, and be safe for concurrent
// use. The controller must keep out of the ids of [openflow.OurXID].
func Attach(app App, id openflow.DatapathID, send func(*openflow.Envelope) error) *Guest {
	g := &Guest{app: app, channel: openflow.NewChannel(id, func(envelopes []openflow.Envelope) error {
		for i := range envelopes {
			if err := send(&envelopes[i]); err != nil {
				return err
			}
		}
		return nil
	})}
	app.SwitchUp(g.channel)
	return g
}

// Deliver takes each message from the switch in its wire form, in order, with
// the time that it was read. It reports whether that was for modacast alone; if
// not, the controller should deal with it too.
func (g *Guest) Deliver(data []byte, at time.Time) (taken bool) {
	var envelope openflow.Envelope
	if envelope.UnmarshalBinary(data) != nil {
		return false
	}
	switch message := envelope.Message.(type) {
	case *openflow.EchoRequest:
	case *openflow.PortStatus:
		g.app.Receive(g.channel, message, at)
	default:
		if taken = openflow.OurXID(envelope.XID) || g.app.Layout().Owns(message); taken && !g.channel.Consume(envelope) {
			g.app.Receive(g.channel, message, at)
		}
	}
	return taken
}

// Detach tells the app that the connection has ended. It follows the last Deliver.
func (g *Guest) Detach() {
	_ = g.channel.Close()
	g.app.SwitchDown(g.channel)
}

package plugin

import (
	"context"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Host is the OpenFlow controller that the plugin runs in. [Embedded], [Beside]
// and [Proxy] are hosts. [Attach] helps to write one, and package hosttest to test it.
type Host interface {
	// Serve tells app of switches until ctx ends, and then returns nil. It owns
	// the connections: handshakes, echoes, transaction ids and closing. An error
	// ends the plugin. After Serve has returned, it calls app no more.
	Serve(ctx context.Context, app App) error
}

// App is the plugin as a host sees it. No method waits for a switch.
//
// For each connection a host calls SwitchUp, then Receive in the order of
// arrival, then SwitchDown, one call at a time. It finishes with one connection
// of a switch before it starts with the next. Calls for different switches may
// overlap.
type App interface {
	SwitchUp(sw Switch)
	// Receive takes port changes, answers to [Switch.Send], and the packet-ins and
	// flow removals that the layout owns. It ignores other packet-ins and removals.
	// Delays are measured with at, so it must be taken as the message is read.
	Receive(sw Switch, message openflow.Message, at time.Time)
	SwitchDown(sw Switch)
	// Graph is the network as now known, for a host that wants to use it. It is nil
	// while another controller is in charge, and the host must then change no switch.
	Graph() *topology.Graph
	// Layout says which rules and packets are the plugin's. It never changes.
	Layout() qos.Layout
}

// Switch is one connection to an OpenFlow 1.3 switch. It is safe for concurrent
// use, and is comparable. An [*openflow.Conn] is one, and so is an [*openflow.Channel].
type Switch interface {
	ID() openflow.DatapathID
	// Send queues messages in order and returns without waiting.
	Send(messages ...openflow.Message) error
	// Exchange behaves as [openflow.Channel.Exchange] does.
	Exchange(ctx context.Context, messages ...openflow.Message) ([]openflow.Message, error)
}

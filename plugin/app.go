package plugin

import (
	"sync"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/switchsync"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// app implements [App], by passing each message to the part that it is for. It never
// waits for the engine, since that would make the probes behind a message look late.
type app struct {
	plugin *Plugin
	// inboxes has the *switchsync.Inbox of each connection.
	inboxes sync.Map
}

func (a *app) SwitchUp(sw Switch) {
	a.plugin.discovery.Connect(sw)
	a.inboxes.Store(sw, a.plugin.switches.Connect(sw))
}

func (a *app) Receive(sw Switch, message openflow.Message, at time.Time) {
	found, _ := a.inboxes.Load(sw)
	inbox, up := found.(*switchsync.Inbox)
	if !up {
		return
	}
	p := a.plugin
	switch message := message.(type) {
	case *openflow.PacketIn:
		if a.Layout().Owns(message) {
			a.receivePacket(topology.PortID{Switch: sw.ID(), Number: message.Match.InPort}, message, at)
		}
	case *openflow.FlowRemoved:
		if a.Layout().Owns(message) {
			inbox.FlowRemoved(message.Flow)
		}
	case *openflow.PortStatus, *openflow.Page[openflow.Port]:
		inbox.PortsChanged(p.discovery.Receive(sw.ID(), message, at))
	case *openflow.Error:
		p.config.Log.Debug("a switch refused a probe", "switch", sw.ID(), "error", message)
	default:
		p.discovery.Receive(sw.ID(), message, at)
	}
}

func (a *app) receivePacket(from topology.PortID, in *openflow.PacketIn, at time.Time) {
	p := a.plugin
	if p.measurer.Receive(from, in, at) {
		return
	}
	if topology.IsProbe(in.Data) {
		if p.membership.AllowProbe(from, at) {
			p.discovery.Receive(from.Switch, in, at)
		} else {
			p.changed.Ring()
		}
		return
	}
	outcome := p.membership.Receive(from, in, at)
	if outcome.Sender != nil {
		p.discovery.Expect(*outcome.Sender)
	}
	p.discovery.Relay(outcome.Relay, in.Data)
	if outcome.Changed {
		p.changed.Ring()
	}
}

func (a *app) SwitchDown(sw Switch) {
	a.inboxes.Delete(sw)
	a.plugin.switches.Disconnect(sw.ID())
	a.plugin.discovery.Disconnect(sw.ID())
}

func (a *app) Graph() *topology.Graph {
	if a.plugin.switches.Passive() || a.plugin.InCharge() != nil {
		return nil
	}
	return a.plugin.discovery.Graph()
}

func (a *app) Layout() qos.Layout { return a.plugin.config.Layout }

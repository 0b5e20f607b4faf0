package plugin

import (
	"sync"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// app implements [App], and keeps its methods off the Plugin's own surface.
type app struct {
	*Plugin
	spawn func(*agent)
	// agentOf finds a connection's agent without the plugin's lock. Waiting for
	// that would make the probes behind a message look late.
	agentOf sync.Map
}

func (p *app) SwitchUp(sw Switch) {
	p.scout.connect(sw)
	p.mu.Lock()
	defer p.mu.Unlock()
	a := p.agents[sw.ID()]
	if a == nil {
		a = newAgent(p.Plugin, sw.ID())
		p.agents[sw.ID()] = a
		p.spawn(a)
	}
	a.sw = sw
	p.agentOf.Store(sw, a)
	p.switches[sw.ID()] = controller.SwitchState{Fault: qos.ErrSettling}
	a.kick.Ring()
}

func (p *app) Receive(sw Switch, message openflow.Message, at time.Time) {
	found, _ := p.agentOf.Load(sw)
	a, up := found.(*agent)
	if !up {
		return
	}
	switch message := message.(type) {
	case *openflow.PacketIn:
		switch from := (topology.PortID{Switch: sw.ID(), Number: message.Match.InPort}); {
		case !p.Layout().Owns(message):
		case !topology.IsProbe(message.Data):
			p.hear(from, message, at)
		case p.edge.AllowProbe(from, at):
			p.scout.receive(sw, message, at)
		default:
			p.alert.Ring()
		}
	case *openflow.FlowRemoved:
		if p.Layout().Owns(message) {
			a.lose(message.Flow)
		}
	case *openflow.PortStatus, *openflow.Page[openflow.Port]:
		a.portNews.Store(int64(p.scout.receive(sw, message, at)))
		a.kick.Ring()
	case *openflow.Error:
		p.log.Debug("a switch refused a probe", "switch", sw.ID(), "error", message)
	default:
		p.scout.receive(sw, message, at)
	}
}

func (p *app) hear(from topology.PortID, in *openflow.PacketIn, at time.Time) {
	sender, news := p.edge.Receive(from, in, at)
	if sender != nil {
		p.scout.expect(*sender)
	}
	if news {
		p.alert.Ring()
	}
}

func (p *app) SwitchDown(sw Switch) {
	p.agentOf.Delete(sw)
	p.mu.Lock()
	defer p.mu.Unlock()
	a := p.agents[sw.ID()]
	a.sw = nil
	delete(p.switches, sw.ID())
	delete(p.counts, sw.ID())
	p.scout.disconnect(sw)
	a.kick.Ring()
}

func (p *app) Graph() *topology.Graph {
	if p.passive.Load() || p.InCharge() != nil {
		return nil
	}
	return p.scout.graph()
}

func (p *app) Layout() qos.Layout { return p.config.Layout }

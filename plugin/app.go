package plugin

import (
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
	p.switches[sw.ID()] = controller.SwitchState{Fault: qos.ErrSettling}
	nudge(a.kick)
}

func (p *app) Receive(sw Switch, message openflow.Message, at time.Time) {
	p.scout.receive(sw, message, at)
	switch message := message.(type) {
	case *openflow.PortStatus, *openflow.Page[openflow.Port]:
		p.mu.Lock()
		defer p.mu.Unlock()
		nudge(p.agents[sw.ID()].kick)
	case *openflow.Error:
		p.log.Debug("a switch refused a probe", "switch", sw.ID(), "error", message)
	}
}

func (p *app) SwitchDown(sw Switch) {
	p.scout.disconnect(sw)
	p.mu.Lock()
	defer p.mu.Unlock()
	a := p.agents[sw.ID()]
	a.sw = nil
	delete(p.switches, sw.ID())
	nudge(a.kick)
}

func (p *app) Graph() *topology.Graph { return p.scout.graph() }

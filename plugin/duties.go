package plugin

import (
	"context"
	"errors"
	"reflect"

	"github.com/modacast/modacast/qos"
)

// keepDuties gives the switch's holding agent its duties, once its ports are known.
func (a *agent) keepDuties(audit bool) {
	p := a.plugin
	if p.config.Holders == nil {
		return
	}
	g, duties := p.scout.graph(), a.order.allDuties()
	ports := g.PortsOf(a.id)
	if a.served == nil && len(duties) == 0 {
		a.releaseHolder()
		return
	}
	if !a.examined || len(ports) == 0 {
		a.state.HoldFault = qos.ErrSettling
		return
	}
	if !audit && !a.holderLost.Swap(false) && !errors.Is(a.state.HoldFault, qos.ErrSettling) && a.holding && reflect.DeepEqual(duties, a.duties) {
		return
	}
	before := a.state.HoldFault
	a.state.Holder, a.state.HoldFault = p.config.Holders.Ensure(g.Switches[g.Index(a.id)], ports, duties)
	if a.duties, a.holding = duties, true; !errors.Is(a.state.HoldFault, qos.ErrNoAgent) && isNews(before, a.state.HoldFault) {
		p.log.Warn("a switch cannot hold packets", "switch", a.id, "error", a.state.HoldFault)
	}
}

func (a *agent) releaseHolder() {
	if a.holding {
		a.noteDamage(a.plugin.config.Holders.Release(a.id))
	}
	a.duties, a.holding = nil, false
}

// heedHolders has a switch looked at as soon as its holding agent is known to be dead.
func (p *Plugin) heedHolders(ctx context.Context) {
	for lost := p.config.Holders.Lost(); ; {
		select {
		case <-ctx.Done():
			return
		case id, open := <-lost:
			if !open {
				return
			}
			p.mu.Lock()
			if a := p.agents[id]; a != nil {
				a.holderLost.Store(true)
				a.kick.Ring()
			}
			p.mu.Unlock()
		}
	}
}

package forward

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// holdLimit outlasts the 8 s that Open vSwitch can wait before it connects again.
const holdLimit = 12 * time.Second

// legacy is what a switch's rules say, when they come from before we were in charge.
// They go on forwarding, and are left alone until we know enough to keep them working.
type legacy struct {
	stations map[openflow.MAC]openflow.PortNo
	// trunks faced other switches, and floods are on the flood tree or face hosts.
	trunks, floods []openflow.PortNo
	until          time.Time
}

var ourFlows = openflow.Query[openflow.FlowStats]{Cookie: cookie, CookieMask: math.MaxUint64}

// readLegacy returns nil if the switch has no rules of ours.
func readLegacy(ctx context.Context, sw Switch) (*legacy, error) {
	flows, err := openflow.Read(ctx, sw, ourFlows)
	if len(flows) == 0 {
		return nil, err
	}
	l := &legacy{stations: map[openflow.MAC]openflow.PortNo{}, until: time.Now().Add(holdLimit)}
	for _, stats := range flows {
		switch flow := stats.Flow; {
		case flow.Match.InPort == 0:
		case flow.Table == floodTable:
			l.floods = append(l.floods, flow.Match.InPort)
		case flow.Match.EthSrc.Mask != openflow.MAC{}:
			l.stations[flow.Match.EthSrc.Addr] = flow.Match.InPort
		case flow.Instructions.Goto != 0:
			l.trunks = append(l.trunks, flow.Match.InPort)
		}
	}
	return l, nil
}

// known reports whether the graph has all that the switch's old rules had.
func (l *legacy) known(id openflow.DatapathID, g *topology.Graph) bool {
	for _, number := range l.trunks {
		end := topology.PortID{Switch: id, Number: number}
		_, up := g.Port(end)
		if _, linked := g.Link(end); up && !linked {
			return false
		}
	}
	return g.Settled && g.Index(id) >= 0
}

// inherit takes up the switches' old stations and flood tree, all at once. Until it
// can, it reports false, and no switch that has old rules may be changed.
func (s *state) inherit(g *topology.Graph, workers map[openflow.DatapathID]*worker) bool {
	legacies := map[openflow.DatapathID]*legacy{}
	for id, w := range workers {
		if l := w.inherited(); l != nil {
			if legacies[id] = l; !l.known(id, g) && time.Now().Before(l.until) {
				return false
			}
		}
	}
	for id, l := range legacies {
		for mac, number := range l.stations {
			if port, _ := g.Port(topology.PortID{Switch: id, Number: number}); port.Edge && s.stations[mac].port != port.ID {
				s.place(mac, port.ID)
				s.stations[mac] = station{port: port.ID, admitted: true}
			}
		}
		for _, number := range l.floods {
			s.favoured[topology.PortID{Switch: id, Number: number}] = true
		}
		workers[id].takeOver()
	}
	return true
}

// Clear removes the forwarder's rules from a switch, if it has any.
func Clear(ctx context.Context, sw openflow.Exchanger) error {
	flows, err := openflow.Read(ctx, sw, ourFlows)
	if len(flows) > 0 {
		_, err = sw.Exchange(ctx,
			&openflow.FlowMod{Command: openflow.FlowDelete, CookieMask: ourFlows.CookieMask, Flow: openflow.Flow{Table: openflow.AllTables, Cookie: cookie}},
			&openflow.GroupMod{Command: openflow.Delete, Group: openflow.Group{ID: floodGroup}})
	}
	return err
}

var errPassive = errors.New("another controller is in charge")

// fenced lets nothing through while another controller is in charge.
type fenced struct {
	Switch
	active func() bool
}

func (f fenced) Exchange(ctx context.Context, messages ...openflow.Message) ([]openflow.Message, error) {
	if !f.active() {
		return nil, errPassive
	}
	return f.Switch.Exchange(ctx, messages...)
}

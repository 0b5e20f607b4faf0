package forward

import (
	"context"
	"math"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/reconcile"
	"github.com/modacast/modacast/topology"
)

// inheritTimeout is the longest that inherited rules are left alone while discovery catches up. It
// is longer than the 8 s that Open vSwitch can wait before it reconnects.
const inheritTimeout = 12 * time.Second

// inheritedRules summarises the rules that an earlier forwarder left on a switch, before a restart
// or a failover. Those rules keep forwarding traffic. They are not replaced until discovery has
// found enough of the network for the new rules to work too.
type inheritedRules struct {
	stations map[openflow.MAC]openflow.PortNo
	// trunks are the ports that faced other switches.
	trunks []openflow.PortNo
	// floods are the ports that were in the flood tree or faced hosts.
	floods []openflow.PortNo
	// deadline is when the rules are replaced even if discovery is incomplete.
	deadline time.Time
}

var ourFlows = openflow.Query[openflow.FlowStats]{Cookie: cookie, CookieMask: math.MaxUint64}

// readInheritedRules returns nil if the switch has no forwarding rules.
func readInheritedRules(ctx context.Context, sw Switch) (*inheritedRules, error) {
	flows, err := openflow.Read(ctx, sw, ourFlows)
	if len(flows) == 0 {
		return nil, err
	}
	old := &inheritedRules{stations: map[openflow.MAC]openflow.PortNo{}, deadline: time.Now().Add(inheritTimeout)}
	for _, stats := range flows {
		switch flow := stats.Flow; {
		case flow.Match.InPort == 0:
		case flow.Table == floodTable:
			old.floods = append(old.floods, flow.Match.InPort)
		case flow.Match.EthSrc.Mask != openflow.MAC{}:
			old.stations[flow.Match.EthSrc.Addr] = flow.Match.InPort
		case flow.Table == sourceTable && flow.Match == openflow.Match{InPort: flow.Match.InPort} && !flow.Instructions.Equal(punt):
			old.trunks = append(old.trunks, flow.Match.InPort)
		}
	}
	if len(old.floods) == 0 {
		// A switch with one table has no floodTable.
		old.floods, err = readFloodPorts(ctx, sw)
	}
	return old, err
}

// readFloodPorts lists the ports of a switch's flood group.
func readFloodPorts(ctx context.Context, sw Switch) (ports []openflow.PortNo, err error) {
	groups, err := openflow.Read(ctx, sw, openflow.Query[openflow.Group]{})
	for _, group := range groups {
		if group.ID != floodGroup {
			continue
		}
		for _, bucket := range group.Buckets {
			for _, action := range bucket.Actions {
				if output, ok := action.(openflow.Output); ok {
					ports = append(ports, output.Port)
				}
			}
		}
	}
	if reconcile.Refused(err) {
		// A switch that has no groups refuses to list them.
		return nil, nil
	}
	return ports, err
}

// discovered reports whether the graph is settled, has the switch, and has a link or a segment for
// each of the old trunks that is still up.
func (old *inheritedRules) discovered(id openflow.DatapathID, g *topology.Graph) bool {
	for _, number := range old.trunks {
		end := topology.PortID{Switch: id, Number: number}
		port, up := g.Port(end)
		if _, linked := g.Link(end); up && !linked && !onSegment(port) {
			return false
		}
	}
	return g.Settled && g.Index(id) >= 0
}

// inherit adopts the stations and the flood tree from the inherited rules of all switches at once.
// It returns false while any of those switches still waits for discovery. Until then, no switch
// with inherited rules may be changed.
func (s *state) inherit(g *topology.Graph, workers map[openflow.DatapathID]*worker) bool {
	bySwitch := map[openflow.DatapathID]*inheritedRules{}
	for id, w := range workers {
		old := w.inheritedRules()
		if old == nil {
			continue
		}
		if !old.discovered(id, g) && time.Now().Before(old.deadline) {
			return false
		}
		bySwitch[id] = old
	}
	for id, old := range bySwitch {
		for mac, number := range old.stations {
			at := topology.PortID{Switch: id, Number: number}
			key := s.keyAt(at, mac)
			if port, _ := g.Port(at); (port.Edge || number == openflow.PortLocal) && s.stations[key].port != at {
				s.addStation(mac, at)
				s.stations[key] = station{port: at, admitted: true}
			}
		}
		for _, number := range old.floods {
			s.preferred[topology.PortID{Switch: id, Number: number}] = true
		}
		workers[id].takeOver()
	}
	return true
}

// Clear deletes the forwarder's rules from a switch, if it has any.
func Clear(ctx context.Context, sw openflow.Exchanger) error {
	flows, err := openflow.Read(ctx, sw, ourFlows)
	if len(flows) > 0 {
		_, err = sw.Exchange(ctx,
			&openflow.FlowMod{Command: openflow.FlowDelete, CookieMask: ourFlows.CookieMask, Flow: openflow.Flow{Table: openflow.AllTables, Cookie: cookie}},
			&openflow.GroupMod{Command: openflow.Delete, Group: openflow.Group{ID: floodGroup}})
	}
	return err
}

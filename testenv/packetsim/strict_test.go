package packetsim_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/format/topofile"
	"github.com/modacast/modacast/internal/planning/offline"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv/packetsim"
	"github.com/modacast/modacast/testenv/packetsim/internal/engine"
	"github.com/modacast/modacast/topology"
)

// planInto returns a plan from node 0's host to node 1's, whose frames take one queue at every port.
func planInto(t *testing.T, queue qos.QueueID) qos.Plan {
	t.Helper()
	m := &topofile.Map{Nodes: make([]topofile.Node, 2), Cables: []topofile.Cable{{A: 0, B: 1, Rate: topology.Gbit}}}
	tree, err := controller.New(controller.Config{Allowance: ms}).Admit(t.Context(), offline.Network(m, 1), controller.Request{
		Name: "plain", Source: offline.Addr(0), Group: netip.MustParseAddr("239.1.1.1"), Receivers: []netip.Addr{offline.Addr(1)},
		Traffic: qos.Traffic{Rate: topology.Mbit, Burst: 10_000}, MaxDelay: time.Second,
	})
	if err != nil {
		t.Fatal(err)
	}
	for i := range tree.Plan.Branches {
		tree.Plan.Branches[i].Queue.ID = queue
	}
	return tree.Plan
}

// A long burst in the low class nearly takes its whole limit. It has room for one burst of the high class, but not for two.
func TestASuccessorWaitsUntilTheBacklogHasDrained(t *testing.T) {
	for _, skipsLead := range []bool{false, true} {
		m := &topofile.Map{Nodes: make([]topofile.Node, 2), Cables: []topofile.Cable{{A: 0, B: 1, Rate: 8 * topology.Mbit}}}
		fixed, err := offline.WithFixedQueues(offline.Network(m, 1), offline.FixedQueues{IDs: []qos.QueueID{2, 1}, Limits: []time.Duration{14 * ms, 100 * ms}})
		if err != nil {
			t.Fatal(err)
		}
		n := &network{Network: fixed, allowance: 10 * us, hasClasses: true, links: map[topology.PortID]engine.Link{}}
		port := topology.PortID{Switch: 1, Number: 2}
		for _, p := range n.Graph.Ports {
			egress, _ := n.Egress(p.ID)
			n.links[p.ID] = engine.Link{Egress: egress, Wire: egress.Rate}
		}
		link := n.links[port]
		link.To = topology.PortID{Switch: 2, Number: 2}
		n.links[port] = link
		s := &scenario{network: n, ctx: t.Context(), controller: controller.New(controller.Config{Allowance: n.allowance})}
		for i, terms := range []struct {
			burst topology.Size
			delay time.Duration
		}{{9000, 35 * ms}, {82_000, time.Second}} {
			tree, err := s.controller.Admit(t.Context(), n.Network, controller.Request{
				Name: fmt.Sprint("first-", i), Source: offline.Addr(0), Receivers: []netip.Addr{offline.Addr(1)}, Group: netip.AddrFrom4([4]byte{239, 1, 1, byte(i)}),
				Traffic: qos.Traffic{Rate: 20 * topology.Kbit, Burst: terms.burst}, MaxDelay: terms.delay,
			})
			if err != nil {
				t.Fatal(err)
			}
			s.controller.Advance(tree, controller.Active)
		}
		v, changes := s.newRun(setup{pressed: port, skipsLead: skipsLead}).pressAndReplace()
		if changes["successor"] == 0 || (v.breaches["limit"] > 0) != skipsLead || !skipsLead && len(v.breaches) > 0 {
			t.Errorf("skipping the lead is %v: %v broke after %v; first %s", skipsLead, v.breaches, changes, v.first)
		}
	}
}

// The port sends 1,000 B in a millisecond, and the flood starts a frame of that size every millisecond until a class has one.
func TestAStrictPortSendsWholeFramesByPriority(t *testing.T) {
	const high, low, unknown qos.QueueID = 5, 9, 2
	const lost = packetsim.Lost
	frames := func(at time.Duration, count int) []packetsim.Frame {
		return slices.Repeat([]packetsim.Frame{{At: at, Size: 1000}}, count)
	}
	for _, test := range []struct {
		name      string
		outOfTurn topology.Size
		want      [][]time.Duration
	}{
		// The low class waits for the flood's frame, and has no room for its fourth. The high class waits for the low frame on the wire.
		{"ideal", 0, [][]time.Duration{{12 * ms, 15 * ms, 16 * ms, lost}, {13 * ms, 14 * ms}, {lost}}},
		// Unbooked traffic goes first, and the high class arrives meanwhile.
		{"with unbooked traffic", 1000, [][]time.Duration{{15 * ms, 16 * ms, 17 * ms, lost}, {13 * ms, 14 * ms}, {lost}}},
	} {
		t.Run(test.name, func(t *testing.T) {
			classes := &qos.Classes{
				List:    []qos.Class{{Queue: high, Limit: 10 * ms, Buffer: 3000}, {Queue: low, Limit: 20 * ms, Buffer: 3000}},
				Service: 8 * topology.Mbit, Other: qos.Traffic{Burst: 1000 + test.outOfTurn},
			}
			n := packetsim.Network{Links: map[topology.PortID]packetsim.Link{}, Sources: []packetsim.Source{
				{Plan: planInto(t, low), Frames: frames(10*ms+300*us, 4)},
				{Plan: planInto(t, high), Frames: frames(11*ms+500*us, 2)},
				{Plan: planInto(t, unknown), Frames: frames(11*ms, 1)},
			}}
			var port topology.PortID
			for _, branch := range n.Sources[0].Plan.Branches {
				n.Links[branch.From] = packetsim.Link{Egress: qos.Egress{MaxFrame: 1000, Classes: classes}, To: branch.To}
				if branch.To.Switch != 0 {
					port = branch.From
				}
			}
			for i, trace := range n.Run() {
				if !slices.Equal(trace[port], test.want[i]) {
					t.Errorf("source %d's frames arrived at %v, want %v", i, trace[port], test.want[i])
				}
			}
		})
	}
}

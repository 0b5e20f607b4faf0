package outage

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/modacast/modacast/internal/protocol/event"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/journal"
	"github.com/modacast/modacast/topology"
)

var start = time.Unix(1e9, 0)

// cabled returns a graph of the switches with these ids, in which port 1 of the first two are joined.
func cabled(ids ...openflow.DatapathID) *topology.Graph {
	var g topology.Graph
	for _, id := range ids {
		g.Switches = append(g.Switches, topology.Switch{ID: id})
	}
	if len(ids) > 1 {
		a := topology.PortID{Switch: ids[0], Number: 1}
		b := topology.PortID{Switch: ids[1], Number: 1}
		g.Links = []topology.Link{{From: a, To: b}, {From: b, To: a}}
	}
	return topology.NewGraph(g)
}

func TestFailuresLastUntilTheyEnd(t *testing.T) {
	for _, c := range []struct {
		name            string
		next            *topology.Graph
		after           time.Duration
		switches, links int
	}{
		{"still down", cabled(1), retention, 1, 2},
		{"expired", cabled(1), retention + time.Second, 0, 0},
		{"back", cabled(1, 2), time.Second, 0, 0},
		{"cabled elsewhere", cabled(1, 3), time.Second, 1, 0},
	} {
		m := New()
		m.Compare(cabled(1, 2), cabled(1), start)
		m.Compare(cabled(1), c.next, start.Add(c.after))
		list := m.List(start.Add(c.after))
		moved := slices.ContainsFunc(list.Links, func(l Link) bool { return !l.Since.Equal(start) })
		if len(list.Switches) != c.switches || len(list.Links) != c.links || moved {
			t.Errorf("%s: got %+v", c.name, list)
		}
	}
}

func TestTheOldestAreForgottenFirst(t *testing.T) {
	m := New()
	for id := range openflow.DatapathID(capacity + 3) {
		m.Compare(cabled(id), cabled(), start.Add(time.Duration(id)))
	}
	if list := m.List(start).Switches; len(list) != capacity || list[0].ID != 3 {
		t.Errorf("got %d switches, from %v on", len(list), list[0].ID)
	}
}

func TestADegradedReceiverKeepsItsTimeAndPlace(t *testing.T) {
	addr := netip.MustParseAddr("10.0.0.2")
	port := topology.PortID{Switch: 1, Number: 7}
	withHost := cabled(1)
	withHost.Hosts = []topology.Host{{Addr: addr, Port: port}}
	for _, end := range []event.Kind{event.Restored, event.Left, event.Removed} {
		m := New()
		m.Compare(withHost, cabled(1), start)
		m.Note([]journal.Event{
			{Kind: event.Degraded, Session: "talk", Receivers: []netip.Addr{addr}, Time: start},
			{Kind: event.Degraded, Session: "talk", Receivers: []netip.Addr{addr}, Time: start.Add(time.Second)},
			{Kind: end, Session: "other", Receivers: []netip.Addr{addr}},
		})
		if list := m.List(start).Receivers; len(list) != 1 || !list[0].Since.Equal(start) || list[0].LastSeen.Port != port {
			t.Errorf("before %s: got %+v", end, list)
		}
		m.Note([]journal.Event{{Kind: end, Session: "talk", Receivers: []netip.Addr{addr}}})
		if list := m.List(start).Receivers; len(list) > 0 {
			t.Errorf("after %s: got %+v", end, list)
		}
	}
}

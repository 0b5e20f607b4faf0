package controller

import (
	"reflect"
	"sync"
	"time"
)

// linkTable has what a search needs to know of each link of one network, apart from the bookings.
// Looking that up takes longer than the rest of a small search, so decisions share one table.
type linkTable struct {
	network Network

	// once builds the rows on the goroutine of the first search that needs them.
	once sync.Once
	rows []linkInfo
}

// linkInfo describes one of the graph's links.
type linkInfo struct {
	// from and to are indexes into the graph's switches.
	from, to int32
	port     portInfo
	// nearAllowance and farAllowance are the [SwitchState.Allowance] of its two ends.
	nearAllowance, farAllowance time.Duration
}

// get returns a row for each of the graph's links, in the same order. Any goroutine may call it.
func (t *linkTable) get() []linkInfo {
	t.once.Do(t.build)
	return t.rows
}

func (t *linkTable) build() {
	g := t.network.Graph
	t.rows = zeroed(t.rows, len(g.Links))
	var state SwitchState
	var connected bool
	var from int32
	for i := range g.Links {
		link := &g.Links[i]
		// The links are sorted by the switch that they leave.
		if sw := link.From.Switch; i == 0 || sw != g.Links[i-1].From.Switch {
			state, connected = t.network.Switches[sw]
			from = int32(g.Index(sw))
		}
		t.rows[i] = linkInfo{from: from, to: int32(g.Index(link.To.Switch)), port: state.portInfo(connected, link.From.Number)}
		t.rows[i].nearAllowance = state.Allowance
		t.rows[i].farAllowance = t.network.Switches[link.To.Switch].Allowance
	}
}

// sharedLinkTable returns the previous decision's table if that had the same graph and the same map
// of switches. Comparing pointers is enough, since a [Decision] requires that neither is ever modified.
func (c *Controller) sharedLinkTable(network Network) *linkTable {
	if c.links == nil || !c.links.network.identical(network) {
		c.links = &linkTable{network: network}
	}
	return c.links
}

func (n Network) identical(other Network) bool {
	return n.Graph == other.Graph && reflect.ValueOf(n.Switches).Pointer() == reflect.ValueOf(other.Switches).Pointer()
}

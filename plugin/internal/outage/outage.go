// Package outage remembers what has failed and when, so that a map can go on showing it.
//
// A [Memory] owns that record. It learns of switches, links and hosts from discovery's graphs, and of receivers
// from the journal's events, on one goroutine for each. Nothing is stored, and no decision depends on it.
package outage

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/modacast/modacast/internal/protocol/event"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/journal"
	"github.com/modacast/modacast/topology"
)

const (
	// retention is how long a switch, link or host that does not come back is remembered.
	retention = 24 * time.Hour
	// capacity is the most entries of each kind. The oldest are forgotten first.
	capacity = 4096
)

// Switch is a switch that has disconnected.
type Switch struct {
	ID    openflow.DatapathID
	Name  string
	Since time.Time
}

// End is a switch's port, with the names that both had when they were last seen.
type End struct {
	Port              topology.PortID
	Switch, Interface string
}

// Link is one direction of a link that discovery no longer finds.
type Link struct {
	From, To End
	Since    time.Time
}

// Receiver is a degraded receiver of a session.
type Receiver struct {
	Session string
	Addr    netip.Addr
	// LastSeen is where its host was. It is zero if the host is still there, or was never found.
	LastSeen End
	Since    time.Time
}

// List has switches in order of id, links in order of their first port, and receivers by session and address.
type List struct {
	Switches  []Switch
	Links     []Link
	Receivers []Receiver
}

type receiverKey struct {
	session string
	addr    netip.Addr
}

// Memory is safe for concurrent use.
type Memory struct {
	mu        sync.Mutex
	switches  table[openflow.DatapathID, string]
	links     table[topology.PortID, Link]
	hosts     table[netip.Addr, End]
	receivers table[receiverKey, struct{}]
}

// New returns an empty memory.
func New() *Memory {
	return &Memory{
		switches: table[openflow.DatapathID, string]{}, links: table[topology.PortID, Link]{},
		hosts: table[netip.Addr, End]{}, receivers: table[receiverKey, struct{}]{},
	}
}

// Compare records what a graph has lost since the one before it, and forgets what has come back.
func (m *Memory) Compare(before, after *topology.Graph, now time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, sw := range before.Switches {
		if after.Index(sw.ID) < 0 {
			m.switches.add(sw.ID, before.Name(sw.ID), now)
		}
	}
	for _, link := range before.Links {
		if !hasLink(after, link.From) {
			m.links.add(link.From, Link{From: endAt(before, link.From), To: endAt(before, link.To)}, now)
		}
	}
	for _, host := range before.Hosts {
		if len(after.Locate(host.Addr, host.VLAN)) == 0 {
			m.hosts.add(host.Addr, endAt(before, host.Port), now)
		}
	}

	maps.DeleteFunc(m.switches, func(id openflow.DatapathID, _ entry[string]) bool { return after.Index(id) >= 0 })
	// A link is also forgotten when either of its ports has been cabled to somewhere else.
	maps.DeleteFunc(m.links, func(from topology.PortID, e entry[Link]) bool {
		return hasLink(after, from) || hasLink(after, e.value.To.Port)
	})
	for _, host := range after.Hosts {
		delete(m.hosts, host.Addr)
	}
	m.switches.trim()
	m.links.trim()
	m.hosts.trim()
}

func hasLink(g *topology.Graph, port topology.PortID) bool {
	_, found := g.Link(port)
	return found
}

func endAt(g *topology.Graph, id topology.PortID) End {
	port, _ := g.Port(id)
	return End{Port: id, Switch: g.Name(id.Switch), Interface: port.Name}
}

// Note records the receivers that events call degraded, and forgets those that are served again or have gone.
func (m *Memory) Note(events []journal.Event) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, e := range events {
		if e.Kind == event.Removed {
			maps.DeleteFunc(m.receivers, func(key receiverKey, _ entry[struct{}]) bool { return key.session == e.Session })
		}
		for _, addr := range e.Receivers {
			key := receiverKey{e.Session, addr}
			if e.Kind == event.Degraded {
				m.receivers.add(key, struct{}{}, e.Time)
			} else if slices.Contains(endsDegradation, e.Kind) {
				delete(m.receivers, key)
			}
		}
	}
	m.receivers.trim()
}

var endsDegradation = []event.Kind{event.Restored, event.Joined, event.JoinRefused, event.Left}

// List returns what has failed and has not come back.
func (m *Memory) List(now time.Time) (list List) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.switches.expire(now)
	m.links.expire(now)
	m.hosts.expire(now)
	for id, e := range m.switches {
		list.Switches = append(list.Switches, Switch{ID: id, Name: e.value, Since: e.since})
	}
	for _, e := range m.links {
		list.Links = append(list.Links, Link{From: e.value.From, To: e.value.To, Since: e.since})
	}
	for key, e := range m.receivers {
		list.Receivers = append(list.Receivers, Receiver{Session: key.session, Addr: key.addr, LastSeen: m.hosts[key.addr].value, Since: e.since})
	}
	slices.SortFunc(list.Switches, func(a, b Switch) int { return cmp.Compare(a.ID, b.ID) })
	slices.SortFunc(list.Links, func(a, b Link) int { return a.From.Port.Compare(b.From.Port) })
	slices.SortFunc(list.Receivers, func(a, b Receiver) int { return cmp.Or(cmp.Compare(a.Session, b.Session), a.Addr.Compare(b.Addr)) })
	return list
}

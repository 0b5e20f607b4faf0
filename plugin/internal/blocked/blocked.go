// Package blocked records the ports that a host blocks to stop loops, and raises an event for each change.
//
// A [List] owns that record. It runs on its callers' goroutines, and calls only the journal.
package blocked

import (
	"slices"
	"sync"

	"github.com/modacast/modacast/internal/protocol/event"
	"github.com/modacast/modacast/plugin/internal/journal"
	"github.com/modacast/modacast/topology"
)

// Port is a port that carries no best-effort traffic, because that traffic would go round a loop.
type Port struct {
	ID   topology.PortID
	Name string
	// Reason has whole sentences, with the cause and the fix.
	Reason string
}

// List is safe for concurrent use.
type List struct {
	journal *journal.Journal

	mu    sync.Mutex
	ports []Port
}

// NewList returns an empty list.
func NewList(events *journal.Journal) *List { return &List{journal: events} }

// Set replaces the list. A port that is new, or has a new reason, raises an event, and so does a port that has gone.
func (l *List) Set(ports []Port) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if slices.Equal(l.ports, ports) {
		return
	}
	for _, old := range l.ports {
		if !slices.ContainsFunc(ports, func(port Port) bool { return port.ID == old.ID }) {
			l.journal.Add(journal.Event{Kind: event.Unblocked, Link: old.Name, Text: "modacast no longer blocks the port"})
		}
	}
	for _, port := range ports {
		if !slices.Contains(l.ports, port) {
			l.journal.Add(journal.Event{Kind: event.Blocked, Link: port.Name, Text: port.Reason})
		}
	}
	l.ports = slices.Clone(ports)
}

// Ports returns a copy of the list.
func (l *List) Ports() []Port {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.ports)
}

package plugin

import (
	"context"
	"net/netip"
	"time"

	"github.com/modacast/modacast/internal/protocol/event"
)

// EventKind says what an [Event] is about. There may be more kinds in time.
type EventKind = event.Kind

// The kinds of event.
const (
	// These are about a session as a whole.
	EventAdmitted = event.Admitted
	EventRefused  = event.Refused
	EventChanged  = event.Changed
	EventRerouted = event.Rerouted
	EventRemoved  = event.Removed

	// These are about its receivers.
	EventJoined      = event.Joined
	EventJoinRefused = event.JoinRefused
	EventLeft        = event.Left
	EventDegraded    = event.Degraded
	EventRestored    = event.Restored

	// These are about what is measured.
	EventAtRisk  = event.AtRisk
	EventBroken  = event.Broken
	EventCleared = event.Cleared
	EventPoliced = event.Policed
	EventDropped = event.Dropped
	EventLate    = event.Late

	// EventWarning is a new entry in a session's [Status.Warnings].
	EventWarning = event.Warning
	// EventLimited is a port that is over a limit, or sends malformed reports.
	EventLimited = event.Limited
	// EventBlocked is a new entry in [Snapshot.Blocked], and EventUnblocked is an entry that has gone. Link names the port.
	EventBlocked   = event.Blocked
	EventUnblocked = event.Unblocked
	// EventStoreFailed is a store that has begun to refuse writes.
	EventStoreFailed = event.StoreFailed
)

// Event is something that an operator may want to know. Fields that do not apply are empty.
type Event struct {
	// Number counts from 1, without gaps.
	Number    uint64
	Time      time.Time
	Kind      EventKind
	Session   string
	Receivers []netip.Addr
	Link      string
	Text      string
}

// Events returns the kept events whose numbers are above after. If there are none,
// it waits for one, or for ctx or the plugin to end.
func (p *Plugin) Events(ctx context.Context, after uint64) (events []Event) {
	for _, e := range p.journal.After(ctx, after) {
		events = append(events, Event(e))
	}
	return events
}

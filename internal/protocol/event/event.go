// Package event names the kinds of event. The plugin raises events and the client reads
// them, and this package lets the client do that without linking the plugin. It holds only
// constants, so it has no state, calls nothing and runs no goroutine.
package event

// Kind says what an event is about. There may be more kinds in time.
type Kind string

// The kinds. Package plugin exports and describes each.
const (
	Admitted Kind = "admitted"
	Refused  Kind = "refused"
	Changed  Kind = "changed"
	Rerouted Kind = "rerouted"
	Removed  Kind = "removed"

	Joined      Kind = "joined"
	JoinRefused Kind = "join-refused"
	Left        Kind = "left"
	Degraded    Kind = "degraded"
	Restored    Kind = "restored"

	AtRisk  Kind = "at-risk"
	Broken  Kind = "broken"
	Cleared Kind = "cleared"
	Policed Kind = "policed"
	Dropped Kind = "dropped"
	Late    Kind = "late"
	Warning Kind = "warning"

	Limited     Kind = "limited"
	Blocked     Kind = "blocked"
	Unblocked   Kind = "unblocked"
	StoreFailed Kind = "store-failed"
)

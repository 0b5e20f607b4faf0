package plugin

import "github.com/modacast/modacast/plugin/internal/blocked"

// BlockedPort is a port that carries no best-effort traffic, because that traffic would go round a loop.
// It has the port's ID and Name, and a Reason of whole sentences with the cause and the fix.
type BlockedPort = blocked.Port

// BlockListener is an [App] that reports the ports which its host blocks, as events and in [Snapshot.Blocked].
// The plugin's App is one, and [Embedded] calls it. An App that wraps another should pass the call on.
type BlockListener interface {
	// PortsBlocked takes all the ports that are now blocked. A host may repeat the same list.
	PortsBlocked(ports []BlockedPort)
}

func (a *app) PortsBlocked(ports []BlockedPort) { a.plugin.blocked.Set(ports) }

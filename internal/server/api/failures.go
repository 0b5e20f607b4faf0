package api

import (
	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/plugin"
)

// withFailures adds what has failed to a topology.
func withFailures(t Topology, failures plugin.Failures) Topology {
	for _, sw := range failures.Switches {
		t.FailedSwitches = append(t.FailedSwitches, client.FailedSwitch{Name: sw.Name, DatapathID: sw.ID.String(), Since: sw.Since})
	}
	for _, l := range failures.Links {
		t.FailedLinks = append(t.FailedLinks, client.FailedLink{
			From: l.From.Switch, FromPort: uint32(l.From.Port.Number), FromID: l.From.Port.Switch.String(), Interface: l.From.Interface,
			To: l.To.Switch, ToPort: uint32(l.To.Port.Number), ToID: l.To.Port.Switch.String(), Since: l.Since,
		})
	}
	for _, r := range failures.Receivers {
		t.FailedReceivers = append(t.FailedReceivers, client.FailedReceiver{
			Session: r.Session, Receiver: r.Addr.String(), Switch: r.LastSeen.Switch, Port: uint32(r.LastSeen.Port.Number), Since: r.Since,
		})
	}
	return t
}

// Package risk says what may harm a session whose bounds modacast can otherwise enforce.
//
// An [Assessor] owns only its settings. It reads a session and a network, does no I/O, and runs on its caller's goroutine.
package risk

import (
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/protocol/declaration"
	"github.com/modacast/modacast/plugin/internal/discovery"
)

// Assessor is safe for concurrent use.
type Assessor struct {
	Routes []discovery.Route
	// ServerLimitsJoins says that a limit on who may join applies to every session.
	ServerLimitsJoins bool
	// OtherController says that another controller forwards the rest of the traffic.
	OtherController atomic.Bool
}

// Warnings returns a session's risks as whole sentences, each with its cause and its fix.
func (a *Assessor) Warnings(session *controller.Session, network controller.Network) (warnings []string) {
	add := func(sentences ...string) {
		for _, sentence := range sentences {
			if sentence != "" && !slices.Contains(warnings, sentence) {
				warnings = append(warnings, sentence)
			}
		}
	}
	add(declaration.Warnings(session.Traffic.Burst, session.Links[0].Hop.Egress.MaxFrame, session.VLAN)...)
	for i := range session.Links {
		link := &session.Links[i]
		port := link.Out
		if i == 0 {
			port = link.In
		}
		state := network.Switches[port.Switch]
		facts := state.Facts[port.Number]
		add(state.Warnings...)
		add(facts.Warnings...)
		if i == 0 {
			add(sourceQueue(session, facts))
		}
		for _, host := range link.Hosts {
			add(a.routed(host, link.Interface))
		}
	}
	if session.Open && session.Join.IsZero() && !a.ServerLimitsJoins && a.OtherController.Load() {
		add("Any host may join, whatever VLANs and ACLs the other controller keeps. Limit who may with --join-from or --join-port.")
	}
	return warnings
}

func (a *Assessor) routed(host netip.Addr, port string) string {
	router, routed := discovery.RouterOf(a.Routes, host)
	if !routed {
		return ""
	}
	return fmt.Sprintf("%v is behind the router %v on %s. The bounds cover the path only as far as that router.", host, router, port)
}

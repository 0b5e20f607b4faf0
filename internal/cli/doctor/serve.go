package doctor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos/auto"
)

const (
	// serveTimeout limits all questions to serve together. It leaves time for a standby to take over.
	serveTimeout = 10 * time.Second
	// namedSessions is how many sessions a warning's subject names.
	namedSessions = 3
)

// askServe adds the warnings that only a running serve knows.
func (e *examiner) askServe(ctx context.Context) {
	if e.API == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, serveTimeout)
	defer cancel()
	network, err := e.API.Topology(ctx)
	if err != nil {
		operation, failed := errors.AsType[*net.OpError](err)
		if absent := failed && operation.Op == "dial"; e.ExpectServe || !absent {
			e.Notes = append(e.Notes, NotAsked(err))
		}
		return
	}
	for _, sw := range network.Switches {
		e.checkLiveSwitch(sw)
	}
	list, err := e.API.Sessions(ctx)
	if err != nil {
		e.Notes = append(e.Notes, NotAsked(err))
		return
	}
	e.checkSessions(list.Sessions)
}

// NotAsked returns the note for a serve that could not be asked for its warnings.
func NotAsked(cause error) Finding {
	note := Finding{Check: Serve, Subject: "serve", Problem: "its warnings could not be read: " + cause.Error()}
	if problem, ok := errors.AsType[*client.Error](cause); ok && problem.Status == http.StatusUnauthorized {
		note.Problem += "; use --token-file or MODACAST_TOKEN"
	}
	return note
}

func (e *examiner) checkLiveSwitch(sw client.Switch) {
	id, _ := strconv.ParseUint(sw.DatapathID, 16, 64)
	if e.Choice.For(openflow.DatapathID(id), false) == auto.Fixed {
		e.checkRefusals(sw)
	}
	for _, port := range sw.Ports {
		if port.Blocked {
			e.warn(Loop, port.Name, port.BlockedReason)
		}
		// A bridged port that sessions may use has a warning among its switch's.
		if port.Bridged && port.Fault != "" {
			e.warn(Bridged, port.Name, fmt.Sprintf("The link on %s has another bridge in it, whose queueing no bound covers. "+
				"To let sessions cross, remove the bridge, or accept the risk with serve's --allow-bridged %[1]s.", port.Name))
		}
	}
	for _, warning := range sw.Warnings {
		e.warn(SwitchRisk, sw.Name, warning)
	}
}

// checkRefusals passes on why serve will not use a switch with fixed queues, or its ports. Only serve has read the switch's features.
func (e *examiner) checkRefusals(sw client.Switch) {
	warn := func(subject, effect, cause string) {
		if cause != "" && !slices.ContainsFunc(e.Faults, func(f Finding) bool { return f.Subject == subject || f.Subject == sw.Name }) {
			e.warn(FixedQueues, subject, fmt.Sprintf("No session can %s %s: %s.", effect, subject, cause))
		}
	}
	if sw.Fault != "" {
		warn(sw.Name, "cross", sw.Fault)
		return
	}
	warn(sw.Name, "start at", sw.MeterFault)
	for _, port := range sw.Ports {
		if !port.Bridged {
			warn(port.Name, "use", port.Fault)
		}
	}
}

// checkSessions gives each warning once, however many sessions have it.
func (e *examiner) checkSessions(sessions []client.Session) {
	var warnings []string
	names := map[string][]string{}
	for _, session := range sessions {
		for _, warning := range session.Warnings {
			if names[warning] == nil {
				warnings = append(warnings, warning)
			}
			names[warning] = append(names[warning], session.Name)
		}
	}
	for _, warning := range warnings {
		e.warn(SessionRisk, listSessions(names[warning]), warning)
	}
}

func listSessions(names []string) string {
	if len(names) <= namedSessions {
		return strings.Join(names, ", ")
	}
	return fmt.Sprintf("%s and %d more", strings.Join(names[:namedSessions], ", "), len(names)-namedSessions)
}

package doctor

import "fmt"

// usualQueue is the length in frames that Linux gives a netem or a pfifo by default.
const usualQueue = 1000

// warn adds a warning, unless a finding already covers it. Its sentences have the cause and the fix.
func (e *examiner) warn(check Check, subject, sentences string) {
	if !e.reported[sentences] {
		e.reported[sentences] = true
		e.Warnings = append(e.Warnings, Finding{Check: check, Subject: subject, Problem: sentences})
	}
}

// checkPortFacts gives the warnings that the tc back end would give the sessions on each port.
func (e *examiner) checkPortFacts() {
	for _, port := range e.usablePorts {
		facts := e.machine.Facts(port)
		for _, warning := range facts.Warnings {
			e.warn(PortRisk, port.Name, warning)
		}
		// Whether a queue is too short depends on a session's burst. With no session to go by, any shortened queue is named.
		if facts.PeerQueue > 0 && facts.PeerQueue < usualQueue {
			e.warn(HostQueue, port.Name, fmt.Sprintf("The host's own queue, on its link to %s, holds only %d frames, counting any that its netem delays. "+
				"A source there drops the rest of a longer burst. Raise that queue's limit, which in Mininet is max_queue_size.", port.Name, facts.PeerQueue))
		}
	}
}

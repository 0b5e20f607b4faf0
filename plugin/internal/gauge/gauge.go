// Package gauge holds a session's promise against what is measured: the switches'
// counters, and probes through its own queues. It does no I/O.
package gauge

import (
	"fmt"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

const (
	// riskShare is how much of its budget a link may take, in percent, without a warning.
	riskShare = 90
	// strikes is how many bad probes or counts in a row it takes, since any one may
	// be the control channel's fault.
	strikes = 2
	// quietTime is how long a meter or queue must drop nothing before its drops are news again.
	quietTime = 10 * time.Second
)

// Alarm is what the measurements say of a link.
type Alarm string

// The alarms. The zero value is none.
const (
	AtRisk Alarm = "at-risk"
	Broken Alarm = "broken"
)

// Counts are a switch's counters at one moment.
type Counts struct {
	Flows  map[openflow.Match]uint64
	Meters map[openflow.MeterID]openflow.MeterStats
	Queues map[openflow.PortNo]map[qos.QueueID]qos.QueueCount
}

// Link is what has been measured on a link of a session's tree.
type Link struct {
	// Probes counts those that got through. Delay is the last one's, and Worst the slowest's.
	Probes       int
	Delay, Worst time.Duration
	// Sent and Dropped are its queue's counts, probes included.
	Sent, Dropped uint64
	Alarm         Alarm
	Reason        string

	late, near, lost, stalls int
	entered, left            uint64
	droppedAt                time.Time
}

// Finding is news for the operator. Link is empty for the meter.
type Finding struct {
	Kind       string
	Link, Text string
}

// The kinds of finding besides the alarms.
const (
	Cleared = "cleared"
	Policed = "policed"
	Dropped = "dropped"
)

// Session is what has been measured of one session.
type Session struct {
	// Packets have reached its meter, which dropped Policed of them.
	Packets, Policed uint64
	// Links go by the ports that they leave.
	Links map[topology.PortID]*Link

	policedAt time.Time
	// probed is the tree that the last probes went through, at depth.
	probed *controller.Session
	depth  int
	// repeats counts how often that depth has been probed again, to be sure.
	repeats int
	// ProbeAt is when the next probes are due.
	ProbeAt time.Time
}

// Fault says which bound is measured to be broken, or is nil.
func (s *Session) Fault(tree *controller.Session) error {
	for _, link := range tree.Links[1:] {
		if l := s.Links[link.Out]; l != nil && l.Alarm == Broken {
			return fmt.Errorf("link %s: %s", link.Name(), l.Reason)
		}
	}
	return nil
}

// follow keeps the records of the links that are still on the tree.
func (s *Session) follow(tree *controller.Session) {
	old := s.Links
	s.Links = make(map[topology.PortID]*Link, len(tree.Links))
	for _, link := range tree.Links[1:] {
		if s.Links[link.Out] = old[link.Out]; old[link.Out] == nil {
			s.Links[link.Out] = &Link{}
		}
	}
}

// judge raises or clears a link's alarm.
func (l *Link) judge(link controller.Link) []Finding {
	before := l.Alarm
	switch l.Alarm, l.Reason = AtRisk, ""; {
	case l.stalls > strikes:
		l.Alarm, l.Reason = Broken, "packets enter it, and none are counted at its far end"
	case l.late >= strikes:
		l.Alarm, l.Reason = Broken, fmt.Sprintf("probes take %v, over its budget of %v", l.Delay.Round(time.Microsecond), link.Budget)
	case l.near >= strikes:
		l.Reason = fmt.Sprintf("probes take %v, of its budget of %v", l.Delay.Round(time.Microsecond), link.Budget)
	case l.lost >= strikes:
		l.Reason = "probes through its queue are lost"
	default:
		l.Alarm = ""
	}
	switch l.Alarm {
	case before:
		return nil
	case "":
		return []Finding{{Cleared, link.Name(), "it measures within its budget again"}}
	}
	return []Finding{{string(l.Alarm), link.Name(), l.Reason}}
}

func inARow(count int, again bool) int {
	if again {
		return count + 1
	}
	return 0
}

package monitor

import (
	"fmt"
	"slices"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/protocol/event"
	"github.com/modacast/modacast/plugin/internal/switchsync"
	"github.com/modacast/modacast/topology"
)

const (
	// riskShare is how much of its slack a link may take, in percent, without a warning. The slack is its budget less its own delay.
	riskShare = 90
	// strikes is how many bad probes or counts in a row raise an alarm, since any one may
	// be the control channel's fault.
	strikes = 2
	// quietTime is for how many seconds a queue or agent must drop nothing before its drops raise another event.
	quietTime = 10

	stalled = "packets enter it, and none are counted at its far end"
)

// A link's alarm is kept as one of these.
const (
	sound uint8 = iota
	atRisk
	broken
)

// Link is what has been measured on a link of a session's tree. It is small, since
// there can be a million.
type Link struct {
	// Delay is the last probe's, and Worst the slowest's.
	Delay, Worst time.Duration
	// Sent and Dropped are its queue's counts, probes included. In a class they are those of all its sessions,
	// and Dropped starts when this session does.
	Sent, Dropped uint64
	// Probes counts those that got through.
	Probes uint32

	// The counts of packets at its two ends need only show whether they move.
	entered, left uint32
	// droppedAt is in seconds of Unix time.
	droppedAt uint32
	// class is the id of the fixed queue whose count of dropped frames was classDropped, or zero.
	classDropped uint32
	class        uint16
	alarm        uint8
	// awaited says that a probe was sent, and has not been judged yet.
	awaited bool
	// These count the probes in a row that were over the budget, near it or lost, and the counts in a row in which no packet got through.
	late, near, lost, stalls uint8
	// wiped says that another controller keeps deleting our rules at one of its ends.
	wiped bool
	path  pathTimes
	queue queueWatch
	// On a link to receivers, arrival is their measured delay from the source, and worstArrival the highest that it has been.
	arrival, worstArrival micros
}

// finding is an event about a session. Link is empty if it is about the meter or an agent.
type finding struct {
	Kind       event.Kind
	Link, Text string
}

// measurements are what has been measured of one session.
type measurements struct {
	// Packets have reached its meter, which dropped Policed of them.
	Packets, Policed uint64
	// Bytes is the size of all those packets.
	Bytes uint64
	meter meterWatch
	// Late have reached an agent after their time.
	Late uint64

	// links are in the order of those of tree.
	links []Link
	tree  *controller.Session
	// generation is that of the first switch's counters, when they were last taken.
	generation int
	lateAt     uint32
	// probed is the tree that the last probes went through, at depth.
	probed *controller.Session
	depth  int
	// repeats counts how often that depth has been probed again, to be sure.
	repeats uint8
	// cut has the egress ports of the links that a fault has cut off.
	cut map[topology.PortID]bool
	// ProbeAt is when the next probes are due.
	ProbeAt time.Time
}

// Links returns what is known of each link of a tree, but the source's own.
func (s *measurements) Links(tree *controller.Session) []Link {
	if tree != s.tree {
		links := make([]Link, len(tree.Links)-1)
		for i := range s.links {
			if at := slices.IndexFunc(tree.Links[1:], func(l controller.Link) bool { return l.Out == s.tree.Links[i+1].Out }); at >= 0 {
				links[at] = s.links[i]
				// The new tree's deadlines may rest on other rates.
				links[at].path = pathTimes{}
			}
		}
		s.links = links
		s.tree = tree
	}
	return s.links
}

// Fault says which bound is measured to be broken, or is nil.
func (s *measurements) Fault(tree *controller.Session) error {
	for i, l := range s.Links(tree) {
		if l.alarm == broken {
			return fmt.Errorf("link %s: %s", tree.Links[i+1].Name(), l.reason(&tree.Links[i+1]))
		}
	}
	return nil
}

// Alarm returns what the measurements say of the link: that it is at risk, that it is broken, or nothing.
func (l *Link) Alarm() event.Kind { return [...]event.Kind{"", event.AtRisk, event.Broken}[l.alarm] }

func (l *Link) reason(link *controller.Link) string {
	switch {
	case l.stalls > strikes && l.wiped:
		return stalled + ": " + switchsync.DeletionCause
	case l.stalls > strikes:
		return stalled
	case l.bypassed() && link.Hop.Class > 0:
		return fmt.Sprintf("queue %d counts fewer packets than this one session sends it, so they bypass the queue; "+
			"the switch may ignore set_queue in a group", l.class)
	case l.bypassed():
		return "its queue does not count the packets that its switch sends it, so they bypass the queue; " +
			"the port may use AF_XDP, DPDK or offload, or have another program's tc filter"
	case l.late >= strikes:
		return fmt.Sprintf("probes take %v, over its budget of %v", l.Delay.Round(time.Microsecond), link.Budget)
	case l.path.overdue >= strikes:
		return fmt.Sprintf("probes on the way to its end take %v together, over its deadline of %v", time.Duration(l.path.reached)*time.Microsecond, link.Deadline)
	case l.near >= strikes:
		return fmt.Sprintf("probes take %v, of its budget of %v", l.Delay.Round(time.Microsecond), link.Budget)
	}
	return "probes through its queue are lost"
}

// judge raises or clears a link's alarm.
func (l *Link) judge(link *controller.Link) []finding {
	before := l.alarm
	overdue := l.path.overdue >= strikes
	switch {
	case l.stalls > strikes || l.bypassed() || l.late >= strikes || overdue && len(link.Hosts) == 0:
		l.alarm = broken
	case l.near >= strikes || l.lost >= strikes || overdue:
		l.alarm = atRisk
	default:
		l.alarm = sound
	}
	switch l.alarm {
	case before:
		return nil
	case sound:
		return []finding{{event.Cleared, link.Name(), "it measures within its budget again"}}
	}
	return []finding{{l.Alarm(), link.Name(), l.reason(link)}}
}

func inARow(count uint8, again bool) uint8 {
	if again {
		return min(count, 2*strikes) + 1
	}
	return 0
}

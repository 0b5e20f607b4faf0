package topology

import (
	"time"

	"github.com/modacast/modacast/openflow"
)

// A timing probe is a loop probe that looks for stalls. It is sent at chosen moments, and often just behind another
// probe, so it is kept out of the control channel's estimate.
const (
	// timingQueue is the number that marks a timing probe. No port has this queue.
	timingQueue = ProbeQueue - 1
	// timingInterval is the time between the probes of a timing, and timingTimeout how long each is awaited.
	timingInterval = 2 * time.Millisecond
	timingTimeout  = 2 * time.Second
	// escortInterval is the least time between two probes that escort queue probes through a switch.
	escortInterval = 50 * time.Millisecond
	// stallSeconds is for how long a switch's stalls are remembered.
	stallSeconds = 10
)

// Timing is what a close series of loop probes showed of a switch.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
type Timing struct {
	// Probes came back, and Lost did not.
	Probes, Lost int
	// Worst is the longest round trip.
	Worst time.Duration
	// Silence is the longest time from sending one probe until the next came back. The switch handled both within
	// that time, so none of its stalls was longer.
	Silence time.Duration
}

// timingRun is a timing that is under way. It has at most one probe outstanding, so it cannot overload a slow switch.
type timingRun struct {
	Timing
	// sent is when the latest probe was sent, and answered when the latest that came back was sent.
	sent, answered time.Duration
	awaited        bool
}

// stallLog keeps how late a switch's loop probes were, with one entry for each of the last seconds.
type stallLog struct {
	seconds [stallSeconds]stallEntry
	// escortedAt is when the latest escort was due.
	escortedAt time.Duration
}

type stallEntry struct {
	second  int64
	probes  int
	longest time.Duration
}

func (l *stallLog) note(lateness, now time.Duration) {
	second := int64(max(0, now) / time.Second)
	entry := &l.seconds[second%stallSeconds]
	if entry.second != second {
		*entry = stallEntry{second: second}
	}
	entry.probes++
	entry.longest = max(entry.longest, lateness)
}

// Stall returns by how much a switch's slowest loop probe of the last 10 s was later than usual, and how many came
// back in that time. A probe that is long overdue counts with its wait so far.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (d *Discovery) Stall(id openflow.DatapathID, now time.Time) (longest time.Duration, probes int) {
	sw := d.switches[id]
	if sw == nil {
		return 0, 0
	}
	elapsed := now.Sub(d.epoch)
	for _, entry := range sw.stalls.seconds {
		if int64(elapsed/time.Second)-entry.second < stallSeconds {
			longest = max(longest, entry.longest)
			probes += entry.probes
		}
	}
	if sw.loop.stalled(elapsed) {
		longest = max(longest, elapsed-sw.loop.awaitedSince)
	}
	return longest, probes
}

// escort times both ends of a link at the moments when a queue probe passes them. If a stall delays that probe, the
// stall is then on record. A large network has no processor time to spare for this.
func (d *Discovery) escort(from *portState, now time.Duration) {
	if d.large() || from.link == nil {
		return
	}
	d.escortAt(from.owner, now)
	d.escortAt(from.link.to.owner, now+from.link.delay.Measured)
}

func (d *Discovery) escortAt(sw *switchState, at time.Duration) {
	if (at - sw.stalls.escortedAt).Abs() < escortInterval {
		return
	}
	sw.stalls.escortedAt = at
	d.tasks.Push(at, func(now time.Duration) ([]Outgoing, time.Duration) {
		return []Outgoing{d.timingProbe(sw, now)}, 0
	})
}

func (d *Discovery) timingProbe(sw *switchState, now time.Duration) Outgoing {
	from := PortID{sw.ID, openflow.PortController}
	return d.packetOut(from, ProbeQueue, shortProbe(stamp{from, now}, timingQueue, d.signer))
}

// StartTiming probes a switch every 2 ms until [Discovery.EndTiming]. It returns false if the switch is unknown,
// or cannot return probes.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (d *Discovery) StartTiming(id openflow.DatapathID, now time.Time) bool {
	sw := d.switches[id]
	if sw == nil || sw.Mute {
		return false
	}
	start := now.Sub(d.epoch)
	run := &timingRun{answered: start}
	sw.timing = run
	d.tasks.Push(start, func(now time.Duration) ([]Outgoing, time.Duration) {
		if d.switches[id] != sw || sw.timing != run {
			return nil, 0
		}
		if run.awaited && now-run.sent < timingTimeout {
			return nil, timingInterval
		}
		if run.awaited {
			run.Lost++
		}
		run.sent = now
		run.awaited = true
		return []Outgoing{d.timingProbe(sw, now)}, timingInterval
	})
	return true
}

// EndTiming ends a switch's timing. It returns false if the switch has disconnected since the start.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (d *Discovery) EndTiming(id openflow.DatapathID, now time.Time) (Timing, bool) {
	sw := d.switches[id]
	if sw == nil || sw.timing == nil {
		return Timing{}, false
	}
	timing := sw.timing.Timing
	// The switch may be in a stall right now.
	timing.Silence = max(timing.Silence, now.Sub(d.epoch)-sw.timing.answered)
	sw.timing = nil
	return timing, true
}

func (d *Discovery) timingProbeArrived(s stamp, arrival PortID, now time.Duration) {
	if s.from != arrival || arrival.Number != openflow.PortController {
		return
	}
	sw := d.switches[arrival.Switch]
	sw.stalls.note(now-s.sent-sw.loop.typical, now)
	run := sw.timing
	if run == nil || !run.awaited || run.sent != s.sent {
		return
	}
	run.Probes++
	run.Worst = max(run.Worst, now-s.sent)
	run.Silence = max(run.Silence, now-run.answered)
	run.answered = s.sent
	run.awaited = false
}

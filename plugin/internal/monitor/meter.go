package monitor

import (
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

const (
	// rateWindow is the time over which an offered rate is averaged. It holds two key frames of a video that has one every 10 s.
	rateWindow = 20 * time.Second
	// diagnosisWait is the time from a meter's first drop to its first diagnosis. Any sooner, one key frame would look like a high rate.
	diagnosisWait = 5 * time.Second
	// policingEnds is how long a meter must drop nothing before its session no longer counts as policed.
	policingEnds = 15 * time.Second
	// youngMeter is the age up to which all that a meter has counted is news. An older meter was left by an earlier leader.
	youngMeter = 2 * time.Minute
	// reportEvery limits the events about a diagnosis that keeps changing.
	reportEvery = 15 * time.Second
)

// meterReading is a meter's counters at one time. They count whole Ethernet frames, and offered includes dropped.
type meterReading struct {
	// at is counted from the start of the watch.
	at               time.Duration
	offered, dropped topology.Size
}

// rateSince returns the rate that was offered between two readings.
func (r meterReading) rateSince(earlier meterReading) topology.Rate {
	if r.at <= earlier.at {
		return 0
	}
	return (r.offered - earlier.offered).Per(r.at - earlier.at)
}

// usage is what a session's counters have added in a span of time.
type usage struct {
	span    time.Duration
	offered topology.Size
	// policed and dropped are packets that the meter and the queues dropped.
	policed, dropped uint64
}

// meterWatch follows one meter's counters.
type meterWatch struct {
	// declared is the traffic to which the readings belong.
	declared qos.Traffic
	// readAt, age and policed are the time, the meter's age and its count of dropped packets at the last reading.
	readAt  time.Time
	age     time.Duration
	policed uint64
	// recent has the readings of the last rateWindow, without any silence at their start.
	recent []meterReading
	// policing is nil unless the meter has dropped packets lately.
	policing *policing
}

// policing is a period in which a meter keeps dropping packets.
type policing struct {
	began time.Duration
	// readings counts those since it began, and drops has the latest of them that showed new drops.
	readings  int
	drops     []meterReading
	diagnosis Diagnosis
	// reported is the part that the last event called short.
	reported   Short
	reportedAt time.Duration
}

// note takes a reading of the meter. It returns what the counters have added, and whether an event is due.
// The usage has no span if this is the first reading of an old meter.
func (m *meterWatch) note(stats openflow.MeterStats, declared qos.Traffic, now time.Time) (added usage, report bool) {
	age := time.Duration(stats.Age.Seconds)*time.Second + time.Duration(stats.Age.Nanoseconds)
	reading := meterReading{offered: topology.Size(stats.Bytes), dropped: topology.Size(stats.Bands[0].Bytes)}
	policed := stats.Bands[0].Packets
	// The switch's own clock is the better one, since counters wait up to a round before the monitor takes them.
	span := age - m.age
	switch {
	case m.recent == nil && (age == 0 || age > youngMeter):
		*m = meterWatch{declared: declared, readAt: now, age: age, policed: policed, recent: []meterReading{reading}}
		return usage{}, false
	case m.recent == nil:
		m.recent = []meterReading{{}}
	case span <= 0:
		span = now.Sub(m.readAt)
	}
	last := m.recent[len(m.recent)-1]
	if reading.offered < last.offered || policed < m.policed {
		// Changing or reinstalling a meter resets its counters.
		last = meterReading{}
		*m = meterWatch{recent: []meterReading{last}}
	}
	reading.at = last.at + span
	added = usage{span: span, offered: reading.offered - last.offered, policed: policed - m.policed}
	m.readAt = now
	m.age = age
	m.policed = policed
	m.recent = lastWindow(append(m.recent, reading), 2)
	for len(m.recent) > 1 && m.recent[1].offered == m.recent[0].offered {
		m.recent = m.recent[1:]
	}
	if declared != m.declared {
		m.declared = declared
		m.policing = nil
	}
	return added, m.followDrops(reading, added.policed > 0)
}

// lastWindow returns the readings that span the last rateWindow, but no fewer than least.
func lastWindow(readings []meterReading, least int) []meterReading {
	for len(readings) > least && readings[len(readings)-1].at-readings[1].at >= rateWindow {
		readings = readings[1:]
	}
	return readings
}

// followDrops begins, diagnoses or ends a period of policing. It reports whether an event is due, which is
// at the first drop, at the first diagnosis, and when the diagnosis has changed.
func (m *meterWatch) followDrops(reading meterReading, dropped bool) bool {
	if m.policing == nil && !dropped {
		return false
	}
	if m.policing == nil {
		m.policing = &policing{began: reading.at, readings: 1, drops: []meterReading{reading}}
		return true
	}
	p := m.policing
	p.readings++
	if dropped {
		p.drops = lastWindow(append(p.drops, reading), leastDrops)
	}
	first := p.diagnosis.Short == ""
	switch {
	case first && (reading.at-p.began < diagnosisWait || p.readings < leastDrops):
		return false
	case first || dropped:
		p.diagnosis = diagnose(p.drops, m.declared.Rate, m.averageRate())
	case reading.at-p.drops[len(p.drops)-1].at > policingEnds:
		m.policing = nil
		return false
	}
	if p.diagnosis.Short == p.reported || !first && reading.at-p.reportedAt < reportEvery {
		return false
	}
	p.reported = p.diagnosis.Short
	p.reportedAt = reading.at
	return true
}

func (m *meterWatch) averageRate() topology.Rate {
	if len(m.recent) == 0 {
		return 0
	}
	return m.recent[len(m.recent)-1].rateSince(m.recent[0])
}

// diagnosis returns the offered rate and, if the session is being policed under this declaration, what is short.
func (m *meterWatch) diagnosis(declared qos.Traffic) Diagnosis {
	if m.policing != nil && m.policing.diagnosis.Short != "" && declared == m.declared {
		return m.policing.diagnosis
	}
	return Diagnosis{Offered: m.averageRate()}
}

// expire forgets the rate and the diagnosis if the switch has given no counters for longer than timeout, and reports whether that is so.
func (m *meterWatch) expire(now time.Time, timeout time.Duration) bool {
	if m.recent == nil || now.Sub(m.readAt) <= timeout {
		return false
	}
	m.recent = m.recent[len(m.recent)-1:]
	m.policing = nil
	return true
}

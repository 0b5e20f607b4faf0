// Package monitor holds each session's promises against what is measured: the switches'
// counters, and probes through the session's own queues.
//
// A [Monitor] owns those measurements, each session's under a lock of its own, and their histories under one more. It works on the
// goroutine of [Monitor.Run], from the engine's published snapshots, and so never holds the
// engine up. It calls discovery for probes, and adds what it finds to the journal.
package monitor

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/journal"
	"github.com/modacast/modacast/plugin/internal/membership"
	"github.com/modacast/modacast/plugin/internal/risk"
	"github.com/modacast/modacast/plugin/internal/snapshot"
	"github.com/modacast/modacast/plugin/internal/switchsync"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

const (
	// The monitor goes through all sessions once a round, in stepsPerRound steps.
	round, stepsPerRound = time.Second, 10
	// probesPerStep limits the probes through sessions' queues. With many sessions, each is probed less often.
	probesPerStep = 50
	// watchEvery is how many rounds pass before discovery is told again to watch a session's hosts.
	watchEvery = 20
	// leastSourceTimeout is how long a source must be silent, at the least, to count as gone.
	leastSourceTimeout = 30 * time.Second
)

// Discovery is what the monitor needs of discovery.
type Discovery interface {
	Prober
	StallLog
	Graph() *topology.Graph
	Watch(hosts []netip.Addr, vlan uint16)
}

// Switches is what the monitor needs of the switches' reconcilers.
type Switches interface {
	States() map[openflow.DatapathID]controller.SwitchState
	// Changes counts the changes to the states.
	Changes() int64
	Counters() map[openflow.DatapathID]*switchsync.Counters
	// SetQueueCount paces the audits, and returns the time between two readings of a switch's counters.
	SetQueueCount(queues int) time.Duration
}

// Config sets up a [Monitor].
type Config struct {
	Snapshots *snapshot.Store
	Discovery Discovery
	Switches  Switches
	// Sources are told which of the policies' sources have fallen silent.
	Sources *membership.Listener
	Risks   *risk.Assessor
	Journal *journal.Journal
}

// Monitor is safe for concurrent use.
type Monitor struct {
	config Config
	// sessions has a *watched for each session's serial number.
	sessions sync.Map
	// sourceTimeout is in nanoseconds.
	sourceTimeout atomic.Int64
	histories     histories
	classProbes   classProbes
}

// watched is one session under watch.
type watched struct {
	name   string
	serial uint64
	// activeAt is when its source was last seen to send, in nanoseconds of Unix time.
	activeAt atomic.Int64
	// warned has the hashes of its warnings, which were found for the tree assessed, when the switches'
	// states had changed assessedAt times. They belong to the monitor's goroutine.
	warned     []uint64
	assessed   *controller.Session
	assessedAt int64
	// joined has the shared probes that it waits for. It belongs to that goroutine too.
	joined classProbes

	mu sync.Mutex
	measurements
}

// New returns a monitor that does nothing until it is run.
func New(config Config) *Monitor {
	m := &Monitor{config: config, classProbes: classProbes{}}
	m.sourceTimeout.Store(int64(leastSourceTimeout))
	return m
}

// Readings is what has been measured of a session.
type Readings struct {
	// Packets have reached its meter, which dropped Policed of them. Late have reached an agent after their time.
	Packets, Policed, Late uint64
	// Bytes is the size of the packets that have reached its meter.
	Bytes uint64
	Diagnosis
	// Warning explains the diagnosis while the session is being policed.
	Warning string
	// Links has each link of its tree but the source's own. It is empty until the session is watched.
	Links []Link
	// Fault says which bound is measured to be broken, or is nil.
	Fault error
}

// Readings returns a copy of what has been measured of a session.
func (m *Monitor) Readings(session *snapshot.Session) Readings {
	w := m.find(session.Serial)
	if w == nil {
		return Readings{}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	readings := Readings{
		Packets: w.Packets, Policed: w.Policed, Late: w.Late, Bytes: w.Bytes, Diagnosis: w.meter.diagnosis(session.Traffic),
		Links: slices.Clone(w.Links(session.Session)), Fault: m.explainedFault(w, session.Session),
	}
	if readings.Short != "" {
		readings.Warning = "The " + readings.explain(session.Session, w.Policed)
	}
	return readings
}

// History returns a copy of a session's history.
func (m *Monitor) History(session *snapshot.Session) History {
	return m.histories.read(session.Serial, time.Now())
}

// SourceHasStopped reports whether a session's source has been silent for so long that it counts as gone.
func (m *Monitor) SourceHasStopped(serial uint64, now time.Time) bool {
	w := m.find(serial)
	return w != nil && now.UnixNano()-w.activeAt.Load() > m.sourceTimeout.Load()
}

func (m *Monitor) find(serial uint64) *watched {
	found, _ := m.sessions.Load(serial)
	w, _ := found.(*watched)
	return w
}

// Run watches the sessions until ctx ends.
func (m *Monitor) Run(ctx context.Context) {
	ticker := time.NewTicker(round / stepsPerRound)
	defer ticker.Stop()
	var all, toProbe []*watched
	for tick := 0; ; tick++ {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		now := time.Now()
		counters := m.config.Switches.Counters()
		step := tick % stepsPerRound
		if step == 0 {
			all = m.startRound(all, counters, now)
		}
		for _, w := range all[len(all)*step/stepsPerRound : len(all)*(step+1)/stepsPerRound] {
			m.count(w, counters, tick/stepsPerRound%watchEvery == 0, now)
		}
		if len(toProbe) == 0 {
			toProbe = all
		}
		// While stored sessions are being adopted, the network is only half known, and probes would seem lost.
		for left := probesPerStep; left > 0 && len(toProbe) > 0 && !m.config.Snapshots.Totals().Adopting; toProbe = toProbe[1:] {
			left -= m.probe(toProbe[0], now)
		}
	}
}

// startRound forgets the sessions that have ended, and returns all that are now to be watched.
func (m *Monitor) startRound(last []*watched, counters map[openflow.DatapathID]*switchsync.Counters, now time.Time) (all []*watched) {
	for _, w := range last {
		if m.current(w) == nil {
			m.sessions.Delete(w.serial)
			m.histories.end(w.serial)
			prober := m.proberOf(w)
			prober.leaving = true
			w.mu.Lock()
			w.Abandon(prober)
			w.mu.Unlock()
		}
	}
	sessions := m.config.Snapshots.Sessions()
	for _, session := range sessions {
		w := m.find(session.Serial)
		if w == nil && session.Stage == controller.Active {
			w = &watched{name: session.Name, serial: session.Serial}
			w.activeAt.Store(now.UnixNano())
			m.sessions.Store(w.serial, w)
			m.histories.start(w.serial, now)
		}
		if w != nil {
			all = append(all, w)
		}
	}

	// A silent source shows only in the counters, so it must stay silent for three readings of them.
	timeout := max(leastSourceTimeout, 3*m.config.Switches.SetQueueCount(m.config.Snapshots.Totals().Ledger.Queues()))
	m.sourceTimeout.Store(int64(timeout))
	m.config.Sources.Expire(packetCounter(sessions, counters), timeout, now)
	return all
}

// packetCounter returns a function that adds up a source's packets, whether or not a session took them.
func packetCounter(sessions []*snapshot.Session, counters map[openflow.DatapathID]*switchsync.Counters) func(membership.Source) uint64 {
	plans := sync.OnceValue(func() map[qos.Stream]*qos.Plan {
		byStream := make(map[qos.Stream]*qos.Plan, len(sessions))
		for _, session := range sessions {
			byStream[session.Plan.Stream] = &session.Plan
		}
		return byStream
	})
	return func(source membership.Source) uint64 {
		ingress := counters[source.Port.Switch]
		if ingress == nil {
			return 0
		}
		packets := ingress.Standing[source.Match()]
		if plan := plans()[source.Stream]; plan != nil && plan.Ingress == source.Port {
			packets += ingress.Meters[plan.MeterID()].Packets
		}
		return packets
	}
}

// current returns a watched session as it now stands, or nil if it has ended.
func (m *Monitor) current(w *watched) *snapshot.Session {
	if session := m.config.Snapshots.Session(w.name); session != nil && session.Serial == w.serial {
		return session
	}
	return nil
}

func (m *Monitor) count(w *watched, counters map[openflow.DatapathID]*switchsync.Counters, watchHosts bool, now time.Time) {
	session := m.current(w)
	if session == nil {
		return
	}
	if watchHosts {
		m.config.Discovery.Watch(slices.Concat(session.Hosts(), session.Receivers), session.VLAN)
	}
	w.mu.Lock()
	before := w.Packets
	added, findings := w.Count(session.Session, counters, now)
	if w.meter.expire(now, time.Duration(m.sourceTimeout.Load())) {
		// Without this, the history would go on showing the last rate of a switch that has gone.
		added = usage{span: round}
	}
	m.histories.record(w.serial, session.Session, w.Links(session.Session), added, now)
	if w.Packets != before {
		w.activeAt.Store(now.UnixNano())
	}
	w.mu.Unlock()
	m.report(w, append(findings, m.newWarnings(w, session)...))
}

// probe judges a session's last probes and sends its next. It returns how much of the step's limit that took.
func (m *Monitor) probe(w *watched, now time.Time) int {
	session := m.current(w)
	if session == nil {
		return 0
	}
	next, findings, cost := m.nextProbes(w, session, now)
	for _, p := range next {
		m.config.Discovery.Probe(p.from, p.queue, p.host, session.VLAN)
	}
	m.report(w, findings)
	return cost
}

func (m *Monitor) nextProbes(w *watched, session *snapshot.Session, now time.Time) (next []probe, findings []finding, cost int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if now.Before(w.ProbeAt) {
		return nil, nil, 0
	}
	network := controller.Network{Graph: m.config.Discovery.Graph(), Switches: m.config.Switches.States()}
	w.setCut(session.Session, session.Cut(network))
	next, findings = w.Probe(session.Session, m.proberOf(w), now)
	next = m.toSend(w, next)
	return next, findings, max(1, len(next))
}

func (m *Monitor) report(w *watched, findings []finding) {
	for _, f := range findings {
		m.config.Journal.Add(journal.Event{Kind: f.Kind, Session: w.name, Link: f.Link, Text: m.explainEvent(w, f)})
	}
}

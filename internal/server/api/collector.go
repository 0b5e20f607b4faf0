package api

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/topology"
)

// series is a metric that is read from the plugin at each scrape.
type series struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

func newSeries(name, help string, labels ...string) series {
	s := series{prometheus.NewDesc("modacast_"+name, help, labels, nil), prometheus.GaugeValue}
	if strings.HasSuffix(name, "_total") {
		s.kind = prometheus.CounterValue
	}
	return s
}

var (
	buildInfo = newSeries("build_info", "Always 1.", "version")
	role      = newSeries("role", "1 for the role that this process has, and 0 for the other.", "role")

	sessions     = newSeries("sessions", "Sessions.", "status")
	receivers    = newSeries("receivers", "Receivers of all sessions.", "standing")
	closestShare = newSeries("budget_used_max_ratio", "The greatest share of its budget that the last probe took on any link of any session.")
	omitted      = newSeries("sessions_without_metrics", "Sessions beyond the limit of those that have metrics of their own.")

	sessionPackets = newSeries("session_packets_total", "Packets that reached the session's meter.", "session")
	sessionPoliced = newSeries("session_policed_packets_total", "Packets that the session's meter dropped.", "session")
	sessionDropped = newSeries("session_dropped_packets_total", "Packets that the queues of the session's present tree dropped.", "session")
	sessionLate    = newSeries("session_late_packets_total", "Packets that reached an agent after their time.", "session")
	sessionShare   = newSeries("session_budget_used_ratio", "The greatest share of its budget that the last probe took on a link of the session.", "session")
	sessionBytes   = newSeries("session_offered_bytes_total", "Bytes that reached the session's meter, in whole Ethernet frames.", "session")
	sessionRate    = newSeries("session_declared_bytes_per_second", "The session's declared rate.", "session")
	sessionDelay   = newSeries("session_delay_seconds", "The highest measured delay to any of the session's receivers.", "session")
	sessionBound   = newSeries("session_delay_bound_seconds", "The session's bound on delay.", "session")

	switches       = newSeries("switches", "Connected switches.", "state")
	portLabels     = []string{"switch", "datapath_id", "port", "interface"}
	portReserved   = newSeries("port_reserved_bytes_per_second", "The rate that is booked out of a port.", portLabels...)
	portReservable = newSeries("port_reservable_bytes_per_second", "The most that can be booked out of a port.", portLabels...)
	classFull      = newSeries("class_full_ratio", "The share of a fixed queue's limit or buffer that is booked.", slices.Concat(portLabels, []string{"class"})...)
	linkDelay      = newSeries("link_delay_seconds", "A link's delay without queueing.", slices.Concat(portLabels, []string{"to", "to_port"})...)
)

// stateCollector is a [prometheus.Collector] that reads the leader's sessions and network at each scrape.
type stateCollector struct {
	leader      Leader
	version     string
	maxSessions int
}

// Describe sends no descriptors, which makes the collector unchecked. That is needed because a standby has
// fewer metrics than a leader.
func (stateCollector) Describe(chan<- *prometheus.Desc) {}

func (c stateCollector) Collect(to chan<- prometheus.Metric) {
	out := samples(to)
	p, notLeading := c.leader()
	out.add(buildInfo, 1, c.version)
	out.addCounts(role, map[string]int{roleOf(notLeading): 1}, "leader", "standby")
	if notLeading == nil {
		out.sessions(p.Sessions(), c.maxSessions)
		out.network(p.Snapshot())
	}
}

type samples chan<- prometheus.Metric

func (s samples) add(of series, value float64, labels ...string) {
	for i, label := range labels {
		labels[i] = strings.ToValidUTF8(label, "\uFFFD")
	}
	s <- prometheus.MustNewConstMetric(of.desc, of.kind, value, labels...)
}

// addCounts adds one sample for each label value, including the values whose count is zero.
func (s samples) addCounts(of series, counts map[string]int, labels ...string) {
	for _, label := range labels {
		s.add(of, float64(counts[label]), label)
	}
}

// sessions adds the totals over all sessions, and per-session series for the first limit sessions. The
// sessions are ordered by priority and then by name, so the same sessions are chosen at every scrape.
func (s samples) sessions(all []plugin.Status, limit int) {
	slices.SortStableFunc(all, func(a, b plugin.Status) int { return cmp.Compare(b.Priority, a.Priority) })
	byStatus := map[string]int{}
	byStanding := map[string]int{}
	closest := 0.0
	for i, session := range all {
		byStatus[statusOf(session)]++
		for _, reception := range session.Receptions {
			byStanding[string(reception.Standing)]++
		}
		share := 0.0
		dropped := uint64(0)
		var delay time.Duration
		for j, reading := range session.Readings {
			delay = max(delay, reading.Arrival)
			dropped += reading.Dropped
			if reading.Probes > 0 {
				share = max(share, float64(reading.Delay)/float64(session.Links[j].Budget))
			}
		}
		closest = max(closest, share)
		if i < limit {
			s.session(session, dropped, share, delay)
		}
	}
	s.addCounts(sessions, byStatus, "installing", "active", "degraded", "removing")
	s.addCounts(receivers, byStanding, string(controller.Served), string(controller.Joining), string(controller.Refused), string(controller.Degraded))
	s.add(closestShare, closest)
	s.add(omitted, float64(max(0, len(all)-limit)))
}

// session adds one session's own series. The delay is left out while it is not known.
func (s samples) session(session plugin.Status, dropped uint64, share float64, delay time.Duration) {
	s.add(sessionPackets, float64(session.Packets), session.Name)
	s.add(sessionPoliced, float64(session.Policed), session.Name)
	s.add(sessionDropped, float64(dropped), session.Name)
	s.add(sessionLate, float64(session.Late), session.Name)
	s.add(sessionShare, share, session.Name)
	s.add(sessionBytes, float64(session.Bytes), session.Name)
	s.add(sessionRate, float64(session.Traffic.Rate)/8, session.Name)
	s.add(sessionBound, session.MaxDelay.Seconds(), session.Name)
	if delay > 0 {
		s.add(sessionDelay, delay.Seconds(), session.Name)
	}
}

func (s samples) network(found plugin.Snapshot) {
	g := found.Graph
	byState := map[string]int{}
	for _, sw := range g.Switches {
		if found.Switches[sw.ID].Fault == nil {
			byState["usable"]++
		} else {
			byState["faulty"]++
		}
	}
	s.addCounts(switches, byState, "usable", "faulty")
	labels := make(map[topology.PortID][]string, len(g.Ports))
	for _, port := range g.Ports {
		labels[port.ID] = []string{g.Name(port.ID.Switch), port.ID.Switch.String(), strconv.Itoa(int(port.ID.Number)), port.Name}
		// The error is ignored: a port that sessions cannot use reports a reservable rate of zero.
		egress, _ := found.Egress(port.ID)
		s.add(portReserved, float64(found.Reserved[port.ID])/8, labels[port.ID]...)
		s.add(portReservable, float64(egress.Reservable)/8, labels[port.ID]...)
		for _, class := range newClasses(egress.Classes, found.Loads[port.ID]) {
			s.add(classFull, class.Full, slices.Concat(labels[port.ID], []string{strconv.Itoa(class.Class)})...)
		}
	}
	for _, link := range g.Links {
		if from := labels[link.From]; from != nil {
			s.add(linkDelay, link.Delay.Measured.Seconds(), slices.Concat(from, []string{g.Name(link.To.Switch), strconv.Itoa(int(link.To.Number))})...)
		}
	}
}

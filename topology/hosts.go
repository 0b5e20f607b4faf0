package topology

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/modacast/modacast/openflow"
)

const (
	// watchLease is how long a host is tracked after the last call to Watch.
	watchLease = time.Minute
	// expectLease is the same for Expect. It is longer than the time between a host's membership reports.
	expectLease = 5 * time.Minute
	// A location is dropped once the host has not answered there for hostTimeout, or for moveAfter if the host answers
	// at another location.
	hostTimeout = 5 * time.Second
	moveAfter   = 1500 * time.Millisecond
	// A missing host is searched for often during eagerSearch, and only once per edgeInterval afterwards.
	eagerSearch = 2 * time.Second
	// A host that has answered the usual ARP request is asked anonymously only once per anonymousInterval that it is missing.
	anonymousInterval = 10 * time.Second
	// maxExpected limits the addresses that Expect tracks on one port, since a host can claim any number of them.
	maxExpected = 256
)

type hostKey struct {
	addr netip.Addr
	vlan uint16
}

// search tracks one address on one VLAN.
type search struct {
	hostKey
	// Until watchedUntil the address is searched for on every edge port. Until expectedUntil it is probed at the
	// locations that are already known.
	watchedUntil, expectedUntil time.Duration
	// missingSince is when the host last answered at a known location. searchedAt is when every edge port was last
	// probed.
	missingSince, searchedAt time.Duration
	// probedAt is when the known locations were last probed.
	probedAt  time.Duration
	locations []*hostState
	// recalled is the host's port before the controller restarted. At first only that port is probed.
	recalled PortID
	// sent records the latest probes, indexed by serial number.
	sent   [256]sentProbe
	serial uint8
	// answered says that the host has ever answered, and anonymous that it lately answers only anonymous ARP requests.
	answered, anonymous bool
	// usualAt is when it last answered the usual kind, and anonymousAt when it was last asked anonymously.
	usualAt, anonymousAt time.Duration
	// rounds counts the times that it has been probed.
	rounds int
	// generation identifies the search's current task. A task of an older generation ends itself.
	generation int
}

type sentProbe struct {
	at        time.Duration
	queue     uint16
	anonymous bool
}

// hostState is one location at which an address answers, or is expected to answer.
type hostState struct {
	Host
	port *portState
	// heardAt is when the host last answered, or when it was first expected.
	heardAt time.Duration
	// listed says that the host has answered, and so appears in the graph.
	listed bool
	// quickest is the shortest round trip so far.
	quickest time.Duration
	// A reply can wait in the host's own transmit queue, which a probe cannot bypass. So round trips stay in pending
	// until the port's counters show whether the host was busy. They then go to the idle or the loaded window.
	pending      []time.Duration
	busy         bool
	idle, loaded window
	pool         pool
}

// Watch finds the hosts that have an address, by ARP or neighbour discovery, and measures their links. It
// continues until a minute after the last call.
func (d *Discovery) Watch(addr netip.Addr, vlan uint16, now time.Time) {
	s := d.searchFor(hostKey{addr, vlan})
	elapsed := now.Sub(d.epoch)
	fresh := s.watchedUntil <= elapsed
	s.watchedUntil = elapsed + watchLease
	if fresh {
		s.missingSince = elapsed
		d.restartSearch(s, elapsed)
	}
}

// Recall is [Discovery.Watch] for a host whose port is known from before a restart. That port is probed first.
func (d *Discovery) Recall(addr netip.Addr, vlan uint16, port PortID, now time.Time) {
	d.Watch(addr, vlan, now)
	d.searches[hostKey{addr, vlan}].recalled = port
}

// Expect probes for an address at once on the port where a frame from it was seen, and tracks it there for five
// minutes. It probes no other port.
func (d *Discovery) Expect(host Host, now time.Time) {
	port := d.port(host.Port)
	key := hostKey{host.Addr, host.VLAN}
	elapsed := now.Sub(d.epoch)
	if port == nil || !port.Edge || port.hosts[key] == nil && len(port.hosts) >= maxExpected {
		return
	}
	s := d.searchFor(key)
	s.expectedUntil = elapsed + expectLease
	if port.hosts[key] != nil {
		return
	}
	expected := s.addLocation(port, host.MAC, elapsed)
	for _, sibling := range port.hosts {
		if sibling.MAC == host.MAC && sibling.listed {
			// Another address of the same interface is already measured. Copying its delay saves a round trip.
			expected.Delay = sibling.Delay
			expected.pool = sibling.pool
			expected.quickest = sibling.quickest
			expected.idle = sibling.idle.clone()
			expected.loaded = sibling.loaded.clone()
			expected.listed = true
			d.announce()
		}
	}
	d.restartSearch(s, elapsed)
}

func (d *Discovery) searchFor(key hostKey) *search {
	if d.searches[key] == nil {
		d.searches[key] = &search{hostKey: key}
	}
	return d.searches[key]
}

func (s *search) addLocation(port *portState, mac openflow.MAC, now time.Duration) *hostState {
	host := &hostState{Host: Host{Addr: s.addr, VLAN: s.vlan, MAC: mac, Port: port.ID}, port: port, heardAt: now}
	port.hosts[s.hostKey] = host
	s.locations = append(s.locations, host)
	return host
}

// restartSearch replaces a search's task with one that runs at once.
func (d *Discovery) restartSearch(s *search, now time.Duration) {
	s.generation++
	generation := s.generation
	d.tasks.Push(now, func(now time.Duration) ([]Outgoing, time.Duration) {
		if s.generation != generation {
			return nil, 0
		}
		return d.probeHost(s, now)
	})
}

// dropLocations forgets the locations that a host has left. It reports whether the host has recently answered at
// any location.
func (d *Discovery) dropLocations(s *search, now time.Duration) (present bool) {
	expired := now > max(s.watchedUntil, s.expectedUntil)
	present = slices.ContainsFunc(s.locations, func(h *hostState) bool {
		return h.listed && !h.port.gone && h.port.Edge && now-h.heardAt < d.Stretch(moveAfter)
	})
	s.locations = slices.DeleteFunc(s.locations, func(h *hostState) bool {
		silence := now - h.heardAt
		left := expired || h.port.gone || !h.port.Edge || silence > d.Stretch(hostTimeout) || present && silence > d.Stretch(moveAfter)
		if left {
			delete(h.port.hosts, s.hostKey)
			d.announce()
		}
		return left
	})
	return present
}

// probeHost is a search's task. It probes the known locations, and other edge ports too if the host is missing.
func (d *Discovery) probeHost(s *search, now time.Duration) (probes []Outgoing, wait time.Duration) {
	present := d.dropLocations(s, now)
	watched := now < s.watchedUntil
	if !watched && len(s.locations) == 0 {
		delete(d.searches, s.hostKey)
		return nil, 0
	}
	wait = d.hostWait(s, watched)
	s.probedAt = now
	var ports []PortID
	if present {
		s.missingSince = now
		s.recalled = PortID{}
	} else if watched {
		ports = d.portsToSearch(s, now)
	}
	if len(s.locations)+len(ports) == 0 {
		return nil, wait
	}
	probe := s.probeOfKind(ProbeQueue, s.nextIsAnonymous(now), now)
	for _, host := range s.locations {
		probe.to = host.MAC
		if host.port.class.hasSpare(now) || now-host.heardAt > hostOverdue {
			probes = append(probes, d.probeOut(host.Port, probe.frame(), now))
		}
	}
	if len(ports) > 0 {
		probe.to = openflow.MAC{}
		frame := probe.frame()
		for _, id := range ports {
			if port := d.port(id); port == nil || port.class.hasSpare(now) {
				probes = append(probes, d.probeOut(id, frame, now))
			}
		}
	}
	return probes, wait
}

// portsToSearch returns the ports on which to probe for a missing host now.
func (d *Discovery) portsToSearch(s *search, now time.Duration) []PortID {
	eager := now-s.missingSince < d.Stretch(eagerSearch)
	switch port := d.port(s.recalled); {
	case port != nil && !port.Edge && !port.trunk:
		// The recalled port is not classified yet, so the eager search has not begun.
		s.missingSince = now
		return nil
	case port != nil && eager:
		return []PortID{s.recalled}
	case s.recalled != (PortID{}) && eager:
		// The recalled port's switch may still connect.
		return nil
	}
	if !eager && now-s.searchedAt < d.Stretch(edgeInterval) {
		return nil
	}
	if len(d.switches) < stretchSize/8 {
		// Graph refreshes d.edges. That costs too much on a larger network,
		// which uses the list from the caller's last call to Graph.
		d.Graph()
	}
	if !d.maySearch(now) {
		return nil
	}
	s.searchedAt = now
	return d.edges
}

// nextIsAnonymous starts a round of probes, and chooses its kind of ARP request. See [hostProbe.arpFrame].
func (s *search) nextIsAnonymous(now time.Duration) bool {
	s.rounds++
	switch {
	case !s.answered:
		return s.rounds%2 == 0
	case s.anonymous:
		// The host may answer the usual kind too.
		return s.rounds%16 != 0
	case now-max(s.usualAt, s.anonymousAt) < anonymousInterval:
		return false
	}
	s.anonymousAt = now
	return true
}

// nextProbe returns a probe of the kind that the host last answered.
func (s *search) nextProbe(queue uint16, now time.Duration) hostProbe {
	return s.probeOfKind(queue, s.anonymous, now)
}

func (s *search) probeOfKind(queue uint16, anonymous bool, now time.Duration) hostProbe {
	s.serial++
	s.sent[s.serial] = sentProbe{now, queue, anonymous}
	return hostProbe{hostKey: s.hostKey, queue: queue, serial: s.serial, anonymous: anonymous}
}

func (d *Discovery) hostAnswered(reply hostReply, arrival PortID, now time.Duration) {
	s := d.searches[reply.hostKey]
	port := d.port(arrival)
	if s == nil || port == nil || !port.Edge {
		return
	}
	probe, host := s.sent[reply.serial], port.hosts[s.hostKey]
	roundTrip := now - probe.at
	switch {
	case probe.queue == 0 || roundTrip > hostTimeout:
		return
	case probe.queue != ProbeQueue:
		if host != nil {
			// The probe's own trip is the round trip minus the control channel and the reply's trip.
			delay := roundTrip - port.owner.loop.typical - host.Delay.Measured
			d.queueProbeArrived(arrival, probe.queue, probe.at, delay, 2*port.owner.loop.spread, !host.busy)
		}
		return
	case host == nil:
		host = s.addLocation(port, reply.mac, now)
	}
	if !host.listed || host.MAC != reply.mac {
		host.listed = true
		host.MAC = reply.mac
		d.announce()
	}
	s.answered = true
	if !probe.anonymous {
		s.usualAt = now
	}
	s.anonymous = s.usualAt == 0 || now-s.usualAt > hostTimeout
	host.heardAt = now
	host.quickest = min(roundTrip, cmp.Or(host.quickest, roundTrip))
	if len(host.pending) < windowSize {
		host.pending = append(host.pending, roundTrip)
	}
	if !host.Delay.Known() {
		host.Delay = host.estimate()
		d.graph = nil
	}
}

package topology

import (
	"net/netip"
	"time"
)

const (
	// watchLease is how long a host is followed after the last call to Watch.
	watchLease = time.Minute
	// hostTimeout ends a place where the host no longer answers.
	hostTimeout = 5 * time.Second
	// A missing host that nobody has just asked for is sought only slowly.
	eagerSearch = time.Second
)

// search follows one address.
type search struct {
	addr      netip.Addr
	watchedAt time.Duration
	places    []*hostState
	// askedAt holds, by serial number, when the latest probes were sent.
	askedAt [256]time.Duration
	serial  uint8
}

// hostState is one place where an address answers.
type hostState struct {
	Host
	port       *portState
	answeredAt time.Duration
	// An answer can wait in the host's own queue, which we cannot bypass. Round
	// trips stay pending until the port's counters show whether it was busy.
	pending      []time.Duration
	idle, loaded window
}

// Watch has the hosts with this IPv4 address found by ARP and their links
// measured, from now until a minute after the last call.
func (d *Discovery) Watch(addr netip.Addr, now time.Time) {
	elapsed := now.Sub(d.epoch)
	if s, exists := d.searches[addr]; exists {
		s.watchedAt = elapsed
		return
	}
	if !addr.Is4() {
		return
	}
	s := &search{addr: addr, watchedAt: elapsed}
	d.searches[addr] = s
	d.schedule(elapsed, time.Millisecond, func(now time.Duration) ([]Outgoing, time.Duration) { return d.ask(s, now) })
}

func (d *Discovery) ask(s *search, now time.Duration) ([]Outgoing, time.Duration) {
	expired := now-s.watchedAt > watchLease
	places := s.places[:0]
	for _, host := range s.places {
		if expired || host.port.gone || now-host.answeredAt > hostTimeout {
			delete(host.port.hosts, s.addr)
			d.graph = nil
		} else {
			places = append(places, host)
		}
	}
	s.places = places
	if expired {
		delete(d.searches, s.addr)
		return nil, 0
	}

	s.serial++
	s.askedAt[s.serial] = now
	var probes []Outgoing
	wait := steadyInterval
	for _, host := range s.places {
		probes = append(probes, d.packetOut(host.Port, ProbeQueue, arpProbe(s.addr, host.MAC, s.serial)))
		if !host.Delay.Settled {
			wait = quickInterval / 2
		}
	}
	if len(probes) > 0 {
		return probes, wait
	}

	frame := arpProbe(s.addr, broadcast, s.serial)
	for _, port := range d.Graph().Ports {
		if port.Edge {
			probes = append(probes, d.packetOut(port.ID, ProbeQueue, frame))
		}
	}
	if now-s.watchedAt > eagerSearch {
		wait = edgeInterval
	}
	return probes, wait
}

func (d *Discovery) hostAnswered(answer arpAnswer, arrival PortID, now time.Duration) {
	s, port := d.searches[answer.addr], d.port(arrival)
	if s == nil || port == nil || !port.Edge {
		return
	}
	askedAt := s.askedAt[answer.serial]
	if askedAt == 0 || now-askedAt > hostTimeout {
		return
	}
	host := port.hosts[s.addr]
	if host == nil {
		host = &hostState{Host: Host{Addr: s.addr, MAC: answer.mac, Port: arrival}, port: port}
		port.hosts[s.addr], s.places, d.graph = host, append(s.places, host), nil
	}
	host.answeredAt = now
	if len(host.pending) < windowSize {
		host.pending = append(host.pending, now-askedAt)
	}
}

func (d *Discovery) countTraffic(port *portState, rxBytes uint64, now time.Duration) {
	// A counter that the switch lacks is all ones, and proves nothing.
	counted := port.countedAt > 0 && rxBytes >= port.rxBytes && rxBytes != ^uint64(0)
	idle := counted && Size(rxBytes-port.rxBytes) <= port.Rate.Over(now-port.countedAt)/2
	port.rxBytes, port.countedAt = rxBytes, now

	for _, host := range port.hosts {
		samples := &host.loaded
		if idle {
			samples = &host.idle
		}
		for _, roundTrip := range host.pending {
			samples.add(roundTrip)
		}
		host.pending = host.pending[:0]
		if host.Delay.revise(host.estimate()) {
			d.graph = nil
		}
	}
}

func (h *hostState) estimate() Delay {
	loop := &h.port.owner.loop
	if h.idle.settled() || h.loaded.count < 3*settledSamples {
		return delayAround((h.idle.typical-loop.typical)/2, (h.idle.spread+loop.spread)/2, h.idle.settled() && loop.settled())
	}
	// The host has been busy all along, so the round trip is only an upper limit.
	delay := delayAround((h.loaded.typical-loop.typical)/2, loop.spread/2, loop.settled())
	delay.Least = 0
	return delay
}

package topology

import (
	"crypto/rand"
	mathrand "math/rand/v2"
	"net/netip"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/modacast/modacast/internal/minheap"
	"github.com/modacast/modacast/openflow"
)

const (
	// Probes go quickly until an estimate has settled, and steadily after.
	quickInterval  = 40 * time.Millisecond
	steadyInterval = 100 * time.Millisecond
	edgeInterval   = time.Second
	// countInterval is how often ports' counters are read.
	countInterval = 200 * time.Millisecond
)

// Outgoing is a message that discovery wants sent.
type Outgoing struct {
	Switch  openflow.DatapathID
	Message openflow.Message
}

// Discovery finds links, hosts and their delays. The caller installs
// [ProbeFlows], reports what the switches say, and sends what [Discovery.Due]
// returns. It is not safe for concurrent use.
type Discovery struct {
	key      []byte
	epoch    time.Time
	jitter   *mathrand.Rand
	agenda   minheap.Heap[time.Duration, task]
	switches map[openflow.DatapathID]*switchState
	searches map[netip.Addr]*search
	// graph is nil when something has changed since it was built.
	graph *Graph
}

// A task runs from time to time. It returns what to send and how long to wait
// before the next run, or zero to end. Times count from the epoch.
type task func(now time.Duration) ([]Outgoing, time.Duration)

type switchState struct {
	Switch
	ports  map[openflow.PortNo]*portState
	listed bool
	// loop times probes that the switch sends straight back. They take the same
	// path as a link's probes do, but for the link.
	loop window
}

// NewDiscovery returns a discovery that knows nothing yet. Its probes are
// signed with a key of its own.
func NewDiscovery(now time.Time) *Discovery {
	return &Discovery{
		key: []byte(rand.Text()), epoch: now, jitter: mathrand.New(mathrand.NewPCG(1, 1)),
		switches: map[openflow.DatapathID]*switchState{}, searches: map[netip.Addr]*search{},
	}
}

// schedule spreads tasks out. Probes that reach a switch together wait for
// each other, and that would count as delay.
func (d *Discovery) schedule(now, wait time.Duration, run task) {
	d.agenda.Push(now+wait/2+time.Duration(d.jitter.Int64N(int64(wait))), run)
}

// Due returns the messages to send at once, and when to ask again. Any other
// call may bring that time forward.
func (d *Discovery) Due(now time.Time) (messages []Outgoing, next time.Time) {
	elapsed := now.Sub(d.epoch)
	for d.agenda.Len() > 0 {
		if due := d.agenda.Least(); due > elapsed || len(messages) > 0 {
			return messages, d.epoch.Add(due)
		}
		_, run := d.agenda.Pop()
		var wait time.Duration
		if messages, wait = run(elapsed); wait > 0 {
			d.schedule(elapsed, wait, run)
		}
	}
	return messages, now.Add(edgeInterval)
}

// AddSwitch starts to examine a switch, forgetting what was known of it.
func (d *Discovery) AddSwitch(id openflow.DatapathID, now time.Time) {
	d.RemoveSwitch(id)
	elapsed := now.Sub(d.epoch)
	sw := &switchState{Switch: Switch{ID: id}, ports: map[openflow.PortNo]*portState{}}
	d.switches[id] = sw
	// The list comes back through Receive, in order with the changes to it.
	d.agenda.Push(elapsed, func(time.Duration) ([]Outgoing, time.Duration) {
		return []Outgoing{{id, &openflow.Query[openflow.Port]{}}}, 0
	})
	d.schedule(elapsed, quickInterval/4, func(now time.Duration) ([]Outgoing, time.Duration) {
		if d.switches[id] != sw {
			return nil, 0
		}
		if sw.loop.count < windowSize/2 {
			return d.probe(PortID{id, openflow.PortController}, now), quickInterval / 2
		}
		return d.probe(PortID{id, openflow.PortController}, now), steadyInterval
	})
	d.schedule(elapsed, countInterval, func(time.Duration) ([]Outgoing, time.Duration) {
		if d.switches[id] != sw {
			return nil, 0
		}
		return []Outgoing{{id, &openflow.Query[openflow.PortStats]{}}}, countInterval
	})
}

// RemoveSwitch forgets a switch with its links and hosts.
func (d *Discovery) RemoveSwitch(id openflow.DatapathID) {
	if sw, known := d.switches[id]; known {
		for _, port := range sw.ports {
			port.gone = true
		}
		delete(d.switches, id)
	}
	d.graph = nil
}

// SetRate records that a port's queues are set up, and carry this rate.
func (d *Discovery) SetRate(id PortID, rate Rate) {
	port := d.port(id)
	if port == nil {
		return
	}
	if port.queued = true; port.Rate != rate {
		port.Rate, d.graph = rate, nil
	}
}

// Receive takes any message from a switch, with the time that it was read.
func (d *Discovery) Receive(id openflow.DatapathID, message openflow.Message, at time.Time) {
	sw, known := d.switches[id]
	if !known {
		return
	}
	now := at.Sub(d.epoch)
	switch message := message.(type) {
	case *openflow.Page[openflow.Port]:
		for _, port := range message.Entries {
			d.setPort(sw, port, true, now)
		}
		sw.listed, d.graph = !message.More, nil
	case *openflow.PortStatus:
		d.setPort(sw, message.Port, message.Reason != openflow.PortDeleted, now)
	case *openflow.Page[openflow.PortStats]:
		for _, stats := range message.Entries {
			if port := sw.ports[stats.Port]; port != nil {
				d.countTraffic(port, stats.RxBytes, now)
			}
		}
	case *openflow.PacketIn:
		packet := gopacket.NewPacket(message.Data, layers.LayerTypeEthernet, gopacket.NoCopy)
		arrival := PortID{id, message.Match.InPort}
		if lldp, ok := packet.Layer(layers.LayerTypeLinkLayerDiscovery).(*layers.LinkLayerDiscovery); ok {
			if stamp, authentic := readStamp(lldp, d.key); authentic {
				d.probeArrived(stamp, arrival, now)
			}
		} else if arp, ok := packet.Layer(layers.LayerTypeARP).(*layers.ARP); ok {
			if answer, ours := readAnswer(arp); ours {
				d.hostAnswered(answer, arrival, now)
			}
		}
	}
}

// Graph returns what is known. It is the same pointer until something changes.
func (d *Discovery) Graph() *Graph {
	if d.graph != nil {
		return d.graph
	}
	g := Graph{Settled: true}
	for _, sw := range d.switches {
		g.Switches = append(g.Switches, sw.Switch)
		g.Settled = g.Settled && sw.listed
		for _, port := range sw.ports {
			g.Ports = append(g.Ports, port.Port)
			g.Settled = g.Settled && (port.Edge || port.trunk)
			if link := port.link; link != nil && !link.to.gone {
				// A cable counts once both of its directions have been heard.
				twoWay := link.to.link != nil && link.to.link.to == port
				if twoWay {
					g.Links = append(g.Links, Link{From: port.ID, To: link.to.ID, Delay: link.delay})
				}
				g.Settled = g.Settled && link.delay.Settled
			}
			for _, host := range port.hosts {
				g.Hosts = append(g.Hosts, host.Host)
			}
		}
	}
	d.graph = NewGraph(g)
	return d.graph
}

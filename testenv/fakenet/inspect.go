package fakenet

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// maxNotes is how many violations, and how many refusals, the network keeps.
const maxNotes = 100

// note appends a text to a list, unless the list is full or already has the text.
func note(notes []string, text string) []string {
	if len(notes) == maxNotes || slices.Contains(notes, text) {
		return notes
	}
	return append(notes, text)
}

func (n *Network) violate(format string, args ...any) {
	n.violations = note(n.violations, fmt.Sprintf(format, args...))
}

// Violations lists the first 100 events that a correct controller never causes. Those are a forwarding loop, a frame
// that matches conflicting flows of equal priority, an overbooked port, conflicting queues, and a malformed message.
func (n *Network) Violations() []string {
	defer n.lock()()
	return slices.Clone(n.violations)
}

// Refusals lists the first 100 messages that switches refused, except for the refusals that [Network.Refuse] forced.
// After a fault, even a correct controller can have some messages refused.
func (n *Network) Refusals() []string {
	defer n.lock()()
	return slices.Clone(n.refusals)
}

// Rules returns a switch's meters and groups in order of id, and its flows in order of age. The rules share slices
// with the switch, so the caller must not modify them.
func (n *Network) Rules(sw string) openflow.Rules {
	defer n.lock()()
	b := n.bridge(sw)
	rules := openflow.Rules{
		Meters: inOrder(b.meters, func(m *meter) openflow.Meter { return m.Meter }),
		Groups: inOrder(b.groups, func(g *group) openflow.Group { return g.Group }),
	}
	for f := range b.flowsWithin(pattern{}, 0, 0) {
		rules.Flows = append(rules.Flows, f.Flow)
	}
	return rules
}

// QueuesOf returns the sessions' queues on a port, in order of id.
func (n *Network) QueuesOf(port topology.PortID) []qos.Queue {
	defer n.lock()()
	return n.port(port).shaper.list()
}

// Ports lists a switch's ports, including the spare ports.
func (n *Network) Ports(sw string) (ports []topology.PortID) {
	defer n.lock()()
	for _, p := range n.bridge(sw).ports {
		ports = append(ports, p.id)
	}
	return ports
}

// Copy is a traced packet as it reaches a host.
type Copy struct {
	Host string
	// Delay is the sum of the delays of the links on the path, including the source's link.
	Delay time.Duration
	// Meter is the first meter that the packet passed, and MeteredAt is that meter's switch. Both are zero if the
	// packet passed no meter.
	Meter     openflow.Meter
	MeteredAt openflow.DatapathID
	// Hops are the links by which the packet left switches. The last hop leads to the host.
	Hops []Hop
}

// Hop describes how a traced packet leaves one switch.
type Hop struct {
	Port   topology.PortID
	Delay  time.Duration
	Egress qos.Egress
	// Queue is the queue that a set_queue action chose. It is zero if there was no such action, or if the port has no
	// such queue.
	Queue qos.Queue
	// MAC is the frame's destination on this link.
	MAC openflow.MAC
}

// Trace follows a packet of a stream from a host through the network's present rules, and changes nothing. It returns
// the copies that reach hosts, in order of host name. The error reports a forwarding loop, or conflicting flows of
// equal priority that match the packet.
func (n *Network) Trace(host string, stream qos.Stream) ([]Copy, error) {
	t := n.trace(host, stream)
	// The adjust functions are the caller's code, so they run after the lock is released.
	for _, delivered := range t.copies {
		for i := range delivered.Hops {
			hop := &delivered.Hops[i]
			if adjust := t.adjust[hop.Port]; adjust != nil {
				adjust(&hop.Egress)
			}
		}
	}
	slices.SortStableFunc(t.copies, func(a, b Copy) int { return cmp.Compare(a.Host, b.Host) })
	return t.copies, t.fault
}

func (n *Network) trace(host string, stream qos.Stream) *tracer {
	defer n.lock()()
	h := n.host(host)
	t := &tracer{adjust: map[topology.PortID]func(*qos.Egress){}}
	t.cross(h.port, h.datagram(stream, 0, 0), Copy{})
	return t
}

// tracer collects the result of [Network.Trace].
type tracer struct {
	copies []Copy
	fault  error
	// adjust has the function from [Network.AdjustEgress] for each hop's port. It has not been applied yet.
	adjust map[topology.PortID]func(*qos.Egress)
}

// cross follows a frame over a port's link, and through everything downstream. upstream describes the path up to the
// port.
func (t *tracer) cross(from *port, frame packet, upstream Copy) {
	if !from.carries() || t.fault != nil {
		return
	}
	in := from.peer
	upstream.Delay += from.link.delay
	if in.host != nil {
		upstream.Host = in.node
		t.copies = append(t.copies, upstream)
		return
	}
	t.fault = frame.enter(in)
	if t.fault != nil {
		return
	}
	frame.inPort = in.id.Number
	p := pass{sw: in.sw, dry: true}
	p.walk(transit{packet: frame}, 0)
	t.fault = p.ambiguity
	for _, out := range p.outputs {
		if out.out == nil || out.out.link == nil {
			continue
		}
		next := upstream
		hop := Hop{Port: out.out.id, Delay: out.out.link.delay, Egress: out.out.egress(), MAC: out.dst}
		t.adjust[hop.Port] = out.out.shaper.adjust
		if q := out.out.shaper.queues[out.queue]; q != nil {
			hop.Queue = q.Queue
		}
		if out.meter != nil && next.MeteredAt == 0 {
			next.Meter = out.meter.Meter
			next.MeteredAt = in.sw.id
		}
		next.Hops = append(slices.Clip(upstream.Hops), hop)
		t.cross(out.out, out.packet, next)
	}
}

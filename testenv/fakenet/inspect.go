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

// maxNotes limits the violations and the refusals that are kept.
const maxNotes = 100

func note(notes []string, text string) []string {
	if len(notes) == maxNotes || slices.Contains(notes, text) {
		return notes
	}
	return append(notes, text)
}

func (n *Network) violate(format string, args ...any) {
	n.violations = note(n.violations, fmt.Sprintf(format, args...))
}

// Violations lists what has happened that no correct controller lets happen: a
// frame that loops or that flows of equal priority dispute, an overbooked port,
// queues that clash, or a message that cannot be read. It has the first hundred.
func (n *Network) Violations() []string {
	defer n.lock()()
	return slices.Clone(n.violations)
}

// Refusals lists the first hundred messages that switches refused, but for those
// that [Network.Refuse] asked for. After a fault, a correct controller can draw some.
func (n *Network) Refusals() []string {
	defer n.lock()()
	return slices.Clone(n.refusals)
}

// Rules returns what a switch has: meters and groups by id, and flows by age. Do not change what they point to.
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

// QueuesOf returns a port's queues for sessions, by id.
func (n *Network) QueuesOf(port topology.PortID) []qos.Queue {
	defer n.lock()()
	return n.port(port).shaper.list()
}

// Ports lists a switch's ports, spare ones too.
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
	// Delay is that of all its links, the source's own included.
	Delay time.Duration
	// Meter is the first that it passed, on switch MeteredAt. Both are zero if there was none.
	Meter     openflow.Meter
	MeteredAt openflow.DatapathID
	// Hops are its links out of switches. The last leads to the host.
	Hops []Hop
}

// Hop is a traced packet's way out of one switch.
type Hop struct {
	Port   topology.PortID
	Delay  time.Duration
	Egress qos.Egress
	// Queue is the one that set_queue chose. It is zero if none was chosen, or the port lacks it.
	Queue qos.Queue
	// MAC is the frame's destination on this link.
	MAC openflow.MAC
}

// Trace walks a packet of a stream from a host through the network as it is now,
// changing nothing, and returns the copies that reach hosts, by host. The error
// tells of a loop, or of flows of equal priority that dispute the packet.
func (n *Network) Trace(host string, stream qos.Stream) ([]Copy, error) {
	defer n.lock()()
	h := n.host(host)
	var t tracer
	t.cross(h.port, h.datagram(stream, 0, 0), Copy{})
	slices.SortStableFunc(t.copies, func(a, b Copy) int { return cmp.Compare(a.Host, b.Host) })
	return t.copies, t.fault
}

type tracer struct {
	copies []Copy
	fault  error
}

func (t *tracer) cross(from *port, frame packet, sofar Copy) {
	if !from.carries() || t.fault != nil {
		return
	}
	in := from.peer
	if sofar.Delay += from.cable.delay; in.host != nil {
		sofar.Host = in.node
		t.copies = append(t.copies, sofar)
		return
	}
	if t.fault = frame.enter(in); t.fault != nil {
		return
	}
	frame.inPort = in.id.Number
	p := pass{sw: in.sw, dry: true}
	p.walk(transit{packet: frame})
	t.fault = p.ambiguity
	for _, out := range p.outputs {
		if out.out == nil || out.out.cable == nil {
			continue
		}
		next, hop := sofar, Hop{Port: out.out.id, Delay: out.out.cable.delay, Egress: out.out.egress(), MAC: out.dst}
		if q := out.out.shaper.queues[out.queue]; q != nil {
			hop.Queue = q.Queue
		}
		if out.meter != nil && next.MeteredAt == 0 {
			next.Meter, next.MeteredAt = out.meter.Meter, in.sw.id
		}
		next.Hops = append(slices.Clip(sofar.Hops), hop)
		t.cross(out.out, out.packet, next)
	}
}

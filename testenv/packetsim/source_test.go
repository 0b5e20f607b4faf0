package packetsim_test

import (
	"math/rand/v2"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/ovs/htb"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv/packetsim/internal/engine"
	"github.com/modacast/modacast/topology"
)

const smallestFrame, largestFrame topology.Size = 42, 1514

// conduct is how much a source sends.
type conduct int

const (
	// declared is all that the declaration allows.
	declared conduct = iota
	// tolerated is all that the meter allows.
	tolerated
	// cheating is twice the rate and four times the burst.
	cheating
)

// packet is a packet with what its source knows of it.
type packet struct {
	engine.Packet
	// sent is when the source sent it, and reached when it reached the first switch.
	sent, reached time.Duration
	// opensBurst and endsBurst mark the first and last packet that a full token bucket pays for.
	opensBurst, endsBurst bool
}

// source is a host that sends all that a token bucket allows, through a shaper and onto its link.
type source struct {
	*run
	session *session
	conduct conduct
	// sizes are the frame sizes that it mixes.
	sizes []topology.Size
	// inBursts has it wait for a full bucket after each burst. Otherwise it goes on at its rate.
	inBursts bool
	bucket   qos.Traffic
	packets  []*packet

	// next is the earliest time for another packet, and fullAt when the bucket is full if there is none.
	next, fullAt time.Duration
	// bursting says that a burst has begun and not ended.
	bursting bool
	// lastShaped is when the last frame left the shaper, and shaperFree and wireFree when the next can.
	lastShaped, shaperFree, wireFree time.Duration
	// probeAt is the earliest time for another queue probe.
	probeAt time.Duration
}

func newSource(r *run, session *session) *source {
	s := &source{run: r, session: session, inBursts: r.rng.IntN(2) == 0}
	s.conduct = pick(r.rng, declared, declared, declared, tolerated, cheating)
	s.sizes = pick(r.rng, []topology.Size{200}, []topology.Size{largestFrame}, []topology.Size{smallestFrame, 200, 700, largestFrame, largestFrame})
	if r.slowest {
		s.conduct = declared
	}
	if r.presses() {
		s.inBursts = false
		s.conduct = pick(r.rng, declared, tolerated, tolerated, cheating)
	}
	s.bucket = s.bucketFor(session.tree())
	return s
}

// bucketFor returns the bucket that the source uses under a tree's terms.
func (s *source) bucketFor(tree *controller.Session) qos.Traffic {
	switch s.conduct {
	case tolerated:
		return tree.Plan.Meter
	case cheating:
		return qos.Traffic{Rate: 2 * tree.Traffic.Rate, Burst: 4 * tree.Traffic.Burst}
	default:
		return tree.Traffic
	}
}

// keepTo has the source keep the terms of two trees at once. Its debt stays as it is, in bytes.
func (s *source) keepTo(one, other *controller.Session) {
	a := s.bucketFor(one)
	b := s.bucketFor(other)
	bucket := qos.Traffic{Rate: min(a.Rate, b.Rate), Burst: min(a.Burst, b.Burst)}
	if bucket == s.bucket {
		return
	}
	if s.fullAt > s.next {
		s.fullAt = s.next + bucket.Rate.TimeFor(s.bucket.Rate.Over(s.fullAt-s.next))
	}
	s.bucket = bucket
}

// restUntil keeps the source silent until a time.
func (s *source) restUntil(when time.Duration) { s.next = max(s.next, when) }

// sendUntil sends the packets that are due before a time. A burst ends with the smallest frame, which
// waits for all the rest, since HTB charges for a frame only after sending it.
func (s *source) sendUntil(end time.Duration) {
	s.restUntil(s.sim.Now())
	for s.next < end {
		p := &packet{sent: s.next, opensBurst: s.fullAt <= s.next}
		size := min(pick(s.rng, s.sizes...), s.bucket.Burst)
		tokens := s.bucket.Burst - s.bucket.Rate.Over(max(0, s.fullAt-s.next))
		inBurst := p.opensBurst || s.bursting
		switch {
		case inBurst && tokens >= 2*smallestFrame:
			size = min(size, tokens-smallestFrame)
		case inBurst:
			size = tokens
			p.endsBurst = true
		case tokens < size:
			p.sent += s.bucket.Rate.TimeFor(size - tokens)
		}
		if p.sent >= end {
			s.next = end
			return
		}
		s.next = p.sent
		s.fullAt = max(s.fullAt, p.sent) + s.bucket.Rate.TimeFor(size)
		s.send(p, size)
		if p.endsBurst && s.inBursts {
			s.next = s.fullAt
		}
	}
}

func (s *source) send(p *packet, size topology.Size) {
	tree := s.session.tree()
	p.Packet = engine.Packet{Session: s.session.index, Number: len(s.packets), Size: size}
	s.packets = append(s.packets, p)
	s.bursting = (s.bursting || p.opensBurst) && !p.endsBurst
	if p.opensBurst && p.sent >= s.probeAt {
		p.Probed = probedPorts(s.rng, tree)
		s.probeAt = p.sent + qos.ProbeInterval + tree.Delay
	}
	// The host is as noisy as a switch, and its link is shaped as a switch's is.
	link := s.links[tree.Plan.Ingress]
	ready := p.sent + s.adversary.Stall(engine.Device{}, &p.Packet, p.sent, s.allowanceOf(tree.Plan.Ingress.Switch))
	if link.Egress.Classes == nil {
		s.lastShaped = max(ready, s.lastShaped, s.shaperFree)
		s.shaperFree = max(s.shaperFree, s.lastShaped-htb.TimerSlack) + link.Egress.Rate.TimeFor(size)
		s.wireFree = max(s.wireFree, s.lastShaped) + link.Wire.TimeFor(size)
	} else {
		// A port with fixed queues has no shaper. Its budget has no slack either, so frames' times must not be rounded up.
		s.wireFree = max(s.wireFree, ready) + engine.Transmission(size, link.Wire)
	}
	p.reached = s.wireFree + link.Delay
	s.sim.Send(&p.Packet, tree.Plan.Stream, tree.Plan.Ingress, p.reached)
}

// probedPorts returns the ports of a tree's links at one depth, as the monitor probes them.
func probedPorts(rng *rand.Rand, tree *controller.Session) (ports []topology.PortID) {
	depths := tree.Depths()
	chosen := pick(rng, depths...)
	for i, depth := range depths {
		if i > 0 && depth == chosen {
			ports = append(ports, tree.Links[i].Out)
		}
	}
	return ports
}

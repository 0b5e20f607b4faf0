package engine

import (
	"cmp"
	"slices"
	"time"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// strictPort serves fixed queues in strict priority, and never interrupts a frame. A flood in queue 0 takes
// the wire whenever the classes leave it free. The traffic that nobody books goes ahead of every class.
type strictPort struct {
	*Simulation
	id   topology.PortID
	link Link

	// classes has the highest priority first.
	classes []sharedClass
	// other is the token bucket of the unbooked traffic, less the lower frame that may be on the wire.
	// otherFullAt is when that bucket is full again.
	other       qos.Traffic
	otherFullAt time.Duration
	// busy says that an event is scheduled for the end of the frame on the wire. Otherwise the flood has had
	// the wire since idleSince.
	busy      bool
	idleSince time.Duration
	// lastExit is when the latest frame of each session left each class.
	lastExit map[classMember]time.Duration
}

type classMember struct{ class, session int }

// sharedClass is a first-in, first-out queue that drops what does not fit.
type sharedClass struct {
	qos.Class
	waiting []queuedFrame
	// held counts a frame's bytes until its last bit has been sent.
	held topology.Size
	// hasDiscoveryProbe says that one of the frames held is a probe of discovery's.
	hasDiscoveryProbe bool
}

type queuedFrame struct {
	frame
	since       time.Duration
	isDiscovery bool
	// fill is the share of the buffer that was in use once the frame was in it.
	fill float64
}

func newStrictPort(s *Simulation, id topology.PortID, link Link) *strictPort {
	p := &strictPort{Simulation: s, id: id, link: link, other: link.Egress.Classes.Other, lastExit: map[classMember]time.Duration{}}
	p.link.Wire = cmp.Or(link.Wire, link.Egress.Classes.Service)
	p.other.Burst -= link.Egress.MaxFrame
	for _, class := range link.Egress.Classes.List {
		p.classes = append(p.classes, sharedClass{Class: class})
	}
	return p
}

// Fixed queues are there whether or not a session uses them.
func (*strictPort) setQueue(int, qos.Queue) {}
func (*strictPort) removeQueue(int)         {}

// enqueue drops a frame that names no class, since the flood fills queue 0.
func (p *strictPort) enqueue(queue qos.QueueID, f frame) {
	at := slices.IndexFunc(p.classes, func(c sharedClass) bool { return c.Queue == queue })
	if at < 0 {
		return
	}
	class := &p.classes[at]
	if at == 0 && !class.hasDiscoveryProbe && p.other.Burst >= topology.ProbeSize && p.otherFullAt <= p.now && !p.busy {
		p.chargeOther(topology.ProbeSize)
		class.hasDiscoveryProbe = class.push(queuedFrame{since: p.now, isDiscovery: true})
	}
	if slices.Contains(f.Probed, p.id) {
		class.push(queuedFrame{since: p.now})
	}
	class.push(queuedFrame{frame: f, since: p.now})
	if !p.busy {
		p.busy = true
		p.At(p.now+p.floodLeft(), p.serve)
	}
}

func (c *sharedClass) push(f queuedFrame) (fits bool) {
	if c.held+f.size() > c.Buffer {
		return false
	}
	c.held += f.size()
	f.fill = float64(c.held) / float64(c.Buffer)
	c.waiting = append(c.waiting, f)
	return true
}

// floodLeft returns how much longer the flood's present frame has the wire.
func (p *strictPort) floodLeft() time.Duration {
	whole := Transmission(p.link.Egress.MaxFrame, p.link.Wire)
	if whole == 0 || p.adversary.Ambushes(p.id) {
		return whole
	}
	return whole - (p.now-p.idleSince)%whole
}

// otherTokens returns how many bytes of unbooked traffic can be sent now.
func (p *strictPort) otherTokens() topology.Size {
	return p.other.Burst - p.other.Rate.Over(max(0, p.otherFullAt-p.now))
}

func (p *strictPort) chargeOther(size topology.Size) {
	if p.other.Rate == 0 {
		p.other.Burst -= size
		return
	}
	p.otherFullAt = max(p.otherFullAt, p.now) + p.other.Rate.TimeFor(size)
}

// serve starts the next frame, now that the wire is free.
func (p *strictPort) serve() {
	at := slices.IndexFunc(p.classes, func(c sharedClass) bool { return len(c.waiting) > 0 })
	if at < 0 {
		p.busy = false
		p.idleSince = p.now
		return
	}
	if size := min(p.otherTokens(), p.link.Egress.MaxFrame); size >= topology.ProbeSize {
		p.chargeOther(size)
		p.At(p.now+Transmission(size, p.link.Wire), p.serve)
		return
	}
	class := &p.classes[at]
	f := class.waiting[0]
	class.waiting = class.waiting[1:]
	p.At(p.now+Transmission(f.size(), p.link.Wire), func() {
		class.held -= f.size()
		class.hasDiscoveryProbe = class.hasDiscoveryProbe && !f.isDiscovery
		p.leave(at, f)
		p.serve()
	})
}

// leave puts a frame whose last bit has been sent on its way, unless the adversary has it linger.
func (p *strictPort) leave(class int, f queuedFrame) {
	if f.Packet == nil {
		return
	}
	member := classMember{class, f.Session}
	exit := max(p.now, p.lastExit[member])
	if p.adversary.Lingers(p.id, f.Packet) {
		exit = max(exit, f.since+p.classes[class].Limit)
	}
	p.lastExit[member] = exit
	crossing := Crossing{Out: p.id, Arrival: exit + p.link.Delay, Queued: p.now - f.since, Fill: f.fill}
	// A frame in a higher class can overtake this one, so the far switch must not learn of it before it arrives.
	p.At(crossing.Arrival, func() { p.deliver(f.frame, p.link.To, crossing) })
}

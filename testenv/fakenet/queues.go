package fakenet

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/modacast/modacast/internal/ovs/htb"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// unshapedLimit is the reservable rate that package tc gives a virtual link with no rate limit.
const unshapedLimit = 100 * topology.Mbit

// shaper holds the queues of one port.
type shaper struct {
	// queues is nil unless the port is set up. It includes the probes' queue.
	queues map[qos.QueueID]*queue
	// offered is the reservable rate that Ensure last returned to the controller.
	offered topology.Rate
	adjust  func(*qos.Egress)
	failure error
}

type queue struct {
	qos.Queue
	qos.QueueCount
	bytes   uint64
	addedAt time.Duration
}

func (s *shaper) list() []qos.Queue {
	queues := inOrder(s.queues, func(q *queue) qos.Queue { return q.Queue })
	return slices.DeleteFunc(queues, func(q qos.Queue) bool { return q.Rate == 0 && q.Stream == qos.Stream{} })
}

// egress returns what the port can guarantee, before any function from [Network.AdjustEgress] is applied.
// For a hardware port it gives only the rate, since the rest is in the controller's configuration.
func (p *port) egress() qos.Egress {
	rate := htb.VirtualWire
	limit := unshapedLimit
	if p.link != nil && p.link.rate > 0 {
		rate = p.link.rate
		limit = p.link.rate
	}
	if p.sw.hardware != nil {
		return qos.Egress{Rate: rate}
	}
	return htb.Egress(rate, htb.VirtualWire, limit, htb.EthernetFrame)
}

// Queues returns the back end for the switches' queues. It is also a [qos.QueueCounter].
func (n *Network) Queues() qos.Queues { return backend{n} }

type backend struct{ *Network }

var _ qos.QueueCounter = backend{}

func (n backend) Ensure(desc topology.Port, queues []qos.Queue) (qos.Egress, error) {
	unlock := n.lock()
	p := n.findPort(desc.ID)
	if p == nil {
		unlock()
		return qos.Egress{}, noSuchPort(desc.ID)
	}
	egress := p.egress()
	if adjust := p.shaper.adjust; adjust != nil {
		// adjust is the caller's code, so it runs without the lock.
		unlock()
		adjust(&egress)
		unlock = n.lock()
	}
	dead := p.sw.dead
	failure := p.shaper.failure
	if p.sw.hardware != nil {
		failure = errFixedQueues
	}
	if !dead && failure == nil {
		n.setQueues(p, egress, queues)
	}
	unlock()

	switch {
	case dead:
		return qos.Egress{}, noSuchPort(desc.ID)
	case failure != nil:
		return qos.Egress{}, fmt.Errorf("%v: %w", p, failure)
	}
	return egress, nil
}

func noSuchPort(id topology.PortID) error {
	return fmt.Errorf("port %v does not exist, so its queues cannot be set", id)
}

// setQueues replaces a port's queues. A queue keeps its counters if its id and its stream stay the same.
func (n backend) setQueues(p *port, egress qos.Egress, queues []qos.Queue) {
	n.checkQueues(p, egress, queues)
	kept := map[qos.QueueID]*queue{}
	for _, want := range append(slices.Clip(queues), qos.Queue{ID: topology.ProbeQueue}) {
		q := p.shaper.queues[want.ID]
		if q == nil || q.Stream != want.Stream {
			q = &queue{addedAt: n.now}
		}
		q.Queue = want
		kept[want.ID] = q
	}
	p.shaper.queues = kept
	p.shaper.offered = egress.Reservable
}

// checkQueues records a violation for each mistake in the queues that the controller requests for a port.
func (n backend) checkQueues(p *port, egress qos.Egress, queues []qos.Queue) {
	var before, after topology.Rate
	for _, q := range p.shaper.queues {
		before += q.Rate
	}
	ids := map[qos.QueueID]bool{}
	streams := map[qos.Stream]bool{}
	for _, q := range queues {
		switch {
		case q.ID == 0 || q.ID == topology.ProbeQueue:
			n.violate("%v is given queue %d, which is not for sessions", p, q.ID)
		case ids[q.ID]:
			n.violate("%v is given queue %d twice", p, q.ID)
		case streams[q.Stream]:
			n.violate("%v is given two queues for %v", p, q.Stream)
		case q.Rate <= 0:
			n.violate("%v is given queue %d with no rate", p, q.ID)
		}
		ids[q.ID] = true
		streams[q.Stream] = true
		after += q.Rate
	}
	// A link's rate can fall below the sum of its queues. That is a violation only if the controller raises the sum
	// after it has been told of the lower rate.
	if limit := cmp.Or(p.shaper.offered, egress.Reservable); after > max(limit, egress.Reservable, before) {
		n.violate("%v is overbooked: its queues sum to %v, and %v can be reserved", p, after, egress.Reservable)
	}
	if len(queues) > max(egress.MaxQueues, len(p.shaper.queues)-1) {
		n.violate("%v is given %d queues, and has room for %d", p, len(queues), egress.MaxQueues)
	}
}

func (n backend) Release(id topology.PortID) error {
	defer n.lock()()
	if p := n.findPort(id); p != nil && p.sw.hardware == nil {
		p.shaper.queues = nil
	}
	return nil
}

func (n backend) Count(id topology.PortID) (counts map[qos.QueueID]qos.QueueCount, ok bool) {
	defer n.lock()()
	p := n.findPort(id)
	if p == nil || p.shaper.queues == nil || p.sw.hardware != nil {
		return nil, false
	}
	counts = map[qos.QueueID]qos.QueueCount{}
	for id, q := range p.shaper.queues {
		if id != topology.ProbeQueue {
			counts[id] = q.QueueCount
		}
	}
	return counts, true
}

// AdjustEgress sets a function that modifies what the given ports report that they can guarantee. If no port is
// given, it applies to all existing ports. A nil function removes the adjustment. adjust runs on the goroutine that
// calls Ensure or [Network.Trace], without the network's lock, so calls may be concurrent.
func (n *Network) AdjustEgress(adjust func(*qos.Egress), ports ...topology.PortID) {
	defer n.lock()()
	for _, id := range ports {
		n.port(id).shaper.adjust = adjust
	}
	if len(ports) > 0 {
		return
	}
	for _, sw := range n.switches {
		for _, p := range sw.ports {
			p.shaper.adjust = adjust
		}
	}
}

// FailQueues makes Ensure return err for a port, and leave the port's queues unchanged. A nil error ends the failure.
func (n *Network) FailQueues(port topology.PortID, err error) {
	defer n.lock()()
	n.port(port).shaper.failure = err
}

// CountDrops adds to a queue's count of dropped frames. The simulated queues never drop a frame by themselves.
func (n *Network) CountDrops(port topology.PortID, id qos.QueueID, frames uint64) {
	defer n.lock()()
	q := n.port(port).shaper.queues[id]
	if q == nil {
		panic(fmt.Sprintf("fakenet: port %v has no queue %d", port, id))
	}
	q.Dropped += frames
}

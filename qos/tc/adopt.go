package tc

import (
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Leave implements [qos.Leaver].
func (b *Backend) Leave(id topology.PortID) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.ports, id)
}

// inherit takes up the queues that an earlier run left in its tree. Each is taken for
// the one that is wanted under its id, and has its filters checked.
func inherit(seen observation, want []qos.Queue) map[qos.QueueID]*ownQueue {
	have := map[qos.QueueID]*ownQueue{}
	for _, class := range seen.classes {
		if number := uint16(class.Attrs().Handle); number > defaultClass && number < probeClass {
			own := &ownQueue{Queue: qos.Queue{ID: qos.QueueID(number - 1)}, inherited: true}
			if at := slices.IndexFunc(want, func(q qos.Queue) bool { return q.ID == own.ID }); at >= 0 {
				own.Queue = want[at]
			}
			have[own.ID] = own
		}
	}
	return have
}

// Engage has ports taken over as soon as they are ready, as they are once any has a
// session. Linux drops what a port sends in the instant that its qdisc is replaced, so
// until then only a congested one is, whose probes could not get through otherwise.
func (b *Backend) Engage() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.eager = true
}

// noteSessions keeps track of since when any port has had a session.
func (b *Backend) noteSessions(wanted bool) {
	for _, p := range b.ports {
		wanted = wanted || len(p.queues) > 0
	}
	if !wanted {
		b.engagedAt = time.Time{}
	} else if b.engagedAt.IsZero() {
		b.engagedAt = time.Now()
	}
}

// mayWait reports whether a port that has no session is better left as it is.
func (b *Backend) mayWait(p *port, seen observation, egress qos.Egress) bool {
	switch {
	case !p.kept.none() || congested(seen, p.found, egress):
		return false
	case b.engagedAt.IsZero() && !b.eager:
		return true
	}
	// A first session shows that the network has been built.
	return p.beingBuilt() && b.engagedAt.Before(p.foundAt)
}

// congested reports whether a port holds more than its link and a few frames do.
func congested(seen observation, found shaping, egress qos.Egress) bool {
	if seen.root() == nil || seen.root().Attrs().Statistics == nil || seen.root().Attrs().Statistics.Queue == nil {
		return false
	}
	queue, room := seen.root().Attrs().Statistics.Queue, 4*egress.MaxFrame
	if netem, ok := found.queue.(*netlink.Netem); ok {
		if room += egress.Rate.Over(fromTicks(netem.Latency)); queue.Qlen >= netem.Limit {
			return true
		}
	}
	return topology.Size(queue.Backlog) > room
}

package tc

import (
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Count implements [qos.QueueCounter]. A queue's probes count as its frames, and
// what the link's own netem loses counts as dropped.
func (b *Backend) Count(id topology.PortID) (map[qos.QueueID]qos.QueueCount, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	p := b.ports[id]
	if p == nil {
		return nil, false
	}
	classes, err := b.kernel.classes(p.link, rootHandle)
	if err != nil {
		return nil, false
	}
	seen, counts := observation{classes: classes}, map[qos.QueueID]qos.QueueCount{}
	for id, queue := range p.queues {
		if class := seen.htbClass(classHandle(classOf(id))); class != nil && class.Statistics != nil {
			advance(&queue.count.Sent, class.Statistics.Basic.Packets)
			advance(&queue.count.Dropped, class.Statistics.Queue.Drops)
		}
		counts[id] = queue.count
	}
	return counts, true
}

// advance moves a total on to a counter of 32 bits, which may have wrapped.
func advance(total *uint64, counter uint32) { *total += uint64(counter - uint32(*total)) }

package plugin

import (
	"context"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// count reads the counters of our meters, queues and duties. An audit has just read
// the flows'. A switch that does not give one of them simply has none to report.
func (a *agent) count(ctx context.Context) {
	p, counts := a.plugin, a.counts
	counts.Edition, counts.Queues = a.audits, map[openflow.PortNo]map[qos.QueueID]qos.QueueCount{}
	if len(a.order.meters) > 0 {
		meters, _ := openflow.Read(ctx, a.served, openflow.Query[openflow.MeterStats]{})
		counts.Meters = make(map[openflow.MeterID]openflow.MeterStats, len(meters))
		for _, meter := range meters {
			counts.Meters[meter.ID] = meter
		}
	}
	for number := range a.order.queues {
		counts.Queues[number] = a.countQueues(ctx, number)
	}
	if len(a.duties) > 0 {
		counts.Held = p.config.Holders.Count(a.id)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if a.sw == a.served {
		p.counts[a.id] = &counts
	}
}

func (a *agent) countQueues(ctx context.Context, port openflow.PortNo) map[qos.QueueID]qos.QueueCount {
	if counter, counts := a.plugin.config.Queues.(qos.QueueCounter); counts {
		if byQueue, ok := counter.Count(topology.PortID{Switch: a.id, Number: port}); ok {
			return byQueue
		}
	}
	stats, _ := openflow.Read(ctx, a.served, openflow.Query[openflow.QueueStats]{ID: uint32(port)})
	byQueue := make(map[qos.QueueID]qos.QueueCount, len(stats))
	for _, queue := range stats {
		byQueue[qos.QueueID(queue.Queue)] = qos.QueueCount{Sent: queue.Packets, Dropped: queue.Dropped}
	}
	return byQueue
}

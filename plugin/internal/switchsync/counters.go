package switchsync

import (
	"context"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Counters are a switch's at one audit. They never change.
type Counters struct {
	// Generation differs from one audit to the next.
	Generation int
	// Standing has the packets of the flows that belong to no session and are for one port.
	Standing map[openflow.Match]uint64
	// Arrivals has the packets that each session's flows have taken from each port. Only their lower 32 bits are kept.
	Arrivals map[Arrival]uint32
	Meters   map[openflow.MeterID]openflow.MeterStats
	Queues   map[openflow.PortNo]map[qos.QueueID]qos.QueueCount
	Held     map[qos.Stream]qos.HoldCount
	// Wiped says that another controller keeps deleting our rules, and their counters with them.
	Wiped bool
}

// Arrival is a session's id, and a port by which its packets enter a switch.
type Arrival struct {
	Session uint32
	Port    openflow.PortNo
}

func countFlows(pages [][]openflow.FlowStats, sessions int) Counters {
	counters := Counters{Standing: map[openflow.Match]uint64{}, Arrivals: make(map[Arrival]uint32, sessions)}
	for _, flows := range pages {
		for i := range flows {
			flow := &flows[i].Flow
			session := uint32(flow.Cookie)
			switch {
			case flow.Match.InPort == 0:
			case session == 0:
				counters.Standing[flow.Match] = flows[i].Packets
			default:
				counters.Arrivals[Arrival{session, flow.Match.InPort}] += uint32(flows[i].Packets)
			}
		}
	}
	return counters
}

// readCounters reads the counters of our meters, queues and duties. An audit has just read those
// of the flows. A switch that does not give some of them simply has none to report.
func (r *reconciler) readCounters(ctx context.Context) {
	counters := r.flowCounters
	counters.Generation = r.audits
	counters.Wiped = r.deletions.warning != ""
	if len(r.desired.metered) > 0 {
		meters, _ := openflow.Read(ctx, r.connection, openflow.Query[openflow.MeterStats]{})
		counters.Meters = make(map[openflow.MeterID]openflow.MeterStats, len(meters))
		for _, meter := range meters {
			counters.Meters[meter.ID] = meter
		}
	}
	counters.Queues = map[openflow.PortNo]map[qos.QueueID]qos.QueueCount{}
	for number := range r.desired.queues {
		counters.Queues[number] = r.readQueueCounters(ctx, number)
	}
	if len(r.duties) > 0 {
		counters.Held = r.Holders.Count(r.id)
	}
	r.states.setCounters(r.id, r.connection, &counters)
}

func (r *reconciler) readQueueCounters(ctx context.Context, port openflow.PortNo) map[qos.QueueID]qos.QueueCount {
	if counter, counts := r.Queues.(qos.QueueCounter); counts {
		if byQueue, ok := counter.Count(topology.PortID{Switch: r.id, Number: port}); ok {
			return byQueue
		}
	}
	stats, _ := openflow.Read(ctx, r.connection, openflow.Query[openflow.QueueStats]{ID: uint32(port)})
	byQueue := make(map[qos.QueueID]qos.QueueCount, len(stats))
	for _, queue := range stats {
		byQueue[qos.QueueID(queue.Queue)] = qos.QueueCount{Sent: queue.Packets, Dropped: queue.Dropped}
	}
	return byQueue
}

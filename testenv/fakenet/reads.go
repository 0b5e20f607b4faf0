package fakenet

import (
	"math"
	"slices"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

const typeMultipartRequest = 18

// answer is the reply to a multipart request. The connection's writer splits it into pages, without the network's
// lock.
type answer[T openflow.Entry] struct {
	xid     uint32
	entries []T
}

// AppendBinary encodes the entries in pages of up to 512. It halves the page size whenever a page is too large for
// one message.
func (a answer[T]) AppendBinary(buf []byte) ([]byte, error) {
	rest := a.entries
	count := 512
	for {
		count = min(count, len(rest))
		longer, err := openflow.Envelope{XID: a.xid, Message: &openflow.Page[T]{More: count < len(rest), Entries: rest[:count]}}.AppendBinary(buf)
		switch {
		case err != nil && count > 1:
			count /= 2
		case err != nil || count == len(rest):
			return longer, err
		default:
			buf = longer
			rest = rest[count:]
		}
	}
}

func reply[T openflow.Entry](c *channel, xid uint32, entries ...T) refusal {
	c.send(answer[T]{xid, entries})
	return accepted
}

// read answers a multipart request.
func (sw *bridge) read(c *channel, request openflow.Envelope) refusal {
	switch xid := request.XID; query := request.Message.(type) {
	case *openflow.Query[openflow.Description]:
		return reply(c, xid, openflow.Description{Manufacturer: "modacast", Hardware: "fakenet", Datapath: sw.name})
	case *openflow.Query[openflow.Port]:
		local := openflow.Port{Number: openflow.PortLocal, MAC: portMAC(topology.PortID{Switch: sw.id}), Name: sw.name, Config: configDown, State: stateDown}
		ports := []openflow.Port{local}
		for _, p := range sw.ports {
			ports = append(ports, p.describe())
		}
		return reply(c, xid, ports...)
	case *openflow.Query[openflow.PortStats]:
		return reply(c, xid, sw.portStats(openflow.PortNo(query.ID))...)
	case *openflow.Query[openflow.QueueStats]:
		if query.ID != 0 && sw.port(openflow.PortNo(query.ID)) == nil {
			return badQueuePort
		}
		return reply(c, xid, sw.queueStats(openflow.PortNo(query.ID))...)
	case *openflow.Query[openflow.FlowStats]:
		if why := sw.checkMatch(query.Match); why != accepted {
			return why
		}
		var stats []openflow.FlowStats
		if query.CookieMask != math.MaxUint64 {
			stats = make([]openflow.FlowStats, 0, sw.flows.Len())
		}
		for f := range sw.flowsWithin(patternOf(query.Match), query.Cookie, query.CookieMask) {
			stats = append(stats, sw.statsOf(f))
		}
		return reply(c, xid, stats...)
	case *openflow.Query[openflow.Group]:
		return reply(c, xid, inOrder(sw.groups, func(g *group) openflow.Group { return g.Group })...)
	case *openflow.Query[openflow.GroupFeatures]:
		return reply(c, xid, sw.groupFeatures())
	case *openflow.Query[openflow.MeterFeatures]:
		return reply(c, xid, sw.meterFeatures())
	case *openflow.Query[openflow.Meter]:
		return readMeters(c, xid, query.ID, func(m *meter) openflow.Meter { return m.Meter })
	case *openflow.Query[openflow.MeterStats]:
		return readMeters(c, xid, query.ID, func(m *meter) openflow.MeterStats {
			return openflow.MeterStats{
				ID: m.ID, Flows: uint32(len(m.users)), Packets: m.offered.Packets, Bytes: m.offered.Bytes,
				Age: sw.ageSince(m.addedAt), Bands: slices.Clone(m.exceeded),
			}
		})
	}
	return sw.readEncoded(c, request)
}

func readMeters[T openflow.Entry](c *channel, xid, id uint32, entry func(*meter) T) refusal {
	if id == 0 {
		return reply(c, xid, inOrder(c.sw.meters, entry)...)
	}
	if m := c.sw.meters[openflow.MeterID(id)]; m != nil {
		return reply(c, xid, entry(m))
	}
	return unknownMeter
}

// portStats returns the counters of one port, or of every port if number is zero.
func (sw *bridge) portStats(number openflow.PortNo) (stats []openflow.PortStats) {
	if number == 0 || number == openflow.PortLocal {
		stats = append(stats, openflow.PortStats{Port: openflow.PortLocal, Age: sw.ageSince(0)})
	}
	for _, p := range sw.ports {
		if number == 0 || number == p.id.Number {
			p.stats.Port = p.id.Number
			p.stats.Age = sw.ageSince(0)
			stats = append(stats, p.stats)
		}
	}
	return stats
}

func (sw *bridge) queueStats(number openflow.PortNo) (stats []openflow.QueueStats) {
	for _, p := range sw.ports {
		if number == 0 || number == p.id.Number {
			stats = append(stats, inOrder(p.shaper.queues, func(q *queue) openflow.QueueStats {
				return openflow.QueueStats{Port: p.id.Number, Queue: uint32(q.ID), Bytes: q.bytes, Packets: q.Sent, Dropped: q.Dropped, Age: sw.ageSince(q.addedAt)}
			})...)
		}
	}
	return stats
}

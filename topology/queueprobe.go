package topology

import (
	"net/netip"
	"time"
)

// ProbeSize is the most that a probe through a session's queue takes.
const ProbeSize Size = 96

type queueKey struct {
	port  PortID
	queue uint16
}

// QueueSample is what became of a probe through a session's queue.
type QueueSample struct {
	// Arrived says that it has got through, and Delay how long the link took.
	Arrived bool
	Delay   time.Duration
	// Doubtful says that the answer may have waited in a busy host's own queue.
	Doubtful bool

	sent time.Duration
}

// ProbeThrough returns a probe to send at once through a queue of a port. On a link to
// hosts it asks the one that is named. The caller must leave room for it in the
// queue, and end it with [Discovery.TakeSample].
func (d *Discovery) ProbeThrough(from PortID, queue uint16, host netip.Addr, vlan uint16, now time.Time) (Outgoing, bool) {
	port, key, elapsed := d.port(from), hostKey{host, vlan}, now.Sub(d.epoch)
	var frame []byte
	switch {
	case port == nil || !port.Queued:
		return Outgoing{}, false
	case port.link != nil:
		frame = shortProbe(stamp{from, elapsed}, queue, d.key)
	case port.hosts[key] != nil:
		q := d.searches[key].question(queue, elapsed)
		q.to = port.hosts[key].MAC
		frame = q.frame()
	default:
		return Outgoing{}, false
	}
	d.samples[queueKey{from, queue}] = QueueSample{sent: elapsed}
	return d.packetOut(from, queue, frame), true
}

// TakeSample returns what became of the last probe through a queue, and forgets it.
func (d *Discovery) TakeSample(from PortID, queue uint16) QueueSample {
	sample := d.samples[queueKey{from, queue}]
	delete(d.samples, queueKey{from, queue})
	return sample
}

func (d *Discovery) queueProbeCrossed(s stamp, queue uint16, arrival PortID, now time.Duration) {
	if from := d.port(s.from); from != nil && from.link != nil && from.link.to.ID == arrival {
		control := (from.owner.loop.typical + from.link.to.owner.loop.typical) / 2
		d.queueProbeArrived(s.from, queue, s.sent, now-s.sent-control, true)
	}
}

func (d *Discovery) queueProbeArrived(from PortID, queue uint16, sent, delay time.Duration, trusted bool) {
	key := queueKey{from, queue}
	if sample, awaited := d.samples[key]; awaited && sample.sent == sent && !sample.Arrived {
		d.samples[key] = QueueSample{Arrived: true, Delay: max(0, delay), Doubtful: !trusted, sent: sent}
	}
}

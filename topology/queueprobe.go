package topology

import (
	"net/netip"
	"time"
)

// ProbeSize is the largest size of a probe that is sent through a session's queue.
const ProbeSize Size = 96

// noiseReach converts a spread, which is the median minus the quickest sample, into how far above the quickest a
// single sample may lie.
const noiseReach = 8

type queueKey struct {
	port  PortID
	queue uint16
}

// QueueSample is the outcome of a probe through a session's queue.
type QueueSample struct {
	// Arrived says that the probe crossed the link. Delay is how long that took, including queueing.
	Arrived bool
	Delay   time.Duration
	// Noise is how much of Delay a noisy control channel may have added.
	Noise time.Duration
	// Doubtful says that the probe may have waited for an unknown time in a control channel, or in a busy host's
	// transmit queue.
	Doubtful bool

	sent time.Duration
}

// ProbeThrough returns a probe to send at once through a queue of a port. On an edge port the probe is addressed
// to host. The caller must reserve room for the probe in the queue, and collect the outcome with
// [Discovery.TakeSample].
func (d *Discovery) ProbeThrough(from PortID, queue uint16, host netip.Addr, vlan uint16, now time.Time) (Outgoing, bool) {
	port := d.port(from)
	key := hostKey{host, vlan}
	elapsed := now.Sub(d.epoch)
	var frame []byte
	switch {
	case port == nil || !port.Queued:
		return Outgoing{}, false
	case port.link != nil && port.Bridged:
		frame = flooded(shortProbe(stamp{from, elapsed}, queue, d.signer))
	case port.link != nil:
		frame = shortProbe(stamp{from, elapsed}, queue, d.signer)
	case port.hosts[key] != nil:
		probe := d.searches[key].nextProbe(queue, elapsed)
		probe.to = port.hosts[key].MAC
		frame = probe.frame()
	default:
		return Outgoing{}, false
	}
	d.samples[queueKey{from, queue}] = QueueSample{sent: elapsed}
	d.escort(port, elapsed)
	return d.packetOut(from, queue, frame), true
}

// TakeSample returns the outcome of the last probe through a queue, and forgets that probe.
func (d *Discovery) TakeSample(from PortID, queue uint16) QueueSample {
	sample := d.samples[queueKey{from, queue}]
	delete(d.samples, queueKey{from, queue})
	return sample
}

func (d *Discovery) queueProbeCrossed(s stamp, queue uint16, arrival PortID, now time.Duration) {
	if from := d.port(s.from); from != nil && from.link != nil && from.link.to.ID == arrival {
		control := (from.owner.loop.typical + from.link.to.owner.loop.typical) / 2
		d.queueProbeArrived(s.from, queue, s.sent, now-s.sent-control, from.owner.loop.spread+from.link.to.owner.loop.spread, true)
	}
}

func (d *Discovery) queueProbeArrived(from PortID, queue uint16, sent, delay, noise time.Duration, trusted bool) {
	key := queueKey{from, queue}
	if sample, awaited := d.samples[key]; awaited && sample.sent == sent && !sample.Arrived {
		d.samples[key] = QueueSample{
			Arrived: true, Delay: max(0, delay), Noise: noiseReach * max(0, noise-usualSpread), Doubtful: !trusted || noise >= shifting, sent: sent,
		}
	}
}

package topology

import "time"

// hostOverdue is how long a host must be silent for its probes to be sent even when a port's budget is nearly spent.
const hostOverdue = time.Second

// probeClass is the fixed queue that discovery shares with sessions on a port, and the token bucket to which it keeps
// there. Its zero value stands for a port that has a [ProbeQueue], which needs no limit.
type probeClass struct {
	queue uint16
	rate  Rate
	burst Size
	// fullAt is when the bucket will be full again.
	fullAt time.Duration
}

// SetProbeClass makes discovery use a queue of a port in place of [ProbeQueue]. Sessions share that queue, so discovery
// keeps to a token bucket there. A queue of zero undoes that, and the port then has no queues until [Discovery.SetRate] is called.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (d *Discovery) SetProbeClass(id PortID, queue uint16, rate Rate, burst Size) {
	port := d.port(id)
	if port == nil {
		return
	}
	if queue == 0 && port.class.queue != 0 {
		port.Queued = false
		d.graph = nil
	}
	port.class = probeClass{queue, rate, burst, port.class.fullAt}
}

// admits reports whether the bucket has this many bytes.
func (c *probeClass) admits(size Size, now time.Duration) bool {
	return c.queue == 0 || max(c.fullAt, now)+c.rate.TimeFor(size) <= now+c.rate.TimeFor(c.burst)
}

// hasSpare reports whether a probe that can wait may be sent. Such probes leave a quarter of the bucket to the others.
func (c *probeClass) hasSpare(now time.Duration) bool { return c.admits(c.burst/4+ProbeSize, now) }

// choose charges for a frame, and returns its queue. A frame that is over the budget takes queue 0, where it delays no session.
func (c *probeClass) choose(size Size, now time.Duration) uint16 {
	switch {
	case c.queue == 0:
		return ProbeQueue
	case !c.admits(size, now):
		return 0
	}
	c.fullAt = max(c.fullAt, now) + c.rate.TimeFor(size)
	return c.queue
}

// probeOut returns the message that sends one of discovery's own frames out of a port, ahead of any flood.
func (d *Discovery) probeOut(from PortID, frame []byte, now time.Duration) Outgoing {
	queue := uint16(ProbeQueue)
	if port := d.port(from); port != nil {
		queue = port.class.choose(Size(max(len(frame), minFrameLength)), now)
	}
	return d.packetOut(from, queue, frame)
}

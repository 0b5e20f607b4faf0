package topology

import "time"

// netem is the delay that a port's qdisc is set to add.
type netem struct{ delay, jitter time.Duration }

// SetNetem records the delay and jitter that a port's qdisc is set to add. When they change, the estimates
// of the port's link start again, since their samples were taken under the old setting.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (d *Discovery) SetNetem(id PortID, delay, jitter time.Duration) {
	port := d.port(id)
	if port == nil || port.netem == (netem{delay, jitter}) {
		return
	}
	port.netem = netem{delay, jitter}
	if link := port.link; link != nil {
		link.restart()
		// Each direction's estimate is computed from the samples of both directions.
		if back := link.to.link; back != nil && back.to == port {
			back.restart()
		}
	}
	for _, host := range port.hosts {
		*host = hostState{Host: host.Host, port: port, heardAt: host.heardAt, listed: host.listed}
		host.Delay = port.netem.floor(Delay{})
	}
	d.graph = nil
}

func (l *linkState) restart() {
	*l = linkState{from: l.from, to: l.to, watch: l.watch, lastSent: l.lastSent, delay: l.from.netem.floor(Delay{})}
}

// floor raises an estimate to the netem's own delay, since a link cannot be quicker than that on average. An estimate
// favours the quicker samples, so with jitter it would be too low. The upper bound rises
// by the same amount, and the lower bound does not change. An estimate that has not settled is raised too, because the API shows it.
func (n netem) floor(estimate Delay) Delay {
	if short := n.delay - estimate.Measured; short > 0 {
		estimate.Measured += short
		estimate.Most += short
	}
	return estimate
}

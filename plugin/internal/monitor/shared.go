package monitor

import (
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// A class delays all of its sessions alike, so they share its probes. At most one probe is under way in a class. A session
// that wants one meanwhile waits for the same outcome. All of this belongs to the monitor's goroutine.

// classID names a fixed queue.
type classID struct {
	port  topology.PortID
	queue qos.QueueID
}

// flight is one probe through a class.
type flight struct {
	// waiting counts the sessions that have yet to read the outcome.
	waiting int
	// landed says that sample has been taken from discovery.
	landed bool
	sample topology.QueueSample
}

// classProbes has the probe that is under way in each class.
type classProbes map[classID]*flight

// sessionProber is one session's view of the probes. It passes those of the session's own queues straight on.
type sessionProber struct {
	Prober
	underWay classProbes
	// joined has the flights whose outcome the session has yet to read.
	joined classProbes
	// leaving says that the session has ended, and so has not waited long enough to judge a probe.
	leaving bool
}

// join has the session wait for a class's probe. It reports whether that probe is still to be sent.
func (p sessionProber) join(class classID) (isNew bool) {
	f := p.underWay[class]
	if f == nil {
		f = &flight{}
		p.underWay[class] = f
	}
	f.waiting++
	p.joined[class] = f
	return f.waiting == 1
}

// Take implements [Prober].
func (p sessionProber) Take(from topology.PortID, queue qos.QueueID) topology.QueueSample {
	class := classID{from, queue}
	f := p.joined[class]
	if f == nil {
		if p.underWay[class] != nil {
			// The session sent no probe on this link, and the one that is under way belongs to others.
			return topology.QueueSample{}
		}
		return p.Prober.Take(from, queue)
	}
	delete(p.joined, class)
	f.waiting--
	if !f.landed && (!p.leaving || f.waiting == 0) {
		f.sample = p.Prober.Take(from, queue)
		f.landed = true
		delete(p.underWay, class)
	}
	return f.sample
}

// proberOf returns a session's view of the probes.
func (m *Monitor) proberOf(w *watched) sessionProber {
	return sessionProber{Prober: m.config.Discovery, underWay: m.classProbes, joined: w.joined}
}

// toSend returns the probes that must really be sent, of those that a session wants.
func (m *Monitor) toSend(w *watched, wanted []probe) []probe {
	fresh := wanted[:0]
	for _, p := range wanted {
		if p.shared && w.joined == nil {
			w.joined = classProbes{}
		}
		if !p.shared || m.proberOf(w).join(classID{p.from, p.queue}) {
			fresh = append(fresh, p)
		}
	}
	return fresh
}

package engine

import (
	"slices"
	"time"

	"github.com/modacast/modacast/internal/ovs/htb"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// bucket is a token bucket that may send a frame of any size unless its token count is negative.
// As in HTB, that token debt is stored as a time, so a change of rate does not shorten it.
type bucket struct {
	rate topology.Rate
	// readyAt is when the token debt ends. An idle bucket saves tokens for at most htb.TimerSlack.
	readyAt time.Duration
}

func (b *bucket) charge(now time.Duration, size topology.Size) {
	b.readyAt = max(b.readyAt, now-htb.TimerSlack) + Transmission(size, b.rate)
}

// Transmission returns the time that a frame takes at a rate, rounded down.
func Transmission(size topology.Size, rate topology.Rate) time.Duration {
	return time.Duration(int64(size) * 8e9 / int64(rate))
}

type class struct {
	session      int
	id           qos.QueueID
	own, ceiling bucket
	waiting      []frame
	limit        int
	// deficit is how many bytes the class may still send in its round-robin turn.
	deficit topology.Size
}

// The levels at which a class can send.
const (
	ownTokens = iota
	borrowed
)

func (p *port) readyAt(c *class, level int) time.Duration {
	if level == borrowed {
		return max(c.ceiling.readyAt, p.parent.readyAt)
	}
	return max(c.ceiling.readyAt, c.own.readyAt)
}

// port is an HTB qdisc in front of a wire. A class that has its own tokens sends regardless of
// the parent's tokens. Otherwise it borrows from the parent. Sessions go before the flood,
// in round-robin order.
type port struct {
	*Simulation
	id   topology.PortID
	link Link

	classes []*class
	flood   class
	parent  bucket
	// backlog counts the sessions' frames. While there are none the port sets no
	// timer, and the flood has been simulated only up to servedAt.
	backlog  int
	servedAt time.Duration
	// turn is the index of the next class in the round robin, at each level.
	turn     [2]int
	wireFree time.Duration
	// wakeAt is the time of the current timer. Other timers do nothing when they fire.
	wakeAt time.Duration
}

func newPort(s *Simulation, id topology.PortID, link Link) *port {
	p := &port{Simulation: s, id: id, link: link, parent: bucket{rate: link.Egress.Rate}}
	// The flood has the probes' share too.
	p.flood = class{own: bucket{rate: link.Egress.Rate * (htb.DefaultShare + htb.ProbeShare) / 100}, ceiling: p.parent}
	return p
}

func (p *port) indexOf(session int) int {
	return slices.IndexFunc(p.classes, func(c *class) bool { return c.session == session })
}

func (p *port) setQueue(session int, queue qos.Queue) {
	at := p.indexOf(session)
	if at < 0 {
		at = len(p.classes)
		p.classes = append(p.classes, &class{session: session, ceiling: bucket{rate: p.link.Egress.Rate}})
	}
	c := p.classes[at]
	c.id = queue.ID
	c.own.rate = queue.Rate
	c.limit = int(htb.Limit(queue))
}

func (p *port) removeQueue(session int) {
	at := p.indexOf(session)
	p.backlog -= len(p.classes[at].waiting)
	p.classes = slices.Delete(p.classes, at, at+1)
}

// enqueue drops a frame whose queue is missing, since the flood fills the default queue.
func (p *port) enqueue(queue qos.QueueID, f frame) {
	at := p.indexOf(f.Session)
	if at < 0 || p.classes[at].id != queue {
		return
	}
	if p.backlog == 0 {
		p.catchUpFlood()
	}
	if slices.Contains(f.Probed, p.id) {
		p.push(p.classes[at], frame{})
	}
	p.push(p.classes[at], f)
	p.serve()
}

func (p *port) push(c *class, f frame) {
	if len(c.waiting) < c.limit {
		c.waiting = append(c.waiting, f)
		p.backlog++
	}
}

// catchUpFlood simulates the flood's frames since the port was last served.
func (p *port) catchUpFlood() {
	when := p.servedAt
	if p.adversary.Ambushes(p.id) {
		when = p.now
	}
	for {
		when = max(when, min(p.readyAt(&p.flood, ownTokens), p.readyAt(&p.flood, borrowed)))
		if when > p.now {
			return
		}
		level := borrowed
		if p.readyAt(&p.flood, ownTokens) <= when {
			level = ownTokens
		}
		p.transmit(&p.flood, level, when, p.link.Egress.MaxFrame)
	}
}

func (p *port) serve() {
	p.servedAt = p.now
	lends, until := p.adversary.Lends(p.id, p.now)
	for p.backlog > 0 {
		next := until
		sent := p.sendSession(ownTokens, &next) || p.sendFlood(ownTokens, &next) ||
			lends && p.sendSession(borrowed, &next) || p.sendFlood(borrowed, &next)
		if !sent {
			p.wake(next)
			return
		}
	}
}

func (p *port) wake(when time.Duration) {
	if p.now < p.wakeAt && p.wakeAt <= when {
		return
	}
	p.wakeAt = when
	p.At(when, func() {
		if p.wakeAt == when && p.backlog > 0 {
			p.serve()
		}
	})
}

// isReady reports whether a class can send now. If not, it brings next forward to when the class can.
func (p *port) isReady(c *class, level int, next *time.Duration) bool {
	ready := p.readyAt(c, level)
	if ready > p.now {
		*next = min(*next, ready)
	}
	return ready <= p.now
}

func (p *port) sendFlood(level int, next *time.Duration) bool {
	if !p.isReady(&p.flood, level, next) {
		return false
	}
	p.transmit(&p.flood, level, p.now, p.link.Egress.MaxFrame)
	return true
}

// sendSession sends one frame of the first class in turn that can send, if there is one.
func (p *port) sendSession(level int, next *time.Duration) bool {
	for offset := range p.classes {
		index := (p.turn[level] + offset) % len(p.classes)
		c := p.classes[index]
		if len(c.waiting) == 0 || !p.isReady(c, level, next) {
			continue
		}
		f := c.waiting[0]
		c.waiting = c.waiting[1:]
		p.backlog--
		p.transmit(c, level, p.now, f.size())
		p.deliver(f, p.link.To, Crossing{Out: p.id, Arrival: p.wireFree + p.link.Delay})
		p.turn[level] = index
		c.deficit -= f.size()
		if c.deficit < 0 {
			p.turn[level]++
			c.deficit += p.link.Egress.MaxFrame
		}
		return true
	}
	return false
}

func (p *port) transmit(c *class, level int, when time.Duration, size topology.Size) {
	if level == ownTokens {
		c.own.charge(when, size)
	}
	c.ceiling.charge(when, size)
	p.parent.charge(when, size)
	p.wireFree = max(p.wireFree, when) + Transmission(size, p.link.Wire)
}

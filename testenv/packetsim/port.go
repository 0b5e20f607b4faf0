package packetsim

import (
	"math"
	"slices"
	"time"

	"github.com/modacast/modacast/internal/htb"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// bucket may send whenever it is not in debt, however large the frame.
type bucket struct {
	rate topology.Rate
	// solventAt is when its debt is paid. It saves up for a little longer.
	solventAt time.Duration
}

func (b *bucket) charge(now time.Duration, size topology.Size) {
	b.solventAt = max(b.solventAt, now-htb.TimerSlack) + time.Duration(int64(size)*8e9/int64(b.rate))
}

type class struct {
	id           qos.QueueID
	own, ceiling bucket
	waiting      []packet
	limit        int
	// deficit is how many bytes its turn has left.
	deficit topology.Size
}

// port is an HTB in front of a wire. A class sends on its own tokens whatever the
// link's are, and otherwise borrows the link's. Sessions go first, in turns.
type port struct {
	*simulation
	id   topology.PortID
	link Link

	sessions []*class
	flood    class
	parent   bucket
	// turn is whose turn it is, among those with tokens and among borrowers.
	turn     [2]int
	wireFree time.Duration
	// wakeAt is the one timer that counts.
	wakeAt time.Duration
}

func newPort(s *simulation, id topology.PortID) *port {
	link := s.Links[id]
	p := &port{simulation: s, id: id, link: link, parent: bucket{rate: link.Egress.Rate}}
	// The flood has the probes' share too.
	p.flood = class{own: bucket{rate: link.Egress.Rate * (htb.DefaultShare + htb.ProbeShare) / 100}, ceiling: p.parent}
	return p
}

func (p *port) addQueue(queue qos.Queue) {
	p.sessions = append(p.sessions, &class{
		id: queue.ID, own: bucket{rate: queue.Rate}, ceiling: bucket{rate: p.link.Egress.Rate}, limit: int(htb.Limit(queue)),
	})
}

func (p *port) enqueue(queue qos.QueueID, arrival packet) {
	c := p.sessions[slices.IndexFunc(p.sessions, func(c *class) bool { return c.id == queue })]
	if len(c.waiting) < c.limit {
		c.waiting = append(c.waiting, arrival)
		p.travelling++
		p.serve()
	}
}

// readyAt returns when a class can send, on its own tokens or by borrowing.
func (p *port) readyAt(c *class, borrowing bool) time.Duration {
	switch {
	case c != &p.flood && (len(c.waiting) == 0 || borrowing && p.NoLending):
		return math.MaxInt64
	case borrowing:
		return max(c.ceiling.solventAt, p.parent.solventAt)
	}
	return max(c.ceiling.solventAt, c.own.solventAt)
}

func (p *port) serve() {
	for p.travelling > 0 {
		next := time.Duration(math.MaxInt64)
		if p.sendOne(0, &next) || p.sendOne(1, &next) {
			continue
		}
		if next < p.wakeAt || p.wakeAt <= p.now {
			p.wakeAt = next
			p.at(next, func() {
				if p.wakeAt == next {
					p.serve()
				}
			})
		}
		return
	}
}

// sendOne sends a frame on own tokens, at level 0, or on borrowed ones. If none
// can go, it brings next forward to when one could.
func (p *port) sendOne(level int, next *time.Duration) bool {
	for offset := range len(p.sessions) + 1 {
		c, index := &p.flood, (p.turn[level]+offset)%len(p.sessions)
		if offset < len(p.sessions) {
			c = p.sessions[index]
		}
		if ready := p.readyAt(c, level == 1); ready > p.now {
			*next = min(*next, ready)
			continue
		}
		size := p.send(c, level)
		if c != &p.flood {
			if p.turn[level], c.deficit = index, c.deficit-size; c.deficit < 0 {
				p.turn[level], c.deficit = index+1, c.deficit+p.link.Egress.MaxFrame
			}
		}
		return true
	}
	return false
}

func (p *port) send(c *class, level int) topology.Size {
	sent := packet{size: p.link.Egress.MaxFrame}
	if c != &p.flood {
		sent, c.waiting = c.waiting[0], c.waiting[1:]
	}
	if level == 0 {
		c.own.charge(p.now, sent.size)
	}
	c.ceiling.charge(p.now, sent.size)
	p.parent.charge(p.now, sent.size)
	p.wireFree = max(p.wireFree, p.now) + time.Duration(int64(sent.size)*8e9/int64(p.link.Wire))
	if c != &p.flood {
		arrival := p.wireFree + p.link.Delay
		if p.traces[sent.source][p.id][sent.number] = arrival; p.link.To != (topology.PortID{}) {
			p.arrive(p.link.To, sent, arrival)
		}
		p.travelling--
	}
	return sent.size
}

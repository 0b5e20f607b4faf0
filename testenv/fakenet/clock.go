package fakenet

import "time"

// lock takes the lock and brings the network up to the present.
func (n *Network) lock() (unlock func()) {
	n.mu.Lock()
	n.runUntil(time.Since(n.epoch))
	return n.unlock
}

func (n *Network) unlock() {
	defer n.mu.Unlock()
	n.runUntil(n.now)
	if n.events.Len() > 0 && n.events.Least() != n.alarmAt {
		n.alarmAt = n.events.Least()
		n.alarm.Reset(n.alarmAt - time.Since(n.epoch))
	}
}

// runUntil gives each event its own time, so that a late timer adds to no delay.
func (n *Network) runUntil(end time.Duration) {
	for n.events.Len() > 0 && n.events.Least() <= end {
		var event func()
		n.now, event = n.events.Pop()
		event()
	}
	n.now = end
}

func (n *Network) keepTime() {
	for {
		select {
		case <-n.ctx.Done():
			return
		case <-n.alarm.C:
			n.lock()()
		}
	}
}

func (n *Network) after(wait time.Duration, event func()) { n.events.Push(n.now+wait, event) }

// line delays events and keeps them in order, even when its delay changes.
type line struct {
	waiting []func()
	lastAt  time.Duration
}

func (n *Network) through(l *line, delay time.Duration, event func()) {
	l.waiting, l.lastAt = append(l.waiting, event), max(l.lastAt, n.now+delay)
	n.events.Push(l.lastAt, l.advance)
}

func (l *line) advance() {
	event := l.waiting[0]
	l.waiting[0], l.waiting = nil, l.waiting[1:]
	event()
}

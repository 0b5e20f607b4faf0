package controller

import (
	"time"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

const (
	// rememberFreed is the least time for which a class's freed load is remembered. It covers a slow switch's
	// confirmation, and then the time that the class's backlog needs to drain.
	rememberFreed = 15 * time.Second
	// staleRules is how long after its barrier a switch may still forward by its old rules.
	staleRules = 200 * time.Millisecond
)

// freedLoads remembers the loads that have lately left each port's classes. A session that has gone may have left
// a backlog, of its own frames or of those that waited behind them. The room is not really free until that has drained.
type freedLoads struct {
	// Loads are added to newer, and are forgotten when they leave older.
	newer, older map[topology.PortID]qos.ClassLoads
	agedAt       time.Time
}

// note records by how much a session's booking has shrunk, and reports whether it has.
func (f *freedLoads) note(before, after *qos.Booking) (shrunk bool) {
	for port, loads := range before.Classes {
		freed := beyond(loads, after.Classes[port])
		if freed == (qos.ClassLoads{}) {
			continue
		}
		if f.newer == nil {
			f.newer = map[topology.PortID]qos.ClassLoads{}
		}
		f.newer[port] = f.newer[port].Plus(freed)
		shrunk = true
	}
	return shrunk
}

func (f *freedLoads) age(now time.Time) {
	if now.Sub(f.agedAt) >= rememberFreed {
		*f = freedLoads{older: f.newer, agedAt: now}
	}
}

// drainTime returns how long a new tree must wait until the backlogs of departed sessions cannot break a class's limit.
func (c *Controller) drainTime(session *Session) (wait time.Duration) {
	if c.freed.newer == nil && c.freed.older == nil {
		return 0
	}
	for i := range session.Links {
		link := &session.Links[i]
		classes := link.Hop.Egress.Classes
		freed := c.freed.newer[link.Out].Plus(c.freed.older[link.Out])
		if !link.inClass() || freed == (qos.ClassLoads{}) || c.overloadedClass(link.Out, classes, freed) == none {
			continue
		}
		var backlog topology.Size
		for _, load := range freed {
			backlog += load.Burst
		}
		// However many sessions have come and gone, the port never held more than it sends within its longest limit.
		backlog = min(backlog, classes.Service.Over(classes.List[len(classes.List)-1].Limit))
		spare := max(classes.Service-classes.Other.Rate-c.ledger.Reserved(link.Out), classes.Service/100)
		wait = max(wait, staleRules+spare.TimeFor(backlog))
	}
	return wait
}

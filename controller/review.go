package controller

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/modacast/modacast/openflow"
)

const (
	// debounce is how long a transient fault must last before the session is repaired.
	debounce = time.Second
	// retryInterval is how often a receiver that does not fit is tried again, unless a change prompts an earlier try.
	retryInterval = 2 * time.Second
)

// Review compares every active session with the network, and names those that have a fault or were already
// degraded. It first takes sessions off any link that has lost the capacity to carry them all.
func (c *Controller) Review(network Network, now time.Time) (names []string) {
	c.shedOverbooked(network)
	inspect := inspector{network: network, ledger: &c.ledger, ports: map[portKey]*portStatus{}}
	for _, e := range c.byID {
		live := e.at(Active)
		if live == nil {
			continue
		}
		h := inspect.examine(live.Session)
		if h.first != nil || c.degraded[e] {
			names = append(names, e.name)
		}
		if h.first != nil || live.cut != nil || len(e.absences) > 0 {
			c.diagnose(e, h, now)
		}
		if h.first != nil && e.idle() && c.pruneMovedReceivers(network, e, live) {
			// The cached reservations are out of date.
			clear(inspect.ports)
		}
	}
	return names
}

// pruneMovedReceivers prunes the active tree's branches to receivers that now answer at another port, and
// reports whether there were any. Such a branch cannot reach its receiver, and the next host on its
// port would get the stream. Draining trees are left alone.
func (c *Controller) pruneMovedReceivers(network Network, e *entry, live *tree) bool {
	return c.prune(e, func(t *tree) map[netip.Addr]bool {
		if t != live {
			return nil
		}
		return t.movedReceivers(network)
	})
}

func (s *Session) movedReceivers(network Network) map[netip.Addr]bool {
	moved := map[netip.Addr]bool{}
	for i := 1; i < len(s.Links); i++ {
		link := &s.Links[i]
		for _, addr := range link.Hosts {
			if places := network.Graph.Locate(addr, s.VLAN); len(places) == 1 && places[0].Port != link.Out {
				moved[addr] = true
			}
		}
	}
	return moved
}

// diagnose records an entry's faults. A new lasting fault makes the entry's repair due at once.
func (c *Controller) diagnose(e *entry, h health, now time.Time) {
	transient := false
	for addr, fault := range h.receivers {
		known := e.absences[addr].cause
		transient = transient || isTransient(fault)
		if !isTransient(fault) && (known == nil || isTransient(known)) {
			e.retryAt = now
		}
	}
	if !transient {
		e.transientSince = time.Time{}
	} else if e.transientSince.IsZero() {
		e.transientSince = now
	}
	live := e.at(Active)
	live.cut = h.cut
	for _, window := range live.Windows {
		if h.receivers[window.Receiver] == nil {
			delete(e.absences, window.Receiver)
		}
	}
	e.noteFaults(h)
	c.updateDegraded(e)
}

func (e *entry) noteFaults(h health) {
	for addr, fault := range h.receivers {
		e.setAbsence(addr, absence{fault, e.absences[addr].obstacle})
	}
}

// updateDegraded adds an entry to c.degraded or removes it, according to whether it needs a repair.
func (c *Controller) updateDegraded(e *entry) {
	c.noteView(e)
	live := e.at(Active)
	if live != nil && e.needsRepair(live) {
		c.degraded[e] = true
	} else {
		delete(c.degraded, e)
		e.avoided = nil
		e.failures = 0
	}
}

func (e *entry) needsRepair(live *tree) bool {
	return e.overprovisioned || live.Unheld != nil || len(e.absences) > 0 || live.bareAndFaulty() || len(live.Windows) < len(e.allReceivers(live.Request))
}

// bareAndFaulty reports whether the tree is only the source's link, and that link has a fault. No receiver shows such a fault.
func (t *tree) bareAndFaulty() bool { return len(t.Windows) == 0 && t.cut != nil }

// Reconsider says that the network has gained something, such as a link or a host. Degraded sessions
// then become due for a repair.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (c *Controller) Reconsider() { c.capacityFreed = true }

// Setback reports that a change to a session could not be installed, and at which switches, if any. The session's
// next tree avoids those switches if it can. From the second failure on, the next repair is delayed, by up to 2 s.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (c *Controller) Setback(name string, now time.Time, switches ...openflow.DatapathID) {
	if e := c.byName[name]; e != nil {
		e.avoided = switches
		e.retryAt = time.Time{}
		e.pausedUntil = now.Add(min(retryInterval, time.Duration(e.failures)*retryInterval/10))
		e.failures++
		e.revision++
	}
}

// Ailing reports whether any session is degraded or overprovisioned, and so waits for a repair by [Controller.Mend].
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (c *Controller) Ailing() bool { return len(c.degraded) > 0 }

// Due names the sessions to repair now, the highest priority first and then the oldest.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (c *Controller) Due(now time.Time) (names []string) {
	c.freed.age(now)
	var due []*entry
	for e := range c.degraded {
		if c.capacityFreed {
			e.retryAt = time.Time{}
		}
		if e.idle() && !e.retryAt.After(now) && !e.pausedUntil.After(now) {
			due = append(due, e)
		}
	}
	c.capacityFreed = false
	slices.SortFunc(due, func(a, b *entry) int {
		return cmp.Or(cmp.Compare(b.current().Priority, a.current().Priority), cmp.Compare(a.admitted, b.admitted))
	})
	for _, e := range due {
		names = append(names, e.name)
	}
	return names
}

// Draining reports whether capacity is about to be freed, by a closing tree or by a session that has lost receivers.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (c *Controller) Draining() bool {
	for _, e := range c.byID {
		if e.at(Closing) != nil || e.overprovisioned {
			return true
		}
	}
	return false
}

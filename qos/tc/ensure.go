package tc

import (
	"errors"
	"time"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// ensure reads a port, decides whether the port needs our tree yet, and installs or updates the tree.
func (b *Backend) ensure(p *port, desc topology.Port, queues []qos.Queue) (qos.Egress, error) {
	seen, err := b.kernel.observe(p.link)
	if err != nil {
		return qos.Egress{}, err
	}
	// A tree of ours on a port that is new to this back end was left by an earlier run.
	leftover := seen.ours() && p.foundAt.IsZero()
	p.inherited = p.inherited || leftover
	if !seen.ours() || leftover {
		if err := b.reread(p, seen); err != nil {
			return qos.Egress{}, err
		}
	} else {
		b.followParked(p, seen)
	}
	p.stacked = b.kernel.stacked(p.link)
	if p.stacked {
		if err := b.options.checkStacked(p.link); err != nil {
			return qos.Egress{}, err
		}
	}
	speed, err := b.kernel.speedOf(p.link, desc.Speed)
	if err != nil {
		return qos.Egress{}, err
	}
	egress, err := describe(p.link, p.found, speed, b.options.rateOf(desc))
	if onUserspaceDatapath(p.link) {
		egress.Intake = b.receiveBuffers.of(p.link)
	}
	switch {
	case err != nil:
		return egress, err
	case p.found.none() && len(queues) == 0:
		return egress, b.uninstall(p, seen)
	case !p.found.none() && !seen.ours() && time.Since(p.foundAt) < p.timeToSettle(seen):
		return egress, qos.ErrSettling
	case !seen.ours() && len(queues) == 0 && b.mayWait(p, seen, egress):
		return egress, nil
	}

	if seen.ours() {
		p.replaced = p.found
	}
	if p.inherited && seen.ours() {
		p.queues = adoptQueues(seen, queues)
	}
	p.inherited = false
	charges := linkFraming(p.link, p.found, speed)
	return egress, b.apply(p, seen, tree{kernel: b.kernel, link: p.link, found: p.found, egress: egress, charges: charges}, queues)
}

// apply gives a port our tree with these queues. It rebuilds the tree if the tree is missing or damaged.
func (b *Backend) apply(p *port, seen observation, tree tree, queues []qos.Queue) (err error) {
	if p.queues != nil && (p.charges == nil || *p.charges != tree.charges) {
		seen, err = tree.retune(seen)
		if err != nil {
			return err
		}
	}
	p.charges = new(tree.charges)
	if p.queues == nil || !tree.baseClassesIntact(seen) {
		current, err := b.confirmUnchanged(p, seen)
		if err != nil {
			return err
		}
		p.replaced = p.found
		p.queues = map[qos.QueueID]*installedQueue{}
		if err := tree.install(current); err != nil {
			return errors.Join(err, b.rollBack(p, current))
		}
		seen = observation{}
	} else if err := tree.repairBaseClasses(seen); err != nil {
		return err
	}
	p.noteFault = b.kernel.writeNote(p.link, p.found)
	if onUserspaceDatapath(p.link) {
		if err := b.kernel.attachCloneFilter(p.link); err != nil {
			return err
		}
	}
	return tree.setQueues(seen, p.queues, queues)
}

// confirmUnchanged reads a port again, just before its root qdisc is replaced, and returns the new reading.
// If another program has changed the port since the earlier reading, confirmUnchanged restarts the settling
// time and returns [qos.ErrSettling].
//
// The earlier reading can be stale in two ways. Its qdiscs may come from a cached dump. Also, qdiscs,
// classes and filters are read at different moments, so a tree that has just been deleted looks like a
// damaged tree.
func (b *Backend) confirmUnchanged(p *port, before observation) (observation, error) {
	b.kernel.invalidateQdiscs()
	seen, err := b.kernel.observe(p.link)
	if err != nil {
		return observation{}, err
	}
	hasRoot := seen.root() != nil
	changed := seen.ours() != before.ours() || hasRoot != (before.root() != nil)
	if !changed && hasRoot && !seen.ours() {
		// If the shaping has become unreadable, a later round reports why.
		found, err := b.kernel.readShaping(seen)
		changed = err != nil || !found.equal(p.found)
	}
	if changed {
		p.queues = nil
		p.foundAt = time.Now()
		return observation{}, qos.ErrSettling
	}
	return seen, nil
}

// followParked adopts changes to the port's own qdiscs, which are parked inside our tree (see parked.go).
// If those qdiscs were removed or can no longer be preserved, followParked marks the tree to be rebuilt as
// it was.
func (b *Backend) followParked(p *port, seen observation) {
	parked, err := b.kernel.readParked(seen)
	if err != nil || parked.none() != p.found.none() || parked.queueType() != p.found.queueType() {
		p.queues = nil
	}
	if err == nil && !parked.none() {
		if parked.class != nil && p.found.class != nil {
			parked.class.Quantum = p.found.class.Quantum
		}
		p.found = parked
	}
}

// reread reads the shaping of a port that is new to the back end, or that another program has configured.
func (b *Backend) reread(p *port, seen observation) error {
	found, err := b.kernel.readShaping(seen)
	p.seenUnshaped = p.seenUnshaped || found.none()
	if err == nil && seen.root() == nil && p.replaced.none() {
		p.replaced, err = readNote(p.link)
	}
	if err != nil {
		p.queues = nil
		p.foundAt = time.Time{}
		if p.unreadableSince.IsZero() {
			p.unreadableSince = time.Now()
		}
		waited := time.Since(p.unreadableSince)
		if waited < settleTime || errors.Is(err, errNoClass) && waited < stepTime {
			return qos.ErrSettling
		}
		return err
	}
	if found.none() {
		// Open vSwitch deletes a port's root qdisc when the port's QoS is cleared. That removed the link's rate
		// and delay along with our tree, so only the back end or its note still knows them.
		found = p.replaced
	}
	if p.queues != nil || p.foundAt.IsZero() || !found.equal(p.found) {
		p.found = found
		p.foundAt = time.Now()
	}
	p.queues = nil
	p.unreadableSince = time.Time{}
	return nil
}

// rollBack undoes a failed installation of our tree, unless another program has since added a root qdisc.
func (b *Backend) rollBack(p *port, before observation) error {
	seen, err := b.kernel.observe(p.link)
	if err != nil {
		return err
	}
	if seen.root() == nil && before.root() != nil {
		p.queues = nil
		return b.kernel.restore(p.found)
	}
	return b.uninstall(p, seen)
}

// uninstall removes our tree and our clone filter from a port, and restores the port's own shaping.
func (b *Backend) uninstall(p *port, seen observation) error {
	p.queues = nil
	if seen.ours() {
		if err := errors.Join(b.kernel.deleteRoot(seen), b.kernel.restore(p.found)); err != nil {
			return err
		}
	}
	p.noteFault = nil
	return errors.Join(b.kernel.writeNote(p.link, shaping{}), b.kernel.detachCloneFilter(p.link, seen))
}

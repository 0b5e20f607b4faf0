// Package tc runs the queues of switch ports on this machine, with Linux HTB.
//
// It replaces a port's qdisc by one that keeps the port's rate, delay and loss,
// and puts the original back on release. A port that has no qdisc of its own
// is left alone while no session crosses it, and any other until there is a session.
package tc

import (
	"bytes"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// A set-up must stay the same for a while before we replace it, since Mininet
// builds its own in steps, just after the switch connects.
const (
	// settleTime is for one that has a netem, which is the last step.
	settleTime = 200 * time.Millisecond
	// limiterSettleTime is for one that could take a netem yet.
	limiterSettleTime = 600 * time.Millisecond
	// stepTime is the most that a step takes, on a machine that is very busy. It is
	// waited out when we have reason to expect another.
	stepTime = 4 * time.Second
)

// Backend implements [qos.Queues], [qos.QueueCounter] and [qos.Leaver].
type Backend struct {
	mu      sync.Mutex
	kernel  *kernel
	intakes *intakes
	ports   map[topology.PortID]*port
	// engagedAt is since when some port has had a session, or zero. See [Backend.Engage].
	engagedAt time.Time
	eager     bool
}

type port struct {
	link netlink.Link
	// found is how the port was shaped before us, and has been since foundAt.
	found   shaping
	foundAt time.Time
	// kept is the shaping that our tree last stood in for.
	kept shaping
	// seenUnshaped is set once the port has been seen with no set-up, or half of one.
	seenUnshaped bool
	// unreadableSince is set while the port has a set-up that we cannot keep.
	unreadableSince time.Time
	// queues is nil unless our tree is on the port.
	queues map[qos.QueueID]*ownQueue
}

// Open returns a back end for the network namespace of the calling thread.
func Open() (*Backend, error) {
	kernel, err := openKernel()
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	return &Backend{kernel: kernel, intakes: openIntakes(), ports: map[topology.PortID]*port{}}, nil
}

// Close releases every port.
func (b *Backend) Close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	var errs []error
	for id := range b.ports {
		errs = append(errs, b.releaseLocked(id))
	}
	b.kernel.close()
	b.intakes.close()
	return errors.Join(errs...)
}

// Ensure implements [qos.Queues].
func (b *Backend) Ensure(desc topology.Port, queues []qos.Queue) (qos.Egress, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	link, err := b.kernel.LinkByName(desc.Name)
	if err != nil || !bytes.Equal(link.Attrs().HardwareAddr, desc.MAC[:]) {
		return qos.Egress{}, fmt.Errorf("%s is not an interface of this machine, so its queues cannot be set", desc.Name)
	}
	p := b.ports[desc.ID]
	if p == nil || p.link.Attrs().Index != link.Attrs().Index {
		p = &port{}
		b.ports[desc.ID] = p
	}
	p.link = link
	if len(queues) == 0 || b.engagedAt.IsZero() {
		b.noteSessions(len(queues) > 0)
	}
	egress, err := b.ensure(p, desc.Speed, queues)
	if err != nil {
		return qos.Egress{}, fmt.Errorf("%s: %w", desc.Name, withAdvice(err))
	}
	return egress, nil
}

func (b *Backend) ensure(p *port, speed topology.Rate, queues []qos.Queue) (qos.Egress, error) {
	if p.queues == nil && !p.found.none() && time.Since(p.foundAt) >= settleTime {
		// What we may be about to replace must be as the kernel has it now.
		b.kernel.forgetQdiscs()
	}
	seen, err := b.kernel.observe(p.link)
	if err != nil {
		return qos.Egress{}, err
	}
	left := seen.ours() && p.foundAt.IsZero()
	if !seen.ours() || left {
		if err := b.reread(p, seen); err != nil {
			return qos.Egress{}, err
		}
	} else {
		b.followParked(p, seen)
	}
	egress, err := describe(p.link, p.found, speed)
	if onUserspaceDatapath(p.link) {
		egress.Intake = b.intakes.of(p.link)
	}
	switch {
	case err != nil:
		return egress, err
	case p.found.none() && len(queues) == 0:
		return egress, b.giveBack(p, seen)
	case !p.found.none() && !seen.ours() && time.Since(p.foundAt) < p.timeToSettle(seen):
		return egress, qos.ErrSettling
	case !seen.ours() && len(queues) == 0 && b.mayWait(p, seen, egress):
		return egress, nil
	}

	if p.kept = p.found; left {
		p.queues = inherit(seen, queues)
	}
	tree := tree{kernel: b.kernel, link: p.link, found: p.found, egress: egress}
	if p.queues == nil || !tree.trunkIntact(seen) {
		if err := b.confirmRoot(p, seen); err != nil {
			return egress, err
		}
		p.queues = map[qos.QueueID]*ownQueue{}
		if err := tree.plant(seen); err != nil {
			return egress, errors.Join(err, b.abandon(p, seen))
		}
		seen = observation{}
	} else if err := tree.mendTrunk(seen); err != nil {
		return egress, err
	}
	if onUserspaceDatapath(p.link) {
		if err := b.kernel.attachOrphaner(p.link); err != nil {
			return egress, err
		}
	}
	return egress, tree.setQueues(seen, p.queues, queues)
}

// confirmRoot looks at a port again before it is rebuilt. Its qdiscs, classes and filters are read at
// different moments, so a tree that another has just deleted looks like one that is only damaged.
func (b *Backend) confirmRoot(p *port, before observation) error {
	b.kernel.forgetQdiscs()
	seen, err := b.kernel.observe(p.link)
	if err == nil && (seen.ours() != before.ours() || (seen.root() == nil) != (before.root() == nil)) {
		p.queues, p.foundAt = nil, time.Now()
		return qos.ErrSettling
	}
	return err
}

func (p *port) timeToSettle(seen observation) time.Duration {
	switch {
	case seen.root() == nil, p.found.queue == nil && p.kept.queue != nil:
		return stepTime
	case p.found.queue == nil:
		return limiterSettleTime
	}
	return settleTime
}

// beingBuilt says that we have watched another give the port a limiter just now.
// A netem that came in the instant of our taking over would be lost.
func (p *port) beingBuilt() bool {
	return p.seenUnshaped && p.kept.none() && p.found.queue == nil && time.Since(p.foundAt) < stepTime
}

// followParked adopts a change to the port's own qdiscs, within our tree. If they
// have been taken out, or cannot be kept, the tree is built again as it was.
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

// reread learns the shaping of a port that is new to us, or that another has set up.
func (b *Backend) reread(p *port, seen observation) error {
	found, err := b.kernel.readShaping(seen)
	p.seenUnshaped = p.seenUnshaped || found.none()
	if err != nil {
		p.queues, p.foundAt = nil, time.Time{}
		if p.unreadableSince.IsZero() {
			p.unreadableSince = time.Now()
		}
		if waited := time.Since(p.unreadableSince); waited < settleTime || errors.Is(err, errNoClass) && waited < stepTime {
			return qos.ErrSettling
		}
		return err
	}
	if found.none() {
		// Open vSwitch leaves a port bare when its QoS is cleared. The link's rate
		// and delay went with our tree, and only we still know them.
		found = p.kept
	}
	if p.queues != nil || p.foundAt.IsZero() || !found.equal(p.found) {
		p.found, p.foundAt = found, time.Now()
	}
	p.queues, p.unreadableSince = nil, time.Time{}
	return nil
}

// abandon undoes a planting that failed, unless someone else has since put a
// qdisc there.
func (b *Backend) abandon(p *port, before observation) error {
	seen, err := b.kernel.observe(p.link)
	if err != nil {
		return err
	}
	if seen.root() == nil && before.root() != nil {
		p.queues = nil
		return b.kernel.restore(p.found)
	}
	return b.giveBack(p, seen)
}

// Release implements [qos.Queues].
func (b *Backend) Release(id topology.PortID) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.releaseLocked(id)
}

func (b *Backend) releaseLocked(id topology.PortID) error {
	p := b.ports[id]
	if p == nil {
		return nil
	}
	delete(b.ports, id)
	b.kernel.forgetQdiscs()
	seen, err := b.kernel.observe(p.link)
	if err == nil && seen.root() == nil {
		err = b.kernel.restore(p.kept)
	} else if err == nil && seen.ours() {
		b.followParked(p, seen)
	}
	if err == nil {
		err = b.giveBack(p, seen)
	}
	if _, gone := b.kernel.LinkByIndex(p.link.Attrs().Index); err != nil && gone == nil {
		return fmt.Errorf("restore the qdisc of %s: %w", p.link.Attrs().Name, err)
	}
	return nil
}

// giveBack removes whatever of ours is on a port.
func (b *Backend) giveBack(p *port, seen observation) error {
	p.queues = nil
	if seen.ours() {
		if err := errors.Join(b.kernel.uproot(seen), b.kernel.restore(p.found)); err != nil {
			return err
		}
	}
	return b.kernel.detachOrphaner(p.link, seen)
}

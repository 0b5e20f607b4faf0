// Package tc runs the queues of switch ports on this machine, with Linux HTB.
//
// It replaces a port's qdisc by one that keeps the port's rate, delay and loss,
// and puts the original back on release. A port that has no qdisc of its own
// is left alone while no session crosses it.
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

// settleTime is how long a new qdisc must stay the same before we replace it.
// Mininet builds its own in several steps, just after the switch connects.
const settleTime = 200 * time.Millisecond

// Backend implements [qos.Queues] and [qos.QueueCounter].
type Backend struct {
	mu     sync.Mutex
	kernel *kernel
	ports  map[topology.PortID]*port
}

type port struct {
	link netlink.Link
	// found is how the port was shaped before us, and has been since foundAt.
	found   shaping
	foundAt time.Time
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
	return &Backend{kernel: kernel, ports: map[topology.PortID]*port{}}, nil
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
	egress, err := b.ensure(p, desc.Speed, queues)
	if err != nil {
		return qos.Egress{}, fmt.Errorf("%s: %w", desc.Name, withAdvice(err))
	}
	return egress, nil
}

func (b *Backend) ensure(p *port, speed topology.Rate, queues []qos.Queue) (qos.Egress, error) {
	seen, err := b.kernel.observe(p.link)
	if err != nil {
		return qos.Egress{}, err
	}
	if !seen.ours() || p.foundAt.IsZero() {
		if err := b.reread(p, seen); err != nil {
			return qos.Egress{}, err
		}
	}
	p.found.followNetem(seen)
	egress, err := describe(p.link, p.found, speed)
	switch {
	case err != nil:
		return egress, err
	case p.found.none() && len(queues) == 0:
		return egress, b.giveBack(p, seen)
	case !p.found.none() && !seen.ours() && time.Since(p.foundAt) < settleTime:
		return egress, qos.ErrSettling
	}

	tree := tree{kernel: b.kernel, link: p.link, found: p.found, egress: egress}
	if p.queues == nil || !tree.trunkIntact(seen) {
		p.queues = map[qos.QueueID]*ownQueue{}
		if err := tree.plant(seen); err != nil {
			return egress, errors.Join(err, b.abandon(p, seen))
		}
		seen = observation{}
	} else if !tree.hasLinksNetem(seen, probeClass) {
		if err := tree.changeLeaf(probeClass, defaultLimit); err != nil {
			return egress, err
		}
	}
	if onUserspaceDatapath(p.link) {
		if err := b.kernel.attachOrphaner(p.link); err != nil {
			return egress, err
		}
	}
	return egress, tree.setQueues(seen, p.queues, queues)
}

// reread learns the shaping of a port that is new to us, or that another has set up.
func (b *Backend) reread(p *port, seen observation) error {
	found, err := b.kernel.readShaping(seen)
	if err != nil {
		p.queues, p.foundAt = nil, time.Time{}
		if p.unreadableSince.IsZero() {
			p.unreadableSince = time.Now()
		}
		if time.Since(p.unreadableSince) < settleTime {
			return qos.ErrSettling
		}
		return err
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
		if err := errors.Join(b.kernel.deleteQdisc(seen.root()), b.kernel.restore(p.found)); err != nil {
			return err
		}
	}
	return b.kernel.detachOrphaner(p.link, seen)
}

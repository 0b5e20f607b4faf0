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

// Backend implements [qos.Queues], [qos.QueueCounter], [qos.Describer] and [qos.Leaver].
type Backend struct {
	// facts maps a port's id to its [qos.PortFacts]. It is outside mu, so that Describe never waits.
	facts sync.Map

	mu             sync.Mutex
	kernel         *kernel
	receiveBuffers *receiveBuffers
	ports          map[topology.PortID]*port
	// sessionsSince is the time since which some port has had a session. It is zero while none has.
	sessionsSince time.Time
	// eager is set by [Backend.Engage].
	eager   bool
	options Options
}

// port is what the back end knows about one switch port.
type port struct {
	link netlink.Link
	// found is the port's own shaping, which has been unchanged since foundAt.
	found   shaping
	foundAt time.Time
	// replaced is the shaping that our tree most recently replaced.
	replaced shaping
	// seenUnshaped is set once the port has been seen with no shaping, or with half-built shaping.
	seenUnshaped bool
	// unreadableSince is set while the port has qdiscs that our tree cannot preserve.
	unreadableSince time.Time
	// queues is nil unless our tree is on the port.
	queues map[qos.QueueID]*installedQueue
	// charges is the framing of our tree's classes. It is nil while that is not known.
	charges *framing
	// inherited is set while an earlier run's tree waits to be adopted, which a refusal of the port delays.
	inherited bool
	// stacked is set if the interface is stacked on another.
	stacked bool
	// noteFault says why the port's own shaping is not recorded on the interface (see note.go).
	noteFault error
	survey    survey
}

// Open returns a back end for the network namespace of the calling thread.
//
// The back end sees only the kernel. It cannot tell that a bridge has the fail mode standalone, or that a port's frames
// bypass its qdisc through AF_XDP or hardware offload, so it would promise bounds on such a port. To get those checks,
// use [github.com/modacast/modacast/qos/auto.Open], which wraps this back end and also reads Open vSwitch's database.
func Open() (*Backend, error) {
	kernel, err := openKernel()
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	return &Backend{kernel: kernel, receiveBuffers: openReceiveBuffers(), ports: map[topology.PortID]*port{}}, nil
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
	b.receiveBuffers.close()
	return errors.Join(errs...)
}

// Ensure implements [qos.Queues].
func (b *Backend) Ensure(desc topology.Port, queues []qos.Queue) (qos.Egress, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	link, err := b.kernel.LinkByName(desc.Name)
	if err != nil || !bytes.Equal(link.Attrs().HardwareAddr, desc.MAC[:]) {
		b.facts.Delete(desc.ID)
		return qos.Egress{}, fmt.Errorf("%s is not an interface of this machine, so its queues cannot be set", desc.Name)
	}
	p := b.ports[desc.ID]
	if p == nil || p.link.Attrs().Index != link.Attrs().Index {
		p = &port{}
		b.ports[desc.ID] = p
	}
	p.link = link
	if len(queues) == 0 || b.sessionsSince.IsZero() {
		b.noteSessions(len(queues) > 0)
	}
	egress, err := b.ensure(p, desc, queues)
	b.facts.Store(desc.ID, b.factsOf(p))
	if err != nil {
		return qos.Egress{}, fmt.Errorf("%s: %w", desc.Name, withAdvice(err))
	}
	return egress, nil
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
	b.facts.Delete(id)
	b.kernel.invalidateQdiscs()
	seen, err := b.kernel.observe(p.link)
	if err == nil && seen.root() == nil {
		err = b.kernel.restore(p.replaced)
	} else if err == nil && seen.ours() {
		b.followParked(p, seen)
	}
	if err == nil {
		err = b.uninstall(p, seen)
	}
	// A failure does not matter if the interface no longer exists.
	_, lookupErr := b.kernel.LinkByIndex(p.link.Attrs().Index)
	if err != nil && lookupErr == nil {
		return fmt.Errorf("restore the qdisc of %s: %w", p.link.Attrs().Name, err)
	}
	return nil
}

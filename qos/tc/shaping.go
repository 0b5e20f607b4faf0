package tc

import (
	"errors"
	"fmt"
	"reflect"

	"github.com/vishvananda/netlink"

	"github.com/modacast/modacast/topology"
)

// shaping is a set-up that we can stand in for and put back: a rate limiter, a
// queue, or a rate limiter over a queue. Mininet's links are of these kinds.
type shaping struct {
	// limiter is a TBF, an HTB whose only class is class, or nil.
	limiter netlink.Qdisc
	class   *netlink.HtbClass
	// A TBF's rate and limit, in bytes.
	tbfRate  uint64
	tbfLimit uint32
	// queue is a netem, a FIFO or nil.
	queue netlink.Qdisc
}

func (s shaping) none() bool               { return s.limiter == nil && s.queue == nil }
func (s shaping) equal(other shaping) bool { return reflect.DeepEqual(s, other) }

// rate returns what the port is limited to, or zero.
func (s shaping) rate() topology.Rate {
	bytesPerSecond := s.tbfRate
	if s.class != nil {
		// A class with no parent has nobody to borrow from.
		bytesPerSecond = min(s.class.Rate, s.class.Ceil)
	}
	if netem, ok := s.queue.(*netlink.Netem); ok && netem.Rate64 > 0 && (bytesPerSecond == 0 || netem.Rate64 < bytesPerSecond) {
		bytesPerSecond = netem.Rate64
	}
	return topology.Rate(bytesPerSecond * 8)
}

func (s shaping) queueType() string {
	if s.queue == nil {
		return ""
	}
	return s.queue.Type()
}

// effectOf keeps what a netem does to each frame.
func effectOf(netem *netlink.Netem) netlink.Netem {
	effect := *netem
	effect.QdiscAttrs, effect.Limit, effect.Rate64 = netlink.QdiscAttrs{}, 0, 0
	return effect
}

func (k *kernel) readShaping(seen observation) (shaping, error) {
	if seen.ours() {
		return k.readParked(seen)
	}
	return k.readUnder(netlink.HANDLE_ROOT, seen)
}

var errNoClass = errors.New("it has an HTB with no class")

func (k *kernel) readUnder(parent uint32, seen observation) (s shaping, err error) {
	queue := seen.child(parent)
	switch root := queue.(type) {
	case *netlink.Htb:
		if parent != netlink.HANDLE_ROOT {
			seen.filters = nil
			if seen.classes, err = k.classes(seen.link, root.Handle); err != nil {
				return s, err
			}
		}
		class := seen.htbClass(root.Handle | root.Defcls)
		if len(seen.classes) == 0 {
			return s, errNoClass
		}
		if class == nil || len(seen.classes) != 1 || len(seen.filters) != 0 {
			return s, errors.New("it has an HTB with classes or filters of its own, which modacast would destroy")
		}
		limiter, only := *root, *class
		// The kernel reports its whole version, but takes only the major part.
		limiter.QdiscAttrs, limiter.DirectPkts, limiter.Version = placeOf(root), 0, root.Version>>16
		only.ClassAttrs = netlink.ClassAttrs{LinkIndex: class.LinkIndex, Handle: class.Handle, Parent: root.Handle}
		s.limiter, s.class, queue = &limiter, &only, seen.child(class.Handle)
	case *netlink.Tbf:
		if root.Peakrate != 0 {
			return s, errors.New("it has a TBF with a peak rate, which modacast cannot keep")
		}
		if s.limiter, err = k.readRaw(root); err != nil {
			return s, err
		}
		s.tbfRate, s.tbfLimit, queue = root.Rate, root.Limit, seen.child(root.Handle|1)
	}
	if queue != nil && seen.child(queue.Attrs().Handle|1) != nil {
		return s, fmt.Errorf("it has a qdisc under its %s, which modacast cannot keep", queue.Type())
	}
	s.queue, err = k.readQueue(queue)
	return s, err
}

func (k *kernel) readQueue(queue netlink.Qdisc) (netlink.Qdisc, error) {
	if queue == nil {
		return nil, nil
	}
	if netem, ok := queue.(*netlink.Netem); ok {
		kept := *netem
		kept.QdiscAttrs = placeOf(netem)
		return &kept, nil
	}
	if queue.Type() != "pfifo" && queue.Type() != "bfifo" {
		return nil, fmt.Errorf("it has a %s qdisc, and modacast can keep only htb, tbf, netem, pfifo and bfifo", queue.Type())
	}
	return k.readRaw(queue)
}

// restore puts a shaping in its place, which must be free.
func (k *kernel) restore(s shaping) error {
	if s.limiter != nil {
		if err := k.addQdisc(s.limiter); err != nil {
			return err
		}
	}
	if s.class != nil {
		if err := k.ClassAdd(s.class); err != nil {
			return fmt.Errorf("add the HTB class: %w", err)
		}
	}
	if s.queue != nil {
		return k.addQdisc(s.queue)
	}
	return nil
}

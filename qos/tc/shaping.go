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

// effectOf keeps what a netem does to each frame.
func effectOf(netem *netlink.Netem) netlink.Netem {
	effect := *netem
	effect.QdiscAttrs, effect.Limit, effect.Rate64 = netlink.QdiscAttrs{}, 0, 0
	return effect
}

// followNetem takes a change to the netem of our default class as a change to the link.
func (s *shaping) followNetem(seen observation) {
	was, hadNetem := s.queue.(*netlink.Netem)
	is, hasNetem := seen.child(classHandle(defaultClass)).(*netlink.Netem)
	if seen.ours() && hadNetem && hasNetem {
		changed := *is
		changed.QdiscAttrs, changed.Rate64 = was.QdiscAttrs, was.Rate64
		s.queue = &changed
	}
}

func (k *kernel) readShaping(seen observation) (s shaping, err error) {
	if seen.ours() {
		return k.recoverShaping(seen)
	}
	queue := seen.root()
	switch root := queue.(type) {
	case *netlink.Htb:
		class := seen.htbClass(root.Handle | root.Defcls)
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

// recoverShaping reads the link's rate and queue out of a tree that an earlier
// run left, and gives them the form that Mininet uses.
func (k *kernel) recoverShaping(seen observation) (s shaping, err error) {
	root, link := seen.root().(*netlink.Htb), seen.htbClass(classHandle(linkClass))
	if link == nil {
		return s, errors.New("an earlier run left its qdisc half built; set the link up again")
	}
	parent := uint32(netlink.HANDLE_ROOT)
	if root.Rate2Quantum&hadRate != 0 {
		handle := netlink.MakeHandle(5, 0)
		htb := netlink.NewHtb(netlink.QdiscAttrs{LinkIndex: root.LinkIndex, Handle: handle, Parent: parent})
		htb.Defcls = 1
		class := *link
		class.ClassAttrs, class.Level = netlink.ClassAttrs{LinkIndex: root.LinkIndex, Handle: handle | 1, Parent: handle}, 0
		s.limiter, s.class, parent = htb, &class, class.Handle
	}
	if root.Rate2Quantum&hadQueue != 0 {
		if s.queue, err = k.readQueue(seen.child(classHandle(defaultClass))); s.queue != nil && err == nil {
			s.queue.Attrs().Handle, s.queue.Attrs().Parent = netlink.MakeHandle(0x10, 0), parent
		}
	}
	return s, err
}

// restore puts a shaping on a port that has no root qdisc.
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

package tc

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
)

// A port's own qdiscs stay in our tree, with their handles, under a class that
// gets no frames. Commands that name them then still succeed, and we follow what
// they change: Mininet's last step, if that comes late, or a user's new delay. A
// run that follows a crash finds them there too.

// standInHandle is what a parked qdisc has in place of our root's handle.
const standInHandle = 0xfff << 16

func (t tree) park() error {
	if t.found.none() {
		return nil
	}
	if err := t.ClassAdd(t.class(parkingClass, t.egress.Rate, defaultPriority)); err != nil {
		return fmt.Errorf("add the class that keeps its qdiscs: %w", err)
	}
	parked := t.found.moved(classHandle(parkingClass), rootHandle, standInHandle)
	if parked.class != nil {
		// A lone class's quantum has no effect, so equal links get equal trees.
		parked.class.Quantum = uint32(t.egress.MaxFrame)
	}
	return t.restore(parked)
}

func (o observation) parked(qdisc netlink.Qdisc) bool {
	parent := qdisc.Attrs().Parent
	return o.ours() && (parent == classHandle(parkingClass) || parent&^0xffff != rootHandle)
}

func (k *kernel) readParked(seen observation) (shaping, error) {
	if !seen.hasLeaf(defaultClass) && seen.child(classHandle(parkingClass)) == nil {
		return shaping{}, errors.New("an earlier run left its qdisc half built; set the link up again")
	}
	parked, err := k.readUnder(classHandle(parkingClass), seen)
	return parked.moved(netlink.HANDLE_ROOT, standInHandle, rootHandle), err
}

// moved returns a copy under another parent, in which one qdisc's handle is exchanged for another.
func (s shaping) moved(parent, from, to uint32) shaping {
	rename := func(handle uint32) uint32 {
		if handle&^0xffff == from {
			return to | handle&0xffff
		}
		return handle
	}
	for _, qdisc := range []*netlink.Qdisc{&s.limiter, &s.queue} {
		if *qdisc == nil {
			continue
		}
		*qdisc = clone(*qdisc)
		attrs := (*qdisc).Attrs()
		attrs.Handle, attrs.Parent = rename(attrs.Handle), rename(attrs.Parent)
		if qdisc == &s.limiter || s.limiter == nil {
			attrs.Parent = parent
		}
	}
	if s.class != nil {
		s.class = new(*s.class)
		s.class.Handle, s.class.Parent = rename(s.class.Handle), rename(s.class.Parent)
	}
	return s
}

// clone copies one of the kinds of qdisc that a shaping has.
func clone(qdisc netlink.Qdisc) netlink.Qdisc {
	switch qdisc := qdisc.(type) {
	case *netlink.Htb:
		return new(*qdisc)
	case *netlink.Netem:
		return new(*qdisc)
	}
	return new(*qdisc.(*rawQdisc))
}

package tc

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/internal/htb"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Our tree is an HTB with one class for the link, and under it a class each for
// probes, for every session and for all else. Queue N is class 1:(N+1), which is
// where Open vSwitch's set_queue looks for it.
const (
	rootHandle   = 1 << 16
	defaultClass = 1
	probeClass   = 0xf00
	linkClass    = 0xf01
	// A class's qdisc has the class's number plus leafBase as its handle.
	leafBase = 0x1000

	// Spare capacity goes to the classes in this order.
	probePriority, sessionPriority, defaultPriority = 0, 1, 7

	// Every class states its quantum, which frees the root's rate-to-quantum
	// field to mark the tree as ours and to say what it replaced.
	mark     = 0x6d6400
	hadRate  = 1
	hadQueue = 2

	filterPriority = 1
	// filterTable is the handle that u32 gives a qdisc's first table.
	filterTable = 0x800 << 20

	defaultLimit = 1000
)

func classHandle(class uint16) uint32 { return rootHandle | uint32(class) }
func classOf(id qos.QueueID) uint16   { return uint16(id) + 1 }

func (o observation) ours() bool {
	root, ok := o.root().(*netlink.Htb)
	return ok && root.Handle == rootHandle && root.Rate2Quantum&^(hadRate|hadQueue) == mark
}

// tree builds and mends our qdisc on one port.
type tree struct {
	*kernel
	link   netlink.Link
	found  shaping
	egress qos.Egress
}

// plant replaces what is on the port by our tree, with no session in it.
func (t tree) plant(seen observation) error {
	if old := seen.root(); old != nil {
		if err := t.deleteQdisc(old); err != nil {
			return err
		}
	}
	root := netlink.NewHtb(netlink.QdiscAttrs{LinkIndex: t.link.Attrs().Index, Handle: rootHandle, Parent: netlink.HANDLE_ROOT})
	root.Defcls, root.Rate2Quantum = defaultClass, mark
	if t.found.rate() != 0 {
		root.Rate2Quantum |= hadRate
	}
	if t.found.queue != nil {
		root.Rate2Quantum |= hadQueue
	}
	if err := t.addQdisc(root); err != nil {
		return err
	}
	if err := t.ClassAdd(t.class(linkClass, t.egress.Rate, 0)); err != nil {
		return fmt.Errorf("add the link's class: %w", err)
	}
	if err := t.addLeaf(t.class(defaultClass, t.egress.Rate*htb.DefaultShare/100, defaultPriority), t.defaultQueue()); err != nil {
		return err
	}
	if err := t.addLeaf(t.class(probeClass, t.egress.Rate*htb.ProbeShare/100, probePriority), t.reservedQueue(defaultLimit)); err != nil {
		return err
	}
	return t.addFilter(probeClass, sourceKeys(openflow.ExactMAC(topology.ProbeMAC(topology.ProbeQueue))))
}

func (t tree) trunkIntact(seen observation) bool {
	link := seen.htbClass(classHandle(linkClass))
	return link != nil && link.Rate == bytesPerSecond(t.egress.Rate) &&
		seen.child(classHandle(defaultClass)) != nil && seen.hasFilterTo(classHandle(probeClass))
}

// setQueues brings the port from the queues in have, which it keeps up to
// date, to those in want. Removal goes first, so that nothing is overbooked.
func (t tree) setQueues(seen observation, have map[qos.QueueID]qos.Queue, want []qos.Queue) error {
	for id, queue := range have {
		handle := classHandle(classOf(id))
		class := seen.htbClass(handle)
		intact := class != nil && class.Rate == bytesPerSecond(queue.Rate) && seen.child(handle) != nil && seen.hasFilterTo(handle)
		if intact && slices.Contains(want, queue) {
			continue
		}
		if err := t.removeQueue(id); err != nil {
			return err
		}
		delete(have, id)
	}
	for _, queue := range want {
		if _, exists := have[queue.ID]; exists {
			continue
		}
		// Recorded first, so that the next round clears up after a failure.
		have[queue.ID] = queue
		class := classOf(queue.ID)
		if err := t.addLeaf(t.class(class, queue.Rate, sessionPriority), t.reservedQueue(htb.Limit(queue))); err != nil {
			return err
		}
		if err := t.addFilter(class, streamKeys(queue.Stream)); err != nil {
			return err
		}
	}
	return nil
}

func (t tree) removeQueue(id qos.QueueID) error {
	t.forgetQdiscs()
	if err := t.FilterDel(&netlink.U32{FilterAttrs: t.filterAttrs(classOf(id))}); err != nil && !errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("delete the filter of queue %d: %w", id, err)
	}
	if err := t.ClassDel(t.class(classOf(id), 0, 0)); err != nil && !errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("delete the class of queue %d: %w", id, err)
	}
	return nil
}

func bytesPerSecond(rate topology.Rate) uint64 { return uint64(max(1, (rate+7)/8)) }

func (t tree) class(number uint16, rate topology.Rate, priority uint32) *netlink.HtbClass {
	parent := classHandle(linkClass)
	if number == linkClass {
		parent = rootHandle
	}
	return &netlink.HtbClass{
		ClassAttrs: netlink.ClassAttrs{LinkIndex: t.link.Attrs().Index, Handle: classHandle(number), Parent: parent},
		Rate:       bytesPerSecond(rate), Buffer: ticks(htb.TimerSlack),
		Ceil: bytesPerSecond(t.egress.Rate), Cbuffer: ticks(htb.TimerSlack),
		Prio: priority, Quantum: uint32(t.egress.MaxFrame),
	}
}

func (t tree) addLeaf(class *netlink.HtbClass, queue netlink.Qdisc) error {
	if err := t.ClassAdd(class); err != nil {
		return fmt.Errorf("add class %s: %w", netlink.HandleStr(class.Handle), err)
	}
	*queue.Attrs() = netlink.QdiscAttrs{
		LinkIndex: class.LinkIndex, Parent: class.Handle, Handle: netlink.MakeHandle(leafBase+uint16(class.Handle), 0),
	}
	return t.addQdisc(queue)
}

// defaultQueue is as deep as the one that the link had.
func (t tree) defaultQueue() netlink.Qdisc {
	switch queue := t.found.queue.(type) {
	case *netlink.Netem:
		return t.reservedQueue(queue.Limit)
	case *rawQdisc:
		return new(*queue)
	}
	if t.found.tbfLimit > 0 {
		return newFIFO("bfifo", t.found.tbfLimit)
	}
	return t.reservedQueue(cmp.Or(uint32(t.link.Attrs().TxQLen), defaultLimit))
}

// reservedQueue holds that many packets, and has the link's delay and loss.
func (t tree) reservedQueue(limit uint32) netlink.Qdisc {
	if original, ok := t.found.queue.(*netlink.Netem); ok {
		netem := *original
		netem.Limit, netem.Rate64 = limit, 0
		return &netem
	}
	return newFIFO("pfifo", limit)
}

func (t tree) filterAttrs(class uint16) netlink.FilterAttrs {
	return netlink.FilterAttrs{
		LinkIndex: t.link.Attrs().Index, Parent: rootHandle, Handle: filterTable | uint32(class),
		Priority: filterPriority, Protocol: unix.ETH_P_ALL,
	}
}

// addFilter classifies by content, since set_queue does nothing on the
// userspace datapath.
func (t tree) addFilter(class uint16, keys []netlink.TcU32Key) error {
	filter := &netlink.U32{
		FilterAttrs: t.filterAttrs(class), ClassId: classHandle(class),
		Sel: &netlink.TcU32Sel{Flags: netlink.TC_U32_TERMINAL, Keys: slices.Clip(keys)},
	}
	if err := t.FilterAdd(filter); err != nil {
		return fmt.Errorf("add the filter of class %s: %w", netlink.HandleStr(filter.ClassId), err)
	}
	return nil
}

// Keys are 32-bit words, at offsets from the end of the Ethernet header.

func sourceKeys(source openflow.MaskedMAC) []netlink.TcU32Key {
	word := binary.BigEndian
	return []netlink.TcU32Key{
		{Off: -8, Val: word.Uint32(source.Addr[:]), Mask: word.Uint32(source.Mask[:])},
		{Off: -4, Val: uint32(word.Uint16(source.Addr[4:])) << 16, Mask: uint32(word.Uint16(source.Mask[4:])) << 16},
	}
}

// streamKeys match the group's MAC address too. Otherwise a unicast frame with
// an IP header that the switch cannot parse would pass its guard and get in.
func streamKeys(stream qos.Stream) []netlink.TcU32Key {
	const all = 0xffffffff
	word, mac := binary.BigEndian, stream.MAC()
	return []netlink.TcU32Key{
		{Off: 16, Val: word.Uint32(stream.Group.AsSlice()), Mask: all},
		{Off: 12, Val: word.Uint32(stream.Source.AsSlice()), Mask: all},
		{Off: -16, Val: uint32(word.Uint16(mac[:])), Mask: 0xffff},
		{Off: -12, Val: word.Uint32(mac[2:]), Mask: all},
		{Off: -4, Val: unix.ETH_P_IP, Mask: 0xffff},
	}
}

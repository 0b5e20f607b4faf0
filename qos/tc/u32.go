package tc

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/qos"
)

// An untagged IPv4 stream also has a u32 filter, ahead of the BPF ones, which
// shows its addresses in `tc filter show`. It is given untagged frames only.

func (t tree) u32Filter(class uint16) *netlink.U32 {
	// firstTable is the handle that u32 gives a qdisc's first table.
	const firstTable = 0x800 << 20
	attrs := t.filterAttrs(class)
	attrs.Handle, attrs.Priority, attrs.Protocol = firstTable|uint32(class), filterPriority-1, unix.ETH_P_IP
	return &netlink.U32{FilterAttrs: attrs, ClassId: classHandle(class)}
}

func (t tree) ensureU32(seen observation, queue qos.Queue) error {
	filter, stream := t.u32Filter(classOf(queue.ID)), queue.Stream
	if stream.VLAN != 0 || !stream.Group.Is4() ||
		slices.ContainsFunc(seen.filters, func(f netlink.Filter) bool { return f.Attrs().Handle == filter.Handle }) {
		return nil
	}
	const all = 0xffffffff
	order, mac := binary.BigEndian, stream.MAC()
	filter.Sel = &netlink.TcU32Sel{Flags: netlink.TC_U32_TERMINAL, Keys: []netlink.TcU32Key{
		{Off: 16, Val: order.Uint32(stream.Group.AsSlice()), Mask: all},
		{Off: 12, Val: order.Uint32(stream.Source.AsSlice()), Mask: all},
		{Off: -16, Val: uint32(order.Uint16(mac[:])), Mask: 0xffff},
		{Off: -12, Val: order.Uint32(mac[2:]), Mask: all},
	}}
	if err := t.FilterAdd(filter); err != nil {
		return fmt.Errorf("add the u32 filter of queue %d: %w", queue.ID, err)
	}
	return nil
}

func (t tree) removeU32(id qos.QueueID) error {
	if err := t.FilterDel(t.u32Filter(classOf(id))); err != nil && !errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("delete the u32 filter of queue %d: %w", id, err)
	}
	return nil
}

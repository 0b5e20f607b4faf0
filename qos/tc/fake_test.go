package tc

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// fakeLinux implements [linux] in memory. It refuses what Linux refuses, with the
// errors of Linux 6.18. It moves no frames, so only the live tests show how HTB schedules them.
type fakeLinux struct {
	devices []*device
	// changes lists the calls that changed something, such as "add class 1:2".
	changes []string
	// before, unless nil, runs ahead of every call. Its error fails the call.
	before func(call string) error
	// others are the other namespaces, by their ids.
	others map[int]*fakeLinux
}

// device is an interface and its traffic control.
type device struct {
	link    netlink.Link
	qdiscs  []netlink.Qdisc
	classes []*netlink.HtbClass
	filters []*fakeFilter
	// backlog is what the root qdisc holds until emptyAt.
	backlog netlink.GnetStatsQueue
	emptyAt time.Time
	// dropped counts the frames that were deleted with the root qdisc.
	dropped uint32
	// framings holds the framing of each class that has one.
	framings map[*netlink.HtbClass]classFraming
	pause    bool
	mode     linkMode
}

type fakeFilter struct {
	netlink.BpfFilter
	program []unix.SockFilter
}

const fakeCloneFilterFD = 77

func major(handle uint32) uint32 { return handle &^ 0xffff }

// copyOf keeps the fake and its callers from sharing a qdisc.
func copyOf(qdisc netlink.Qdisc) netlink.Qdisc {
	value := reflect.New(reflect.TypeOf(qdisc).Elem())
	value.Elem().Set(reflect.ValueOf(qdisc).Elem())
	return value.Interface().(netlink.Qdisc)
}

// first returns the first item that matches, or the zero value.
func first[T any](items []T, matches func(T) bool) (item T) {
	if at := slices.IndexFunc(items, matches); at >= 0 {
		return items[at]
	}
	return item
}

func (d *device) qdisc(handle uint32) netlink.Qdisc {
	return first(d.qdiscs, func(q netlink.Qdisc) bool { return q.Attrs().Handle == handle })
}

func (d *device) qdiscUnder(parent uint32) netlink.Qdisc {
	return first(d.qdiscs, func(q netlink.Qdisc) bool { return q.Attrs().Parent == parent })
}

func (d *device) class(handle uint32) *netlink.HtbClass {
	return first(d.classes, func(c *netlink.HtbClass) bool { return c.Handle == handle })
}

func (d *device) hasChildClass(handle uint32) bool {
	return slices.ContainsFunc(d.classes, func(c *netlink.HtbClass) bool { return c.Parent == handle })
}

func (d *device) held() netlink.GnetStatsQueue {
	if time.Now().Before(d.emptyAt) {
		return d.backlog
	}
	return netlink.GnetStatsQueue{}
}

// clear deletes the qdisc under a parent, and all that hangs on that qdisc.
func (d *device) clear(parent uint32) {
	qdisc := d.qdiscUnder(parent)
	if qdisc == nil {
		return
	}
	if parent == netlink.HANDLE_ROOT {
		d.dropped += d.held().Qlen
		d.emptyAt = time.Time{}
	}
	handle := qdisc.Attrs().Handle
	d.qdiscs = slices.DeleteFunc(d.qdiscs, func(q netlink.Qdisc) bool { return q == qdisc })
	d.classes = slices.DeleteFunc(d.classes, func(c *netlink.HtbClass) bool { return major(c.Handle) == handle })
	d.filters = slices.DeleteFunc(d.filters, func(f *fakeFilter) bool { return major(f.Parent) == handle })
	for _, child := range slices.Clone(d.qdiscs) {
		if under := child.Attrs().Parent; major(under) == handle && under != netlink.HANDLE_ROOT && under != netlink.HANDLE_CLSACT {
			d.clear(under)
		}
	}
}

func (f *fakeLinux) enter(call string) error {
	if f.before == nil {
		return nil
	}
	return f.before(call)
}

func (f *fakeLinux) device(index int) *device {
	return first(f.devices, func(d *device) bool { return d.link.Attrs().Index == index })
}

// change applies one call to a device, and records the call if it succeeds.
func (f *fakeLinux) change(verb string, index int, handle uint32, apply func(*device) error) error {
	call := verb + " " + netlink.HandleStr(handle)
	if err := f.enter(call); err != nil {
		return err
	}
	d := f.device(index)
	if d == nil {
		return unix.ENODEV
	}
	if err := apply(d); err != nil {
		return err
	}
	f.changes = append(f.changes, call)
	return nil
}

var errNoLink = errors.New("link not found")

func (f *fakeLinux) LinkByName(name string) (netlink.Link, error) {
	if d := first(f.devices, func(d *device) bool { return d.link.Attrs().Name == name }); d != nil {
		return d.link, nil
	}
	return nil, errNoLink
}

func (f *fakeLinux) LinkByIndex(index int) (netlink.Link, error) {
	if d := f.device(index); d != nil {
		return d.link, nil
	}
	return nil, errNoLink
}

func (f *fakeLinux) LinkList() (links []netlink.Link, _ error) {
	for _, d := range f.devices {
		links = append(links, d.link)
	}
	return links, nil
}

func (f *fakeLinux) LinkSetAlias(link netlink.Link, alias string) error {
	f.device(link.Attrs().Index).link.Attrs().Alias = alias
	return nil
}

func (f *fakeLinux) obeysPause(link netlink.Link) bool { return f.device(link.Attrs().Index).pause }

func (f *fakeLinux) linkMode(link netlink.Link) linkMode { return f.device(link.Attrs().Index).mode }

func (f *fakeLinux) putFramedClass(class *netlink.HtbClass, charges classFraming, create bool) error {
	put := f.ClassChange
	if create {
		put = f.ClassAdd
	}
	if err := put(class); err != nil {
		return err
	}
	d := f.device(class.LinkIndex)
	if d.framings == nil {
		d.framings = map[*netlink.HtbClass]classFraming{}
	}
	d.framings[d.class(class.Handle)] = charges
	return nil
}

func (f *fakeLinux) listFramings(link netlink.Link, _ uint32) (map[uint32]classFraming, error) {
	d := cmp.Or(f.device(link.Attrs().Index), &device{})
	framings := map[uint32]classFraming{}
	for _, class := range d.classes {
		framings[class.Handle] = d.framings[class]
	}
	return framings, nil
}

func (f *fakeLinux) QdiscList(netlink.Link) (list []netlink.Qdisc, err error) {
	if err := f.enter("list qdiscs"); err != nil {
		return nil, err
	}
	for _, d := range f.devices {
		if d.qdiscUnder(netlink.HANDLE_ROOT) == nil {
			attrs := netlink.QdiscAttrs{LinkIndex: d.link.Attrs().Index, Parent: netlink.HANDLE_ROOT}
			list = append(list, &netlink.GenericQdisc{QdiscAttrs: attrs, QdiscType: "noqueue"})
		}
		for _, qdisc := range d.qdiscs {
			qdisc = asListed(qdisc)
			qdisc.Attrs().Statistics = &netlink.QdiscStatistics{Queue: new(d.held())}
			list = append(list, qdisc)
		}
	}
	return list, nil
}

// asListed returns a qdisc as the netlink package decodes it.
func asListed(qdisc netlink.Qdisc) netlink.Qdisc {
	switch qdisc := copyOf(qdisc).(type) {
	case *netlink.Htb:
		qdisc.Version = 0x30011
		return qdisc
	case *rawQdisc:
		if qdisc.Type() == "netem" {
			basic := nl.DeserializeTcNetemQopt(qdisc.options)
			return &netlink.Netem{QdiscAttrs: qdisc.QdiscAttrs, Latency: basic.Latency, Limit: basic.Limit, Loss: basic.Loss, Jitter: basic.Jitter}
		}
		if qdisc.Type() != "tbf" {
			return &qdisc.GenericQdisc
		}
		options := nl.DeserializeTcTbfQopt(qdisc.options[unix.SizeofRtAttr:])
		return &netlink.Tbf{QdiscAttrs: qdisc.QdiscAttrs, Rate: uint64(options.Rate.Rate), Peakrate: uint64(options.Peakrate.Rate), Limit: options.Limit}
	default:
		return qdisc
	}
}

func (f *fakeLinux) QdiscAdd(qdisc netlink.Qdisc) error {
	attrs := qdisc.Attrs()
	return f.change("add qdisc", attrs.LinkIndex, attrs.Handle, func(d *device) error {
		if err := d.takesQdisc(attrs.Parent); err != nil {
			return err
		}
		if d.qdiscUnder(attrs.Parent) != nil {
			return unix.EEXIST
		}
		if htb, ok := qdisc.(*netlink.Htb); ok && htb.Version != 3 || d.qdisc(attrs.Handle) != nil {
			return unix.EINVAL
		}
		d.qdiscs = append(d.qdiscs, copyOf(qdisc))
		return nil
	})
}

// takesQdisc says why no qdisc can go under a parent, or returns nil.
func (d *device) takesQdisc(parent uint32) error {
	if parent == netlink.HANDLE_ROOT || parent == netlink.HANDLE_CLSACT {
		return nil
	}
	owner := d.qdisc(major(parent))
	switch {
	case owner == nil, owner.Type() == "htb" && d.class(parent) == nil:
		return unix.ENOENT
	case d.hasChildClass(parent):
		return unix.EINVAL
	}
	return nil
}

// existing returns the qdisc that a change or a deletion names. The two calls
// give different errors if the qdisc in that place has another handle.
func (d *device) existing(attrs *netlink.QdiscAttrs, wrongHandle error) (netlink.Qdisc, error) {
	qdisc := d.qdiscUnder(attrs.Parent)
	if qdisc == nil {
		return nil, unix.ENOENT
	}
	if qdisc.Attrs().Handle != attrs.Handle {
		return nil, wrongHandle
	}
	return qdisc, nil
}

func (f *fakeLinux) QdiscChange(qdisc netlink.Qdisc) error {
	attrs := qdisc.Attrs()
	return f.change("change qdisc", attrs.LinkIndex, attrs.Handle, func(d *device) error {
		old, err := d.existing(attrs, unix.EEXIST)
		if err != nil {
			return err
		}
		if old.Type() != qdisc.Type() {
			return unix.EINVAL
		}
		d.qdiscs[slices.Index(d.qdiscs, old)] = copyOf(qdisc)
		return nil
	})
}

func (f *fakeLinux) QdiscDel(qdisc netlink.Qdisc) error {
	attrs := qdisc.Attrs()
	return f.change("delete qdisc", attrs.LinkIndex, attrs.Handle, func(d *device) error {
		if _, err := d.existing(attrs, unix.EINVAL); err != nil {
			return err
		}
		d.clear(attrs.Parent)
		return nil
	})
}

func (f *fakeLinux) ClassList(link netlink.Link, parent uint32) (list []netlink.Class, err error) {
	if err := f.enter("list classes"); err != nil {
		return nil, err
	}
	for _, class := range cmp.Or(f.device(link.Attrs().Index), &device{}).classes {
		if major(class.Handle) == parent {
			list = append(list, new(*class))
		}
	}
	return list, nil
}

func (f *fakeLinux) ClassAdd(class netlink.Class) error {
	added := *class.(*netlink.HtbClass)
	return f.change("add class", added.LinkIndex, added.Handle, func(d *device) error {
		switch {
		case d.qdisc(major(added.Handle)) == nil:
			return unix.ENOENT
		case d.class(added.Handle) != nil:
			return unix.EEXIST
		case added.Rate == 0, added.Ceil == 0, added.Parent != netlink.HANDLE_ROOT && major(added.Parent) != major(added.Handle):
			return unix.EINVAL
		}
		if d.class(added.Parent) == nil {
			added.Parent = netlink.HANDLE_ROOT
		} else {
			// A class that gets a child loses its qdisc.
			d.clear(added.Parent)
		}
		added.Statistics = netlink.NewClassStatistics()
		d.classes = append(d.classes, &added)
		return nil
	})
}

func (f *fakeLinux) ClassChange(class netlink.Class) error {
	changed := *class.(*netlink.HtbClass)
	return f.change("change class", changed.LinkIndex, changed.Handle, func(d *device) error {
		old := d.class(changed.Handle)
		if old == nil {
			return unix.ENOENT
		}
		if changed.Rate == 0 || changed.Ceil == 0 {
			return unix.EINVAL
		}
		changed.ClassAttrs = old.ClassAttrs
		*old = changed
		delete(d.framings, old)
		return nil
	})
}

func (f *fakeLinux) ClassDel(class netlink.Class) error {
	handle := class.Attrs().Handle
	return f.change("delete class", class.Attrs().LinkIndex, handle, func(d *device) error {
		if d.class(handle) == nil {
			return unix.ENOENT
		}
		if d.hasChildClass(handle) || slices.ContainsFunc(d.filters, func(filter *fakeFilter) bool { return filter.ClassId == handle }) {
			return unix.EBUSY
		}
		d.clear(handle)
		d.classes = slices.DeleteFunc(d.classes, func(c *netlink.HtbClass) bool { return c.Handle == handle })
		return nil
	})
}

func (f *fakeLinux) FilterList(link netlink.Link, parent uint32) (list []netlink.Filter, err error) {
	if err := f.enter("list filters"); err != nil {
		return nil, err
	}
	for _, filter := range cmp.Or(f.device(link.Attrs().Index), &device{}).filters {
		if filter.Parent == parent {
			list = append(list, new(filter.BpfFilter))
		}
	}
	return list, nil
}

func (f *fakeLinux) FilterAdd(filter netlink.Filter) error {
	added := &fakeFilter{BpfFilter: *filter.(*netlink.BpfFilter)}
	if added.Fd != fakeCloneFilterFD {
		return unix.EBADF
	}
	return f.putFilter(added, false)
}

// namedBy reports whether a request means this filter. A handle of 0 means all filters of a priority.
func (f *fakeFilter) namedBy(attrs *netlink.FilterAttrs) bool {
	return f.Parent == attrs.Parent && f.Priority == attrs.Priority && (attrs.Handle == 0 || f.Handle == attrs.Handle)
}

func (f *fakeLinux) putFilter(filter *fakeFilter, replace bool) error {
	return f.change("add filter", filter.LinkIndex, cmp.Or(filter.ClassId, filter.Parent), func(d *device) error {
		if d.qdisc(major(filter.Parent)) == nil {
			return unix.EINVAL
		}
		old := first(d.filters, func(other *fakeFilter) bool { return other.namedBy(filter.Attrs()) })
		switch {
		case old == nil, filter.Handle == 0:
			d.filters = append(d.filters, filter)
		case replace:
			*old = *filter
		default:
			return unix.EEXIST
		}
		return nil
	})
}

func (f *fakeLinux) FilterDel(filter netlink.Filter) error {
	attrs := filter.Attrs()
	return f.change("delete filter", attrs.LinkIndex, attrs.Parent|attrs.Handle, func(d *device) error {
		named := func(other *fakeFilter) bool { return other.namedBy(attrs) }
		if d.qdisc(major(attrs.Parent)) == nil {
			return unix.EINVAL
		}
		if !slices.ContainsFunc(d.filters, named) {
			return unix.ENOENT
		}
		d.filters = slices.DeleteFunc(d.filters, named)
		return nil
	})
}

func (f *fakeLinux) cloneFilterFD() (int, error) {
	return fakeCloneFilterFD, f.enter("load clone filter")
}

func (f *fakeLinux) close() {}

func (f *fakeLinux) openNamespace(id int) (linux, error) {
	if f.others[id] == nil {
		return nil, errNoNamespace
	}
	return f.others[id], f.enter("open namespace")
}

// execute decodes a request from the bytes that would go to the kernel.
func (f *fakeLinux) execute(request *nl.NetlinkRequest, _ uint16) ([][]byte, error) {
	message := request.Serialize()[unix.SizeofNlMsghdr:]
	header := nl.DeserializeTcMsg(message)
	fields, err := nl.ParseRouteAttrAsMap(message[nl.SizeofTcMsg:])
	if err != nil {
		return nil, err
	}
	kind, options := unix.ByteSliceToString(fields[nl.TCA_KIND].Value), fields[nl.TCA_OPTIONS].Value
	creates := request.Flags&unix.NLM_F_CREATE != 0
	switch {
	case request.Type == unix.RTM_GETQDISC:
		return f.dumpRaw()
	case request.Type == unix.RTM_NEWQDISC:
		attrs := netlink.QdiscAttrs{LinkIndex: int(header.Ifindex), Handle: header.Handle, Parent: header.Parent}
		qdisc := &rawQdisc{netlink.GenericQdisc{QdiscAttrs: attrs, QdiscType: kind}, options}
		if creates {
			return nil, f.QdiscAdd(qdisc)
		}
		return nil, f.QdiscChange(qdisc)
	case request.Type == unix.RTM_NEWTFILTER && kind == "bpf" && creates:
		filter, err := decodeFilter(header, options)
		if err != nil {
			return nil, err
		}
		return nil, f.putFilter(filter, request.Flags&unix.NLM_F_EXCL == 0)
	}
	return nil, unix.EOPNOTSUPP
}

func decodeFilter(header *nl.TcMsg, options []byte) (*fakeFilter, error) {
	fields, err := nl.ParseRouteAttrAsMap(options)
	if err != nil {
		return nil, err
	}
	filter := &fakeFilter{program: make([]unix.SockFilter, binary.NativeEndian.Uint16(fields[nl.TCA_BPF_OPS_LEN].Value))}
	code := fields[nl.TCA_BPF_OPS].Value
	if size, err := binary.Decode(code, binary.NativeEndian, filter.program); err != nil || size != len(code) {
		return nil, fmt.Errorf("the program's length is wrong: %w", unix.EINVAL)
	}
	priority, protocol := netlink.MajorMinor(header.Info)
	filter.FilterAttrs = netlink.FilterAttrs{
		LinkIndex: int(header.Ifindex), Handle: header.Handle, Parent: header.Parent, Priority: priority, Protocol: nl.Swap16(protocol),
	}
	filter.ClassId = binary.NativeEndian.Uint32(fields[nl.TCA_BPF_CLASSID].Value)
	return filter, nil
}

// dumpRaw lists the raw qdiscs of every device, since Linux ignores the device in a dump request.
func (f *fakeLinux) dumpRaw() (replies [][]byte, err error) {
	if err := f.enter("read qdiscs"); err != nil {
		return nil, err
	}
	for _, d := range f.devices {
		for _, qdisc := range d.qdiscs {
			if raw, ok := qdisc.(*rawQdisc); ok {
				header := nl.TcMsg{Ifindex: int32(raw.LinkIndex), Handle: raw.Handle, Parent: raw.Parent}
				replies = append(replies, slices.Concat(header.Serialize(), nl.NewRtAttr(nl.TCA_OPTIONS, raw.options).Serialize()))
			}
		}
	}
	return replies, nil
}

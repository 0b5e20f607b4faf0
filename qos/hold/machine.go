package hold

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"runtime"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/openflow"
)

// machine is the interfaces of one network namespace.
type machine struct {
	*netlink.Handle
	namespace netns.NsHandle
}

func openMachine() (*machine, error) {
	namespace, err := netns.Get()
	if err != nil {
		return nil, fmt.Errorf("open the network namespace: %w", err)
	}
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open netlink: %w", err), namespace.Close())
	}
	return &machine{handle, namespace}, nil
}

func (m *machine) close() {
	m.Close()
	_ = m.namespace.Close()
}

// within calls f on a thread that is in the machine's namespace.
func (m *machine) within(f func() error) error {
	runtime.LockOSThread()
	before, err := netns.Get()
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	defer func() {
		// A thread that cannot go back stays locked, and so ends with its goroutine.
		if before.Equal(m.namespace) || netns.Set(before) == nil {
			runtime.UnlockOSThread()
		}
		_ = before.Close()
	}()
	if !before.Equal(m.namespace) {
		if err := netns.Set(m.namespace); err != nil {
			return err
		}
	}
	return f()
}

// cable is the veth pair between a switch and its agent.
type cable struct{ port, peer netlink.Link }

// portName folds a datapath id into the 15 bytes of a name, with one to spare for the peer.
func portName(sw openflow.DatapathID) string {
	const bits = 40
	return fmt.Sprintf("hold%x", uint64(sw^sw>>bits)&(1<<bits-1))
}

func peerName(sw openflow.DatapathID) string { return portName(sw) + "p" }

var errNoCable = errors.New("there is no such interface")

// findCable wraps errNoCable if the name is free.
func (m *machine) findCable(sw openflow.DatapathID) (c cable, err error) {
	c.port, err = m.LinkByName(portName(sw))
	if _, missing := errors.AsType[netlink.LinkNotFoundError](err); missing {
		return c, errNoCable
	} else if err != nil {
		return c, err
	}
	if c.peer, err = m.LinkByName(peerName(sw)); err != nil || c.port.Type() != "veth" || c.port.Attrs().ParentIndex != c.peer.Attrs().Index {
		return c, fmt.Errorf("%s is another's interface, and the agent's port needs that name", portName(sw))
	}
	return c, nil
}

// layCable makes a switch's cable, or takes over the one that is there.
func (m *machine) layCable(sw openflow.DatapathID) (cable, error) {
	c, err := m.findCable(sw)
	if errors.Is(err, errNoCable) {
		veth := netlink.NewVeth(netlink.NewLinkAttrs())
		veth.Name, veth.PeerName = portName(sw), peerName(sw)
		if err := m.LinkAdd(veth); err != nil {
			return c, fmt.Errorf("add the interface %s, which needs root: %w", veth.Name, err)
		}
		c, err = m.findCable(sw)
	}
	if err != nil {
		return c, err
	}
	err = m.within(func() error {
		return errors.Join(disableIPv6(portName(sw)), disableIPv6(peerName(sw)), disableOffload(portName(sw)))
	})
	if err = errors.Join(err, m.LinkSetARPOff(c.port), m.shutOutStack(c.peer)); err != nil {
		return c, fmt.Errorf("set up %s: %w", portName(sw), err)
	}
	return c, nil
}

// raise brings both ends up, wide enough for any frame that ports with this MTU carry.
func (m *machine) raise(c cable, mtu int) (err error) {
	const tagLength, largest = 4, 0xffff
	mtu = min(mtu+tagLength, largest)
	for _, end := range []netlink.Link{c.port, c.peer} {
		if end.Attrs().MTU < mtu {
			err = errors.Join(err, m.LinkSetMTU(end, mtu))
		}
		if end.Attrs().Flags&net.FlagUp == 0 {
			err = errors.Join(err, m.LinkSetUp(end))
		}
	}
	return err
}

func (m *machine) removeCable(sw openflow.DatapathID) error {
	c, err := m.findCable(sw)
	if err != nil {
		return nil //nolint:nilerr // What is missing or another's is not ours to remove.
	}
	return m.LinkDel(c.port)
}

func disableIPv6(name string) error {
	err := os.WriteFile("/proc/sys/net/ipv6/conf/"+name+"/disable_ipv6", []byte("1"), 0)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.EROFS) {
		return nil
	}
	return err
}

// disableOffload makes the kernel finish checksums, and cut up what a host sent
// as one large packet, before a frame crosses to the agent.
func disableOffload(name string) error {
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(socket)
	request := struct {
		name [unix.IFNAMSIZ]byte
		data *[2]uint32
		_    [16]byte
	}{data: &[2]uint32{unix.ETHTOOL_STXCSUM, 0}}
	copy(request.name[:], name)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(socket), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return fmt.Errorf("turn off checksum offload: %w", errno)
	}
	return nil
}

// shutOutStack keeps what a switch floods from this machine's own network stack.
// Packet sockets get their frames before the filter does.
func (m *machine) shutOutStack(link netlink.Link) error {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, int32(netlink.TC_ACT_STOLEN)), asm.Return()},
	})
	if err != nil {
		return fmt.Errorf("load a BPF filter: %w", err)
	}
	defer program.Close() //nolint:errcheck // The filter keeps it.
	index := link.Attrs().Index
	hook := &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
	if err := m.QdiscAdd(hook); err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("add a clsact qdisc: %w", err)
	}
	return m.FilterReplace(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: netlink.HANDLE_MIN_INGRESS, Handle: 1, Priority: 1, Protocol: unix.ETH_P_ALL},
		Fd:          program.FD(), Name: "modacast", DirectAction: true,
	})
}

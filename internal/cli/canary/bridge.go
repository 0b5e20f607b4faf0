// Package canary measures how long an Open vSwitch on this machine takes to forward a frame.
//
// It adds a temporary bridge, whose ports lead nowhere and have no queues. All bridges of a datapath share its threads,
// so a frame on this bridge waits for the switch as long as a session's frame would. The kernel stamps each frame
// as it enters and as it leaves.
//
// A [Bridge] owns that bridge and its sockets, and calls ovs-vsctl and ovs-ofctl. [Bridge.Watch] starts a real-time
// child process that sends the frames, and one goroutine that reads them.
package canary

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	// Name is the temporary bridge's name. Its ports have their numbers appended.
	Name = "modacast-cal"

	// Timed frames go from the first port to the second, and a load from the third to the fourth.
	timedIn, timedOut, loadIn, loadOut = 1, 2, 3, 4

	// captureBuffer holds the frames of several seconds, so a reader that is starved loses none.
	captureBuffer = 16 << 20
)

// Switch says which Open vSwitch to measure.
type Switch struct {
	// RunDir is the folder of its sockets.
	RunDir string
	// Kernel chooses the kernel datapath instead of the userspace one.
	Kernel bool
}

// Bridge is the temporary bridge. Close it when done.
type Bridge struct {
	on Switch
	// lock keeps a second measurement in this network namespace from replacing the bridge.
	lock net.Listener
	// These are packet sockets. entering and leaving capture the timed frames.
	sender, loader, entering, leaving *os.File
}

// Open adds the bridge. The calling thread must be in the switch's network namespace. Adding and removing a bridge
// each stall the switch for some milliseconds.
func Open(ctx context.Context, on Switch) (_ *Bridge, err error) {
	b := &Bridge{on: on}
	b.lock, err = new(net.ListenConfig).Listen(ctx, "unix", "@"+Name)
	if err != nil {
		return nil, fmt.Errorf("another calibration is running on this machine: %w", err)
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, b.Close())
		}
	}()
	if err := b.add(ctx); err != nil {
		return nil, err
	}
	b.sender, err = openSocket(timedIn, false)
	if err != nil {
		return nil, err
	}
	b.loader, err = openSocket(loadIn, false)
	if err != nil {
		return nil, err
	}
	b.entering, err = openSocket(timedIn, true)
	if err != nil {
		return nil, err
	}
	b.leaving, err = openSocket(timedOut, true)
	return b, err
}

func (b *Bridge) add(ctx context.Context) error {
	datapath := "netdev"
	if b.on.Kernel {
		datapath = "system"
	}
	// A run that was killed may have left its bridge behind.
	if err := b.remove(ctx); err != nil {
		return err
	}
	args := []string{"add-br", Name, "--", "set", "bridge", Name, "datapath_type=" + datapath, "fail_mode=secure"}
	for port := timedIn; port <= loadOut; port++ {
		args = append(args, "--", "add-port", Name, portName(port), "--", "set", "interface", portName(port), "type=internal", "ofport_request="+strconv.Itoa(port))
	}
	if err := b.vsctl(ctx, args...); err != nil {
		return err
	}
	for port := timedIn; port <= loadOut; port++ {
		// With IPv6, the machine would send frames of its own on the port. A kernel without IPv6 has no such file.
		_ = os.WriteFile("/proc/sys/net/ipv6/conf/"+portName(port)+"/disable_ipv6", []byte("1"), 0)
		if err := netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: portName(port)}}); err != nil {
			return fmt.Errorf("bring up %s: %w", portName(port), err)
		}
	}
	// The first flow makes the datapath match on the destination. A frame with a new destination therefore misses the
	// datapath's cache, as a session's first packet does.
	flows := fmt.Sprintf("priority=2,in_port=%[1]d,dl_dst=%[2]v,actions=%[3]d\npriority=1,in_port=%[1]d,actions=%[3]d\npriority=1,in_port=%d,actions=%d\n",
		timedIn, net.HardwareAddr(newFrame(0, timedSize)[:6]), timedOut, loadIn, loadOut)
	return run(ctx, flows, "ovs-ofctl", "--timeout=10", "add-flows", "unix:"+filepath.Join(b.on.RunDir, Name+".mgmt"), "-")
}

// Close removes the bridge.
func (b *Bridge) Close() error {
	defer b.lock.Close()
	for _, socket := range []*os.File{b.sender, b.loader, b.entering, b.leaving} {
		if socket != nil {
			socket.Close()
		}
	}
	return b.remove(context.Background())
}

func (b *Bridge) remove(ctx context.Context) error {
	return b.vsctl(ctx, "--if-exists", "del-br", Name)
}

func (b *Bridge) vsctl(ctx context.Context, args ...string) error {
	options := []string{"--timeout=10", "--db=unix:" + filepath.Join(b.on.RunDir, "db.sock"), "--"}
	return run(ctx, "", "ovs-vsctl", append(options, args...)...)
}

func run(ctx context.Context, input, program string, args ...string) error {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stdin = strings.NewReader(input)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s for the bridge %s: %w: %s", program, Name, err, bytes.TrimSpace(out))
	}
	return nil
}

func portName(port int) string { return Name + strconv.Itoa(port) }

// openSocket opens a packet socket on a port. Only a socket that captures receives anything.
func openSocket(port int, captures bool) (*os.File, error) {
	link, err := net.InterfaceByName(portName(port))
	if err != nil {
		return nil, fmt.Errorf("find %s: %w", portName(port), err)
	}
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket, which needs root: %w", err)
	}
	address := &unix.SockaddrLinklayer{Ifindex: link.Index}
	if captures {
		address.Protocol = binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
		err = errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, captureBuffer))
	}
	if err = errors.Join(err, unix.Bind(fd, address)); err != nil {
		return nil, errors.Join(fmt.Errorf("set up a socket on %s: %w", link.Name, err), unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), link.Name), nil
}

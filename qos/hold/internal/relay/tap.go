package relay

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	// receiveBuffer is about a quarter of a second at 50,000 frames a second.
	receiveBuffer = 16 << 20
	// sendBuffer never fills, so that only a stream's own queue can drop its frames.
	sendBuffer = 1 << 29
	// maxFiltered is how many groups fit in a filter that any kernel takes.
	maxFiltered = 400
)

func openSocket(option, buffer int) (int, error) {
	socket, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("open a packet socket, which needs root: %w", err)
	}
	if err := unix.SetsockoptInt(socket, unix.SOL_SOCKET, option, buffer); err != nil {
		return -1, errors.Join(fmt.Errorf("size a packet socket's buffer, which needs root: %w", err), unix.Close(socket))
	}
	return socket, nil
}

func openSender() (*os.File, error) {
	socket, err := openSocket(unix.SO_SNDBUFFORCE, sendBuffer)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(socket), "sender"), nil
}

// Tap is a socket for the frames that arrive on one interface.
type Tap struct {
	// Link is the interface's index.
	Link   int
	socket int
}

// OpenTap opens a tap in the namespace of the calling thread. At first it takes nothing.
func OpenTap(link int) (*Tap, error) {
	socket, err := openSocket(unix.SO_RCVBUFFORCE, receiveBuffer)
	if err != nil {
		return nil, err
	}
	t := &Tap{link, socket}
	if err := errors.Join(
		t.Take(nil),
		unix.SetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1),
		unix.SetsockoptInt(socket, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1),
		unix.SetsockoptInt(socket, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
		unix.Bind(socket, &unix.SockaddrLinklayer{Protocol: nl.Swap16(unix.ETH_P_ALL), Ifindex: link}),
	); err != nil {
		t.Close()
		return nil, fmt.Errorf("set up a packet socket: %w", err)
	}
	return t, nil
}

// Close closes the socket.
func (t *Tap) Close() { _ = unix.Close(t.socket) }

// Take has the kernel drop what cannot be for these groups, so that floods cost the relay nothing.
func (t *Tap) Take(groups []netip.Addr) error {
	program := filterFor(groups)
	return unix.SetsockoptSockFprog(t.socket, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]})
}

// filterFor goes by the last word of the IP destination. The kernel has taken any tag out by then.
func filterFor(groups []netip.Addr) []unix.SockFilter {
	const load, equal = unix.BPF_LD | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_JEQ
	take, drop := unix.SockFilter{Code: unix.BPF_RET, K: maxFrame}, unix.SockFilter{Code: unix.BPF_RET}
	program := []unix.SockFilter{
		{Code: load | unix.BPF_B},
		{Code: unix.BPF_JMP | unix.BPF_JSET, K: 1, Jt: 1},
		drop,
		{Code: load | unix.BPF_H, K: typeAt},
		{Code: equal, K: unix.ETH_P_IP, Jf: 2},
		{Code: load | unix.BPF_W, K: ethernetHeader + ipv4Header - 4},
		{Code: unix.BPF_JMP | unix.BPF_JA, K: 1},
		{Code: load | unix.BPF_W, K: ethernetHeader + ipv6Header - 4},
	}
	var words []uint32
	for _, group := range groups {
		address := group.As16()
		words = append(words, wire.Uint32(address[12:]))
	}
	slices.Sort(words)
	if words = slices.Compact(words); len(words) > maxFiltered {
		return append(program, take)
	}
	for _, word := range words {
		program = append(program, unix.SockFilter{Code: equal, K: word, Jf: 1}, take)
	}
	return append(program, drop)
}

package measure

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net"
	"time"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

const (
	// receiveBuffer holds about 30,000 frames. The kernel doubles the figure, and charges each frame for its overhead.
	receiveBuffer = 32 << 20
	// readInterval is the pause between reads. The kernel stamps each frame, so none needs to be read at once.
	readInterval = 5 * time.Millisecond
	// readBatch is how many frames are read before the time is checked.
	readBatch = 4096
	// stampingDelay is the wait for the kernel to begin stamping frames, which it starts in the background.
	stampingDelay = 20 * time.Millisecond

	ethernetHeader, vlanTag = 14, 4
	// These are offsets in an untagged frame. In both versions of IP the destination follows the source.
	ethTypeAt, ipv4SourceAt, ipv6SourceAt = 12, ethernetHeader + 12, ethernetHeader + 8
)

// packetSocket reads the times and sizes of one stream's frames on one interface.
type packetSocket struct {
	fd int
	// tagBytes is the size of the VLAN tag, which the kernel has taken off each frame.
	tagBytes int
	// The stream is incoming, except on an internal port of Open vSwitch. That interface is the host's
	// own, and so frames enter the switch by leaving the interface.
	incoming, outgoing tally
}

// watchSocket watches a stream on a port that is an interface of this network namespace.
func watchSocket(ctx context.Context, port topology.Port, stream qos.Stream, span time.Duration) (*tally, error) {
	// A switch on another machine may have a port of the same name.
	link, err := net.InterfaceByName(port.Name)
	if err != nil || !bytes.Equal(link.HardwareAddr, port.MAC[:]) {
		return nil, fmt.Errorf("%w: it is not an interface of the server's network namespace", errNoSocket)
	}
	// With protocol 0 the socket gets no frame until it is bound.
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("%w: the server needs CAP_NET_RAW: %w", errNoSocket, err)
	}
	defer unix.Close(fd)
	socket := &packetSocket{fd: fd}
	if stream.VLAN != 0 {
		socket.tagBytes = vlanTag
	}
	if err := socket.start(link.Index, stream); err != nil {
		return nil, fmt.Errorf("%w: %w", errNoSocket, err)
	}
	seen, err := socket.watch(ctx, span)
	if err == nil && seen.largest > int64(link.MTU+ethernetHeader+vlanTag) {
		seen.note("Frames of up to %d bytes arrived, although the port's MTU is %d. An offload has joined them; "+
			"turn it off with ethtool, and measure again.", seen.largest, link.MTU)
	}
	return seen, err
}

func (s *packetSocket) start(link int, stream qos.Stream) error {
	if unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, receiveBuffer) != nil {
		// Without CAP_NET_ADMIN, net.core.rmem_max limits the buffer. Any frames that this loses are counted.
		_ = unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_RCVBUF, receiveBuffer)
	}
	if err := errors.Join(s.setFilter(filterFor(stream)), unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1)); err != nil {
		return err
	}
	time.Sleep(stampingDelay)
	everyProtocol := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
	return unix.Bind(s.fd, &unix.SockaddrLinklayer{Protocol: everyProtocol, Ifindex: link})
}

func (s *packetSocket) setFilter(filter []bpf.Instruction) error {
	assembled, err := bpf.Assemble(filter)
	if err != nil {
		return err
	}
	program := make([]unix.SockFilter, len(assembled))
	for i, raw := range assembled {
		program[i] = unix.SockFilter{Code: raw.Op, Jt: raw.Jt, Jf: raw.Jf, K: raw.K}
	}
	return unix.SetsockoptSockFprog(s.fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]})
}

// filterFor returns a filter that accepts what [qos.Stream.Match] selects. It reads no port number, so every fragment passes.
func filterFor(stream qos.Stream) (filter []bpf.Instruction) {
	require := func(value uint32, load ...bpf.Instruction) {
		filter = append(filter, load...)
		filter = append(filter, bpf.JumpIf{Cond: bpf.JumpEqual, Val: value, SkipTrue: 1}, bpf.RetConstant{Val: 0})
	}
	require(uint32(stream.EthType()), bpf.LoadAbsolute{Off: ethTypeAt, Size: 2})
	offset := uint32(ipv6SourceAt)
	if stream.EthType() == openflow.EthTypeIPv4 {
		offset = ipv4SourceAt
	}
	for addresses := append(stream.Source.AsSlice(), stream.Group.AsSlice()...); len(addresses) > 0; addresses = addresses[4:] {
		require(binary.BigEndian.Uint32(addresses), bpf.LoadAbsolute{Off: offset, Size: 4})
		offset += 4
	}
	require(uint32(min(stream.VLAN, 1)), bpf.LoadExtension{Num: bpf.ExtVLANTagPresent})
	if stream.VLAN != 0 {
		const idMask = 0xfff
		require(uint32(stream.VLAN), bpf.LoadExtension{Num: bpf.ExtVLANTag}, bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: idMask})
	}
	return append(filter, bpf.RetConstant{Val: math.MaxInt32})
}

func (s *packetSocket) watch(ctx context.Context, span time.Duration) (*tally, error) {
	for end := time.Now().Add(span); time.Now().Before(end); {
		emptied, err := s.read(readBatch)
		if err := errors.Join(err, ctx.Err()); err != nil {
			return nil, err
		}
		if emptied {
			time.Sleep(readInterval)
		}
	}
	// Shut further frames out, so that the buffer can be emptied however fast the stream is.
	if err := s.setFilter([]bpf.Instruction{bpf.RetConstant{Val: 0}}); err != nil {
		return nil, fmt.Errorf("end the capture: %w", err)
	}
	if _, err := s.read(math.MaxInt); err != nil {
		return nil, err
	}
	counts, err := unix.GetsockoptTpacketStats(s.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS)
	if err != nil {
		return nil, fmt.Errorf("read the socket's count of drops: %w", err)
	}
	seen := &s.incoming
	if seen.seen == 0 {
		seen = &s.outgoing
	}
	seen.lost = int64(counts.Drops)
	return seen, nil
}

// read tallies up to limit frames, and reports whether that emptied the socket's buffer.
func (s *packetSocket) read(limit int) (emptied bool, _ error) {
	// The only control message is the timestamp: seconds and nanoseconds, of 64 bits each.
	const stampBytes = 16
	control := make([]byte, unix.CmsgSpace(stampBytes))
	stamp := control[unix.CmsgLen(0):]
	start := make([]byte, 1)
	for range limit {
		// MSG_TRUNC returns the whole frame's length.
		size, controlBytes, _, from, err := unix.Recvmsg(s.fd, start, control, unix.MSG_TRUNC)
		switch {
		case errors.Is(err, unix.EAGAIN):
			return true, nil
		case err != nil:
			return false, fmt.Errorf("read the port: %w", err)
		case controlBytes < unix.CmsgLen(stampBytes):
			return false, errors.New("the kernel gave a frame no timestamp")
		}
		seen := &s.incoming
		if address, ok := from.(*unix.SockaddrLinklayer); ok && address.Pkttype == unix.PACKET_OUTGOING {
			seen = &s.outgoing
		}
		at := time.Duration(binary.NativeEndian.Uint64(stamp))*time.Second + time.Duration(binary.NativeEndian.Uint64(stamp[8:]))
		seen.see(at, size+s.tagBytes)
	}
	return false, nil
}

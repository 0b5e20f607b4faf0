package tc

import (
	"cmp"
	"encoding/binary"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// These are from linux/packet_diag.h, which the netlink package does not cover.
const (
	packetRequestSize, packetMessageSize = 20, 16
	showInfo, showMemory                 = 0x01, 0x10
	packetInfo, packetMemory             = 0, 6
)

// intakes reads the size of the packet sockets by which the userspace datapath takes frames from its ports.
type intakes struct {
	// socket is nil if the kernel has no socket diagnostics.
	socket *nl.SocketHandle
	// buffers has the least of those bound to each interface, by its index.
	buffers  map[int]int
	dumpedAt time.Time
}

func openIntakes() *intakes {
	socket, err := nl.GetNetlinkSocketAt(netns.None(), netns.None(), unix.NETLINK_SOCK_DIAG)
	if err != nil {
		return &intakes{}
	}
	return &intakes{socket: &nl.SocketHandle{Socket: socket}}
}

func (in *intakes) close() {
	if in.socket != nil {
		in.socket.Close()
	}
}

// of returns what a port's socket holds. The switch at the far end is taken to have the same.
func (in *intakes) of(link netlink.Link) topology.Size {
	// frameMemory is what the kernel charges for a frame of [qos.IntakeFrame]. Larger ones take less for their size.
	const frameMemory = 1280
	if in.socket != nil && time.Since(in.dumpedAt) > dumpLifetime {
		in.dump()
	}
	buffer, known := in.buffers[link.Attrs().Index]
	if !known {
		buffer = assumedBuffer()
	}
	return topology.Size(max(1, buffer/frameMemory)) * qos.IntakeFrame
}

func (in *intakes) dump() {
	query := make([]byte, packetRequestSize)
	query[0] = unix.AF_PACKET
	binary.NativeEndian.PutUint32(query[8:], showInfo|showMemory)
	// A kernel without packet_diag refuses, and then no size is known.
	replies, _ := whole(func() ([][]byte, error) {
		request := nl.NewNetlinkRequest(nl.SOCK_DIAG_BY_FAMILY, unix.NLM_F_DUMP)
		request.Sockets = map[int]*nl.SocketHandle{unix.NETLINK_SOCK_DIAG: in.socket}
		request.AddRawData(query)
		return request.Execute(unix.NETLINK_SOCK_DIAG, nl.SOCK_DIAG_BY_FAMILY)
	})
	in.buffers, in.dumpedAt = map[int]int{}, time.Now()
	for _, reply := range replies {
		fields, _ := nl.ParseRouteAttrAsMap(reply[packetMessageSize:])
		info, memory := fields[packetInfo].Value, fields[packetMemory].Value
		if len(info) < 4 || len(memory) < 4*(unix.SK_MEMINFO_RCVBUF+1) {
			continue
		}
		index, buffer := int(binary.NativeEndian.Uint32(info)), int(binary.NativeEndian.Uint32(memory[4*unix.SK_MEMINFO_RCVBUF:]))
		in.buffers[index] = min(buffer, cmp.Or(in.buffers[index], buffer))
	}
}

// assumedBuffer does not believe a raised default, since the socket may be older than that.
func assumedBuffer() int {
	const usual = 212992
	text, _ := os.ReadFile("/proc/sys/net/core/rmem_default")
	buffer, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil {
		return usual
	}
	return min(buffer, usual)
}

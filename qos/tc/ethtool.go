package tc

import (
	"math"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/topology"
)

// duplexHalf is the kernel's DUPLEX_HALF.
const duplexHalf = 0

// ethtool sends a request to an interface's driver, and reports whether the driver answered. The parameters
// start with the command, and the answer overwrites them.
func ethtool[T any](s *sockets, link netlink.Link, parameters *T) bool {
	// This is a struct ifreq.
	request := struct {
		name [unix.IFNAMSIZ]byte
		data *T
		_    [24]byte
	}{data: parameters}
	copy(request.name[:unix.IFNAMSIZ-1], link.Attrs().Name)
	// Any socket takes this request, and answers for its own namespace.
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(s.raw.Socket.GetFd()), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request)))
	return errno == 0
}

func (s *sockets) obeysPause(link netlink.Link) bool {
	// This is a struct ethtool_pauseparam.
	parameters := struct{ command, autonegotiate, receive, transmit uint32 }{command: unix.ETHTOOL_GPAUSEPARAM}
	return ethtool(s, link, &parameters) && parameters.receive != 0
}

func (s *sockets) linkMode(link netlink.Link) linkMode {
	// This is a struct ethtool_cmd. Its speed is in Mbit/s, and is 0 or -1 if the driver does not know it.
	parameters := struct {
		command   uint32
		_         [8]byte
		speedLow  uint16
		duplex    uint8
		_         [13]byte
		speedHigh uint16
		_         [14]byte
	}{command: unix.ETHTOOL_GSET}
	if !ethtool(s, link, &parameters) {
		return linkMode{}
	}
	speed := uint32(parameters.speedHigh)<<16 | uint32(parameters.speedLow)
	// Older drivers give -1 in the low half alone.
	if speed == 0 || speed == math.MaxUint16 || speed == math.MaxUint32 {
		return linkMode{}
	}
	return linkMode{speed: topology.Rate(speed) * topology.Mbit, halfDuplex: parameters.duplex == duplexHalf}
}

// Package stamped has sockets that give the kernel's time for each packet, so
// that no wait for the scheduler counts as network delay.
package stamped

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const bufferSize = 32 << 20

// Socket is a descriptor that never blocks.
type Socket int

// Open opens a socket in the namespace of the calling thread.
func Open(domain, kind int) (Socket, error) {
	fd, err := unix.Socket(domain, kind|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return -1, fmt.Errorf("open a socket: %w", err)
	}
	s := Socket(fd)
	if err := errors.Join(s.Set(unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1), s.Set(unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, bufferSize),
		s.Set(unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, bufferSize)); err != nil {
		return -1, errors.Join(err, s.Close())
	}
	return s, nil
}

// Set sets an option.
func (s Socket) Set(level, option, value int) error {
	if err := unix.SetsockoptInt(int(s), level, option, value); err != nil {
		return fmt.Errorf("set socket option %d: %w", option, err)
	}
	return nil
}

// Capture has a packet socket take the frames that arrive on an interface, or
// on all of them for index zero.
func (s Socket) Capture(index int) error {
	if err := errors.Join(s.Set(unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1), s.Set(unix.SOL_PACKET, unix.PACKET_AUXDATA, 1)); err != nil {
		return err
	}
	all := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
	return unix.Bind(int(s), &unix.SockaddrLinklayer{Protocol: all, Ifindex: index})
}

// Close closes the socket.
func (s Socket) Close() error { return unix.Close(int(s)) }

// Packet is what a read gives.
type Packet struct {
	Data []byte
	At   time.Time
	From unix.Sockaddr
	// tag is the one that the kernel took out of a captured frame, or zero.
	tag uint32
	// number counts the packets that were sent before the one that a stamp is for.
	number uint32
}

// VLANMask picks the VLAN out of a tag.
const VLANMask = 0xfff

// VLAN returns a captured frame's VLAN, or zero.
func (p Packet) VLAN() uint16 { return uint16(p.tag & VLANMask) }

// Tagged returns a captured frame as it was sent. It may overwrite Data.
func (p Packet) Tagged() []byte {
	const afterAddresses = 12
	if p.tag == 0 {
		return p.Data
	}
	return slices.Insert(p.Data, afterAddresses, binary.BigEndian.AppendUint32(nil, p.tag)...)
}

// Read reads a waiting packet into buf. The error is unix.EAGAIN if there is none.
func (s Socket) Read(buf []byte) (Packet, error) { return s.read(buf, 0) }

// SentAt returns when a packet, counted from zero, reached its interface's queue. The
// socket must have been asked for that with [Socket.StampSends].
func (s Socket) SentAt(number uint32) (time.Time, error) {
	// Every device on the way stamps a packet, as far as it stays in the kernel, so
	// earlier packets' stamps from other hops can come first.
	for {
		if packet, err := s.read(nil, unix.MSG_ERRQUEUE); err != nil || packet.number == number {
			return packet.At, err
		}
	}
}

// StampSends turns on [Socket.SentAt].
func (s Socket) StampSends() error {
	return s.Set(unix.SOL_SOCKET, unix.SO_TIMESTAMPING,
		unix.SOF_TIMESTAMPING_TX_SCHED|unix.SOF_TIMESTAMPING_SOFTWARE|unix.SOF_TIMESTAMPING_OPT_TSONLY|unix.SOF_TIMESTAMPING_OPT_ID)
}

func (s Socket) read(buf []byte, flags int) (Packet, error) {
	var space [256]byte
	size, controlSize, _, from, err := unix.Recvmsg(int(s), buf, space[:], flags)
	if err != nil {
		return Packet{}, err
	}
	packet := Packet{Data: buf[:min(size, len(buf))], From: from}
	for control := space[:controlSize]; len(control) > 0; {
		header, data, rest, err := unix.ParseOneSocketControlMessage(control)
		if err != nil {
			return Packet{}, err
		}
		switch {
		case header.Level == unix.SOL_SOCKET && header.Type == unix.SCM_TIMESTAMPNS:
			packet.At = time.Unix((*unix.Timespec)(unsafe.Pointer(&data[0])).Unix())
		case header.Level != unix.SOL_SOCKET && flags == unix.MSG_ERRQUEUE:
			packet.number = (*unix.SockExtendedErr)(unsafe.Pointer(&data[0])).Data
		case header.Level == unix.SOL_PACKET && header.Type == unix.PACKET_AUXDATA:
			if extra := (*unix.TpacketAuxdata)(unsafe.Pointer(&data[0])); extra.Status&unix.TP_STATUS_VLAN_VALID != 0 {
				packet.tag = uint32(extra.Vlan_tpid)<<16 | uint32(extra.Vlan_tci)
			}
		}
		control = rest
	}
	if packet.At.IsZero() {
		return Packet{}, errors.New("the kernel gave a packet no timestamp")
	}
	return packet, nil
}

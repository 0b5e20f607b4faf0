package testenv

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/testenv/internal/stamped"
	"github.com/modacast/modacast/topology"
)

const (
	floodTick = 2 * time.Millisecond
	// floodTurn is how many frames a flood that is behind sends before the next has its turn.
	floodTurn = 32
)

// sockets are those that a run has opened.
type sockets []stamped.Socket

func (s *sockets) open(ns namespace, domain, kind int, setUp func(stamped.Socket) error) (socket stamped.Socket, err error) {
	err = ns.do(func() error {
		if socket, err = stamped.Open(domain, kind); err != nil {
			return err
		}
		*s = append(*s, socket)
		return setUp(socket)
	})
	return socket, err
}

func (s *sockets) close() {
	for _, socket := range *s {
		_ = socket.Close()
	}
}

// keepTimestampsOn holds a socket open, because the kernel starts stamping
// packets only some time after the first socket asks for it.
func (n *Network) keepTimestampsOn() error {
	var held sockets
	n.onClose(func() error { held.close(); return nil })
	_, err := held.open(n.fabric, unix.AF_INET, unix.SOCK_DGRAM, func(stamped.Socket) error { return nil })
	return err
}

type source struct {
	Stream
	host   host
	socket stamped.Socket
	tag    uint32
}

// raw says that the host's own stack cannot send the stream, being on another VLAN.
func (s source) raw() bool { return s.VLAN != s.host.vlan }

func (n *Network) openSource(open *sockets, stream Stream, tag uint32) (_ source, err error) {
	h := n.hosts[stream.Source]
	src := source{Stream: stream, host: h, tag: tag}
	domain, kind := domainOf(stream.Group), unix.SOCK_DGRAM
	if src.raw() {
		domain, kind = unix.AF_PACKET, unix.SOCK_RAW
	}
	src.socket, err = open.open(h.namespace, domain, kind, func(s stamped.Socket) error {
		if src.raw() {
			return errors.Join(s.StampSends(), s.Set(unix.SOL_SOCKET, unix.SO_MARK, rawMark),
				unix.Bind(int(s), &unix.SockaddrLinklayer{Ifindex: h.wire.Attrs().Index}))
		}
		level, loop := unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_LOOP
		if stream.Group.Is4() {
			level, loop = unix.IPPROTO_IP, unix.IP_MULTICAST_LOOP
		}
		return errors.Join(s.StampSends(), s.Set(level, loop, 0), unix.BindToDevice(int(s), h.device.Attrs().Name),
			unix.Bind(int(s), h.socketAddress(h.addrFor(stream.Group), 0)), unix.Connect(int(s), h.socketAddress(stream.Group, streamPort)))
	})
	return src, err
}

func domainOf(addr netip.Addr) int {
	if addr.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}

func (h host) socketAddress(addr netip.Addr, port int) unix.Sockaddr {
	if addr.Is4() {
		return &unix.SockaddrInet4{Addr: addr.As4(), Port: port}
	}
	return &unix.SockaddrInet6{Addr: addr.As16(), Port: port, ZoneId: uint32(h.device.Attrs().Index)}
}

// send returns when the packet reached the host's queue.
func (s source) send(data []byte, number uint32) (at time.Time, err error) {
	if s.raw() {
		if data, err = s.frame(s.host, data); err != nil {
			return at, err
		}
	}
	// A packet socket is told when the link's netem loses its frame.
	if _, err := unix.Write(int(s.socket), data); err != nil && !errors.Is(err, unix.ENOBUFS) {
		return at, err
	}
	if at, err = s.socket.SentAt(number); err != nil {
		return at, fmt.Errorf("read the time: %w", err)
	}
	return at, nil
}

// run sends a burst whenever the bucket is full, and returns when each packet
// was sent. The bucket follows the real times, so lateness never breaks it.
func (s source) run(ctx context.Context, start time.Time, end *deadline) ([]time.Time, error) {
	var sent []time.Time
	payload := make([]byte, s.Frame-headers(s.Group, s.VLAN))
	binary.BigEndian.PutUint32(payload, s.tag)
	for fullAt := start; fullAt.Before(end.time()); {
		if err := sleepUntil(ctx, fullAt); err != nil {
			return nil, err
		}
		for range s.Burst / s.Frame {
			binary.BigEndian.PutUint32(payload[4:], uint32(len(sent)))
			at, err := s.send(payload, uint32(len(sent)))
			if err != nil {
				return nil, fmt.Errorf("send from %s: %w", s.Source, err)
			}
			if sent = append(sent, at); at.After(fullAt) {
				fullAt = at
			}
			fullAt = fullAt.Add(s.Rate.TimeFor(s.Frame))
		}
	}
	return sent, nil
}

type flooder struct {
	Flood
	socket  stamped.Socket
	payload []byte
	sent    topology.Size
}

func (n *Network) openFloods(open *sockets, floods []Flood) ([]flooder, error) {
	flooders := make([]flooder, len(floods))
	for i, flood := range floods {
		// A bound socket with no room keeps the sink from answering with ICMP.
		to := n.hosts[flood.To]
		var address unix.Sockaddr
		if _, err := open.open(to.namespace, unix.AF_INET, unix.SOCK_DGRAM, func(s stamped.Socket) (err error) {
			if err = errors.Join(s.Set(unix.SOL_SOCKET, unix.SO_RCVBUF, 0), unix.Bind(int(s), &unix.SockaddrInet4{Addr: to.addr.As4()})); err == nil {
				address, err = unix.Getsockname(int(s))
			}
			return err
		}); err != nil {
			return nil, err
		}
		socket, err := open.open(n.hosts[flood.From].namespace, unix.AF_INET, unix.SOCK_DGRAM, func(s stamped.Socket) error {
			return unix.Connect(int(s), address)
		})
		if err != nil {
			return nil, err
		}
		flooders[i] = flooder{Flood: flood, socket: socket, payload: make([]byte, flood.Frame-headers(to.addr, to.vlan))}
	}
	return flooders, nil
}

// runFloods catches up after a late wake-up, so that each keeps its rate.
func runFloods(ctx context.Context, flooders []flooder, end *deadline) error {
	for start := time.Now(); len(flooders) > 0 && time.Now().Before(end.time()); {
		elapsed := time.Since(start)
		next := elapsed + floodTick
		for i := range flooders {
			f := &flooders[i]
			for due := min(f.Rate.Over(elapsed), f.sent+floodTurn*f.Frame); f.sent < due; f.sent += f.Frame {
				if _, err := unix.Write(int(f.socket), f.payload); err != nil && !errors.Is(err, unix.EAGAIN) {
					return fmt.Errorf("flood from %s to %s: %w", f.From, f.To, err)
				}
			}
			if f.sent < f.Rate.Over(elapsed) {
				next = elapsed
			}
		}
		if err := sleepUntil(ctx, start.Add(next)); err != nil {
			return err
		}
	}
	return nil
}

package testenv

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/testenv/internal/stamped"
	"github.com/modacast/modacast/topology"
)

const (
	// headers are Ethernet's, IPv4's and UDP's.
	headers topology.Size = 14 + 20 + 8
	// A stream's payload starts with a tag and a sequence number.
	labelSize                        = 8
	minFrame, maxFrame topology.Size = 60, 1514

	streamPort = 5004
	floodTick  = 2 * time.Millisecond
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
	socket stamped.Socket
	tag    uint32
}

func (n *Network) openSource(open *sockets, stream Stream, tag uint32) (source, error) {
	h := n.hosts[stream.Source]
	socket, err := open.open(h.namespace, unix.AF_INET, unix.SOCK_DGRAM, func(s stamped.Socket) error {
		return errors.Join(s.StampSends(), s.Set(unix.IPPROTO_IP, unix.IP_MULTICAST_LOOP, 0),
			unix.SetsockoptInet4Addr(int(s), unix.IPPROTO_IP, unix.IP_MULTICAST_IF, h.addr.As4()),
			unix.Connect(int(s), &unix.SockaddrInet4{Addr: stream.Group.As4(), Port: streamPort}))
	})
	return source{stream, socket, tag}, err
}

// run sends a burst whenever the bucket is full, and returns when each packet
// was sent. The bucket follows the real times, so lateness never breaks it.
func (s source) run(ctx context.Context, start, end time.Time) ([]time.Time, error) {
	var sent []time.Time
	payload := binary.BigEndian.AppendUint32(make([]byte, 0, s.Frame-headers), s.tag)[:s.Frame-headers]
	for fullAt := start; fullAt.Before(end); {
		if err := sleepUntil(ctx, fullAt); err != nil {
			return nil, err
		}
		for range s.Burst / s.Frame {
			binary.BigEndian.PutUint32(payload[4:], uint32(len(sent)))
			if _, err := unix.Write(int(s.socket), payload); err != nil {
				return nil, fmt.Errorf("send from %s: %w", s.Source, err)
			}
			at, err := s.socket.SentAt()
			if err != nil {
				return nil, fmt.Errorf("read a send time on %s: %w", s.Source, err)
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
	socket stamped.Socket
	sent   topology.Size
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
		flooders[i] = flooder{Flood: flood, socket: socket}
	}
	return flooders, nil
}

// runFloods catches up after a late wake-up, so that each keeps its rate.
func runFloods(ctx context.Context, flooders []flooder, end time.Time) error {
	payload := make([]byte, maxFrame)
	for start := time.Now(); len(flooders) > 0 && time.Now().Before(end); {
		elapsed := time.Since(start)
		for i := range flooders {
			f := &flooders[i]
			for ; f.sent < f.Rate.Over(elapsed) && time.Now().Before(end); f.sent += f.Frame {
				if _, err := unix.Write(int(f.socket), payload[:f.Frame-headers]); err != nil && !errors.Is(err, unix.EAGAIN) {
					return fmt.Errorf("flood from %s to %s: %w", f.From, f.To, err)
				}
			}
		}
		if err := sleepUntil(ctx, start.Add(elapsed+floodTick)); err != nil {
			return err
		}
	}
	return nil
}

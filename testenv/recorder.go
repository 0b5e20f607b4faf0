package testenv

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/testenv/internal/stamped"
)

const drainInterval = 50 * time.Millisecond

// recorder notes when each packet of a run's streams reaches each switch, by a
// capture, and each receiver, by an ordinary socket that has joined the group.
type recorder struct {
	streams []Stream
	// firstTag is random, so that stragglers of another run are ignored.
	firstTag uint32
	capture  stamped.Socket
	// switchOf names the switch of each interface index.
	switchOf  map[int]string
	receivers map[stamped.Socket]string
	sightings []sighting
}

type sighting struct {
	stream   int
	sequence uint32
	node     string
	at       time.Time
}

// multicastLabels keeps the labels of frames whose address starts with 01:00:5e.
var multicastLabels = []unix.SockFilter{
	{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS},
	{Code: unix.BPF_ALU | unix.BPF_RSH | unix.BPF_K, K: 8},
	{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: 0x01005e, Jf: 1},
	{Code: unix.BPF_RET | unix.BPF_K, K: uint32(headers + labelSize)},
	{Code: unix.BPF_RET | unix.BPF_K},
}

func (r *recorder) tag(stream int) uint32 { return r.firstTag + uint32(stream) }

func (n *Network) newRecorder(open *sockets, streams []Stream) (r *recorder, err error) {
	r = &recorder{streams: streams, firstTag: rand.Uint32(), switchOf: map[int]string{}, receivers: map[stamped.Socket]string{}}
	r.capture, err = open.open(n.fabric, unix.AF_PACKET, unix.SOCK_RAW, func(s stamped.Socket) error {
		links, err := net.Interfaces()
		for _, link := range links {
			r.switchOf[link.Index], _, _ = strings.Cut(link.Name, "-eth")
		}
		filter := unix.SockFprog{Len: uint16(len(multicastLabels)), Filter: &multicastLabels[0]}
		return errors.Join(err, unix.SetsockoptSockFprog(int(s), unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &filter), s.Capture(0))
	})
	if err != nil {
		return nil, err
	}
	joined := map[string]bool{}
	for _, stream := range streams {
		for _, name := range stream.Receivers {
			membership := name + stream.Group.String()
			if joined[membership] {
				continue
			}
			joined[membership] = true
			h, group := n.hosts[name], stream.Group.As4()
			socket, err := open.open(h.namespace, unix.AF_INET, unix.SOCK_DGRAM, func(s stamped.Socket) error {
				return errors.Join(unix.Bind(int(s), &unix.SockaddrInet4{Addr: group, Port: streamPort}),
					unix.SetsockoptIPMreq(int(s), unix.IPPROTO_IP, unix.IP_ADD_MEMBERSHIP, &unix.IPMreq{Multiaddr: group, Interface: h.addr.As4()}))
			})
			if err != nil {
				return nil, fmt.Errorf("join %v on %s: %w", stream.Group, name, err)
			}
			r.receivers[socket] = name
		}
	}
	return r, nil
}

func (r *recorder) run(ctx context.Context, end time.Time) error {
	for lastHeard := end; time.Since(lastHeard) < quietTime && time.Since(end) < drainLimit; {
		if err := sleepUntil(ctx, time.Now().Add(drainInterval)); err != nil {
			return err
		}
		before := len(r.sightings)
		err := r.drain(r.capture, int(headers), func(from unix.Sockaddr) string { return r.switchOf[from.(*unix.SockaddrLinklayer).Ifindex] })
		for socket, name := range r.receivers {
			err = errors.Join(err, r.drain(socket, 0, func(unix.Sockaddr) string { return name }))
		}
		if err != nil {
			return fmt.Errorf("record packets: %w", err)
		}
		if len(r.sightings) > before && time.Now().After(lastHeard) {
			lastHeard = time.Now()
		}
	}
	return nil
}

func (r *recorder) drain(socket stamped.Socket, labelAt int, node func(unix.Sockaddr) string) error {
	buffer := make([]byte, labelAt+labelSize)
	for {
		packet, err := socket.Read(buffer)
		if errors.Is(err, unix.EAGAIN) {
			return nil
		}
		if err != nil {
			return err
		}
		if len(packet.Data) < len(buffer) {
			continue
		}
		label := packet.Data[labelAt:]
		if stream := binary.BigEndian.Uint32(label) - r.firstTag; stream < uint32(len(r.streams)) {
			r.sightings = append(r.sightings, sighting{int(stream), binary.BigEndian.Uint32(label[4:]), node(packet.From), packet.At})
		}
	}
}

func (r *recorder) traces(sent [][]time.Time) []Trace {
	traces := make([]Trace, len(r.streams))
	for i, stream := range r.streams {
		traces[i] = Trace{Stream: stream, Times: map[string][]time.Time{stream.Source: sent[i]}}
	}
	for _, seen := range r.sightings {
		trace := &traces[seen.stream]
		if trace.Times[seen.node] == nil {
			trace.Times[seen.node] = make([]time.Time, trace.Sent())
		}
		if slot := &trace.Times[seen.node][seen.sequence]; slot.IsZero() {
			*slot = seen.at
		} else {
			trace.Duplicates++
		}
	}
	return traces
}

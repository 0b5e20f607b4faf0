package live

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/qos"
)

// cargoPort is the UDP port of the frames whose every byte is checked.
const cargoPort = 5006

// cargo returns numbered frames of a stream, with random payloads. Every other one is as long as can be.
func cargo(t testing.TB, stream qos.Stream, source net.HardwareAddr, count int) (frames [][]byte) {
	t.Helper()
	random, group := rand.NewChaCha8([32]byte{}), stream.MAC()
	ethernet := &layers.Ethernet{SrcMAC: source, DstMAC: group[:], EthernetType: layers.EthernetType(stream.EthType())}
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv6{Version: 6, HopLimit: 1, NextHeader: layers.IPProtocolUDP, SrcIP: stream.Source.AsSlice(), DstIP: stream.Group.AsSlice()}
	longest := 1500 - 48
	if stream.Group.Is4() {
		ip, longest = &layers.IPv4{Version: 4, TTL: 1, Protocol: layers.IPProtocolUDP, SrcIP: stream.Source.AsSlice(), DstIP: stream.Group.AsSlice()}, 1500-28
	}
	udp := &layers.UDP{SrcPort: cargoPort, DstPort: cargoPort}
	check(t, udp.SetNetworkLayerForChecksum(ip))
	for number := range count {
		payload := make([]byte, longest-number%2*int(random.Uint64()%1400))
		_, _ = random.Read(payload)
		binary.BigEndian.PutUint32(payload[len(payload)-4:], uint32(number))
		buffer := gopacket.NewSerializeBuffer()
		check(t, gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ethernet, ip, udp, gopacket.Payload(payload)))
		frame := buffer.Bytes()
		if stream.VLAN != 0 {
			const priority = 5 << 13
			frame = slices.Insert(frame, 12, vlanTag(unix.ETH_P_8021Q, priority|stream.VLAN)...)
		}
		frames = append(frames, frame)
	}
	return frames
}

// wire is a packet socket on one interface.
type wire struct {
	socket int
	mac    net.HardwareAddr
	// only, if set, is the destination of the frames that count.
	only []byte
}

// openWire gives a socket that only sends, unless it listens.
func (f *fixture) openWire(t testing.TB, node, name string, listens bool) (w wire) {
	t.Helper()
	check(t, f.Do(node, func() error {
		link, err := net.InterfaceByName(name)
		if err != nil {
			return err
		}
		if w.socket, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0); err != nil {
			return err
		}
		t.Cleanup(func() { check(t, unix.Close(w.socket)) })
		address := &unix.SockaddrLinklayer{Ifindex: link.Index}
		if w.mac = link.HardwareAddr; listens {
			address.Protocol = nl.Swap16(unix.ETH_P_ALL)
		}
		set := func(level, option, value int) error { return unix.SetsockoptInt(w.socket, level, option, value) }
		return errors.Join(set(unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1), set(unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 256<<20),
			set(unix.SOL_PACKET, unix.PACKET_AUXDATA, 1), unix.Bind(w.socket, address))
	}))
	return w
}

// send returns the time just before each frame was sent.
func (w wire) send(t testing.TB, gap time.Duration, frames ...[]byte) (times []time.Time) {
	t.Helper()
	for _, frame := range frames {
		times = append(times, time.Now())
		_, err := unix.Write(w.socket, frame)
		check(t, err)
		time.Sleep(gap)
	}
	return times
}

// drain passes on the waiting frames that are for the cargo's port, with their tags and the kernel's times.
func (w wire) drain(each func(frame []byte, at time.Time)) {
	buffer, control := make([]byte, 2000), make([]byte, 128)
	for {
		size, controlSize, _, _, err := unix.Recvmsg(w.socket, buffer, control, unix.MSG_DONTWAIT)
		if err != nil {
			return
		}
		frame, udp := buffer[:size], 14+40
		if binary.BigEndian.Uint16(frame[12:]) == unix.ETH_P_IP {
			udp = 14 + 20
		}
		if size < udp+8 || binary.BigEndian.Uint16(frame[udp+2:]) != cargoPort || !bytes.HasPrefix(frame, w.only) {
			continue
		}
		var at time.Time
		messages, _ := unix.ParseSocketControlMessage(control[:controlSize])
		for _, message := range messages {
			if data := unsafe.Pointer(&message.Data[0]); message.Header.Level == unix.SOL_SOCKET {
				at = time.Unix((*unix.Timespec)(data).Unix())
			} else if extra := (*unix.TpacketAuxdata)(data); extra.Status&unix.TP_STATUS_VLAN_VALID != 0 {
				frame = slices.Insert(frame, 12, vlanTag(extra.Vlan_tpid, extra.Vlan_tci)...)
			}
		}
		each(frame, at)
	}
}

// hurry keeps other programs from starving the calling goroutine, until relax is called.
func hurry() (relax func()) {
	runtime.LockOSThread()
	_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), -20)
	return func() {
		_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), 0)
		runtime.UnlockOSThread()
	}
}

// follow drains a wire in the background until stop is called.
func (w wire) follow(each func(frame []byte, at time.Time)) (stop func()) {
	var stopped atomic.Bool
	var reading sync.WaitGroup
	reading.Go(func() {
		defer hurry()()
		for ; !stopped.Load(); time.Sleep(5 * ms) {
			w.drain(each)
		}
		w.drain(each)
	})
	return func() { stopped.Store(true); reading.Wait() }
}

// await returns the next frames, once there are that many.
func (w wire) await(t testing.TB, count int) (frames [][]byte, times []time.Time) {
	t.Helper()
	for deadline := time.Now().Add(5 * time.Second); len(frames) < count && time.Now().Before(deadline); time.Sleep(10 * ms) {
		w.drain(func(frame []byte, at time.Time) {
			frames, times = append(frames, bytes.Clone(frame)), append(times, at)
		})
	}
	if len(frames) != count {
		t.Fatalf("%d frames came, want %d", len(frames), count)
	}
	return frames, times
}

// wantExactly fails unless the next frames are these, byte for byte and in order, and returns when they came.
func (w wire) wantExactly(t testing.TB, want [][]byte) []time.Time {
	t.Helper()
	got, times := w.await(t, len(want))
	for i := range want {
		if !bytes.Equal(got[i], want[i]) {
			t.Fatalf("frame %d came as %d bytes that start %.60x, want %d that start %.60x", i, len(got[i]), got[i], len(want[i]), want[i])
		}
	}
	return times
}

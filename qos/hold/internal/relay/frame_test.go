package relay

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/modacast/modacast/qos"
)

// frameOf returns a UDP frame of that size, whose payload depends on it.
func frameOf(t testing.TB, stream qos.Stream, size int) []byte {
	t.Helper()
	source, group, mac := stream.Source.AsSlice(), stream.Group.AsSlice(), stream.MAC()
	header, udp := slices.Concat(mac[:], []byte{2, 0, 0, 0, 0, 1}), &layers.UDP{SrcPort: 1, DstPort: 2}
	if stream.VLAN != 0 {
		header = wire.AppendUint16(append(header, 0x81, 0), stream.VLAN)
	}
	header = wire.AppendUint16(header, stream.EthType())
	v4, v6 := &layers.IPv4{Version: 4, Protocol: 17, SrcIP: source, DstIP: group}, &layers.IPv6{Version: 6, NextHeader: 17, SrcIP: source, DstIP: group}
	ip, room, err := gopacket.SerializableLayer(v6), size-len(header)-ipv6Header, udp.SetNetworkLayerForChecksum(v6)
	if stream.Group.Is4() {
		ip, room, err = v4, size-len(header)-ipv4Header, udp.SetNetworkLayerForChecksum(v4)
	}
	buffer, payload := gopacket.NewSerializeBuffer(), gopacket.Payload(bytes.Repeat([]byte{byte(size)}, room-udpHeader))
	if err == nil {
		err = gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ip, udp, payload)
	}
	if err != nil {
		t.Fatal(err)
	}
	return append(header, buffer.Bytes()...)
}

func TestWhatASwitchWouldNotMatchIsIgnored(t *testing.T) {
	four, six := frameOf(t, talk, 100), frameOf(t, talk6, 100)
	with := func(frame []byte, at int, value byte) []byte {
		frame = bytes.Clone(frame)
		frame[at] = value
		return frame
	}
	for name, frame := range map[string][]byte{
		"another group's address": with(four, 5, 4),
		"a unicast address":       with(four, 0, 6),
		"a priority tag":          with(six, 15, 0),
		"two tags":                slices.Insert(bytes.Clone(six), typeAt, 0x81, 0, 0, 7),
		"the wrong version":       with(four, 14, 0x65),
		"a short header":          with(four, 14, 0x44),
		"a length below that":     with(four, 17, 19),
		"cut IPv4":                four[:99],
		"cut IPv6":                six[:99],
		"a unicast group":         with(four, 30, 10),
	} {
		if p, ok := parse(frame); ok {
			t.Errorf("%s was taken for %v", name, p.stream)
		}
	}
}

func TestOnlyAnUnfinishedChecksumIsChanged(t *testing.T) {
	for _, stream := range []qos.Stream{talk, talk6} {
		for size := 100; size < 104; size++ {
			right := frameOf(t, stream, size)
			frame := bytes.Clone(right)
			p, _ := parse(frame)
			pseudoHeader := uint32(17 + len(p.udp))
			for pair := range slices.Chunk(slices.Concat(stream.Source.AsSlice(), stream.Group.AsSlice()), 2) {
				pseudoHeader += uint32(wire.Uint16(pair))
			}
			wire.PutUint16(p.udp[6:], uint16(pseudoHeader%0xffff))
			if p.finishChecksum(); !bytes.Equal(frame, right) {
				t.Errorf("%v: the checksum of %d bytes was not finished", stream, size)
			}
			wire.PutUint16(p.udp[6:], 0xbad)
			if p.finishChecksum(); wire.Uint16(p.udp[6:]) != 0xbad {
				t.Errorf("%v: a wrong checksum was hidden", stream)
			}
		}
	}
}

func TestAStampIsReadAcrossItsWrap(t *testing.T) {
	const period = 1 << (stampBits + stampShift)
	wrap, frame := morning/period*period, make([]byte, 6)
	for _, stamp := range []instant{wrap - 64, wrap, wrap + 64} {
		for _, age := range []time.Duration{-time.Hour, -100, 0, 100, time.Hour} {
			if putStamp(frame, stamp, false); stampOf(frame, stamp.add(age)) != stamp {
				t.Errorf("%d was read as %d after %v", stamp, stampOf(frame, stamp.add(age)), age)
			}
		}
	}
}

func FuzzFrame(f *testing.F) {
	for _, stream := range []qos.Stream{talk, talk6} {
		frame := frameOf(f, stream, 80)
		f.Add(bytes.Clone(frame))
		putStamp(frame, morning, false)
		f.Add(frame)
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		first := holding(talk, ms)
		first.Stamp = true
		b := newBench(t, first, holding(talk6, ms))
		b.arrive(frame, 0, false)
		b.pass(MaxAhead + 2*ms)
		if b.due() != never {
			t.Fatal("it is still held")
		}
		for _, left := range b.sent {
			if p, ok := parse(left.frame); !ok || p.stamped || p.labelled || p.stream != talk && p.stream != talk6 || len(left.frame) != len(frame) {
				t.Fatalf("it left as %x", left.frame)
			}
		}
	})
}

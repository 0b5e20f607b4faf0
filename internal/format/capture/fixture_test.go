package capture

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"
)

var (
	video  = Stream{Source: netip.MustParseAddr("10.0.0.1"), Group: netip.MustParseAddr("239.1.1.1")}
	video6 = Stream{Source: netip.MustParseAddr("fd00::1"), Group: netip.MustParseAddr("ff0e::1")}

	little = binary.LittleEndian
	big    = binary.BigEndian
)

const (
	epoch = 1_700_000_000 * time.Second
	// gap is a whole number of ticks at every resolution that the tests use.
	gap = time.Second / 64
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// datagram returns an IP packet of a stream, with a UDP payload of this size.
func datagram(s Stream, id uint16, payload int) []byte {
	var ip gopacket.SerializableLayer = &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolUDP, SrcIP: s.Source.AsSlice(), DstIP: s.Group.AsSlice()}
	if s.Group.Is4() {
		ip = &layers.IPv4{Version: 4, Id: id, Protocol: layers.IPProtocolUDP, SrcIP: s.Source.AsSlice(), DstIP: s.Group.AsSlice()}
	}
	buffer := gopacket.NewSerializeBuffer()
	data := gopacket.Payload(make([]byte, payload))
	must(0, gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true}, ip, &layers.UDP{DstPort: 1234}, data))
	return buffer.Bytes()
}

func typeOf(ip []byte) []byte {
	if ip[0]>>4 == 6 {
		return big.AppendUint16(nil, typeIPv6)
	}
	return big.AppendUint16(nil, typeIPv4)
}

func ethernet(ip []byte, tags ...byte) []byte {
	return slices.Concat(make([]byte, 12), tags, typeOf(ip), ip)
}

func cooked(ip []byte, direction byte) []byte {
	return slices.Concat([]byte{0, direction, 0, 1, 0, 6}, make([]byte, 8), typeOf(ip), ip)
}

func cooked2(ip []byte, device byte) []byte {
	return slices.Concat(typeOf(ip), []byte{0, 0, 0, 0, 0, device, 0, 1, 2, 6}, make([]byte, 8), ip)
}

// classic writes a pcap file with a packet every gap.
func classic(order binary.AppendByteOrder, tick time.Duration, link linkType, snap int, packets ...[]byte) []byte {
	magic := map[time.Duration]uint32{time.Microsecond: 0xa1b2c3d4, time.Nanosecond: 0xa1b23c4d}[tick]
	file := order.AppendUint16(order.AppendUint16(order.AppendUint32(nil, magic), 2), 4)
	file = append(file, words(order, 0, 0, snap, int(link))...)
	for i, data := range packets {
		at := epoch + time.Duration(i)*gap
		kept := data[:min(len(data), snap)]
		file = append(file, words(order, int(at/time.Second), int(at%time.Second/tick), len(kept), len(data))...)
		file = append(file, kept...)
	}
	return file
}

func plain(link linkType, packets ...[]byte) []byte {
	return classic(little, time.Microsecond, link, 1<<16, packets...)
}

func words(order binary.AppendByteOrder, values ...int) (data []byte) {
	for _, value := range values {
		data = order.AppendUint32(data, uint32(value))
	}
	return data
}

// ng writes the blocks of a pcapng section.
type ng struct{ order binary.AppendByteOrder }

func pad(data []byte) []byte { return slices.Concat(data, make([]byte, -len(data)&3)) }

func (n ng) block(kind int, parts ...[]byte) []byte {
	body := slices.Concat(parts...)
	return slices.Concat(words(n.order, kind, len(body)+12), body, words(n.order, len(body)+12))
}

func (n ng) pair(a, b uint16) []byte { return n.order.AppendUint16(n.order.AppendUint16(nil, a), b) }

func (n ng) option(code uint16, value ...byte) []byte {
	return append(n.pair(code, uint16(len(value))), pad(value)...)
}

func (n ng) count(code uint16, value uint64) []byte {
	return n.option(code, n.order.AppendUint64(nil, value)...)
}

func (n ng) section() []byte {
	return n.block(blockSection, words(n.order, byteOrderMagic), n.pair(1, 0), words(n.order, -1, -1))
}

func (n ng) port(link linkType, options ...[]byte) []byte {
	return n.block(blockInterface, n.pair(uint16(link), 0), words(n.order, 0), slices.Concat(options...))
}

func (n ng) packet(port int, ticks uint64, data []byte, options ...[]byte) []byte {
	return n.block(blockPacket, words(n.order, port, int(ticks>>32), int(ticks), len(data), len(data)), pad(data), slices.Concat(options...))
}

// byGopacket writes Ethernet frames with another implementation of each format.
func byGopacket(packets ...[]byte) (pcapFile, pcapngFile []byte) {
	var a, b bytes.Buffer
	old := pcapgo.NewWriter(&a)
	must(0, old.WriteFileHeader(1<<16, layers.LinkTypeEthernet))
	next := must(pcapgo.NewNgWriter(&b, layers.LinkTypeEthernet))
	for i, data := range packets {
		info := gopacket.CaptureInfo{Timestamp: time.Unix(0, int64(epoch+time.Duration(i)*gap)), CaptureLength: len(data), Length: len(data)}
		must(0, old.WritePacket(info, data))
		must(0, next.WritePacket(info, data))
	}
	must(0, next.Flush())
	return a.Bytes(), b.Bytes()
}

func gzipped(data []byte) []byte {
	var packed bytes.Buffer
	writer := gzip.NewWriter(&packed)
	must(writer.Write(data))
	must(0, writer.Close())
	return packed.Bytes()
}

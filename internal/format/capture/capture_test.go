package capture

import (
	"bytes"
	"io"
	"net/netip"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/modacast/modacast/internal/algo/envelope"
)

var payloads = []int{1316, 188, 1316, 700, 101}

// each wraps the datagrams of a stream in a link's header.
func each(s Stream, wrap func(ip []byte) []byte) (packets [][]byte) {
	for i, payload := range payloads {
		packets = append(packets, wrap(datagram(s, uint16(i+1), payload)))
	}
	return packets
}

func expected(overhead int) envelope.Summary {
	var e envelope.Envelope
	for i, payload := range payloads {
		e.Add(time.Duration(i)*gap, payload+overhead)
	}
	return e.Summary()
}

type sample struct {
	name     string
	file     []byte
	stream   Stream
	overhead int
}

func samples() []sample {
	bare := func(ip []byte) []byte { return ip }
	frames := each(video, func(ip []byte) []byte { return ethernet(ip) })
	pcapFile, pcapngFile := byGopacket(frames...)
	tagged := video
	tagged.VLAN = 7
	l, b := ng{little}, ng{big}
	sections := slices.Concat(
		l.section(), l.port(linkRaw), l.port(linkEthernet, l.option(2, 'e', 't', 'h'), l.option(optionResolution, 0x80|20)), l.block(0xbad, make([]byte, 40)),
		l.packet(1, 1<<20, frames[0]), l.packet(0, 0, []byte{1, 2, 3}), l.packet(1, 1<<20+1<<14, frames[1]),
		b.section(), b.port(linkRaw), b.port(linkRaw, b.option(optionResolution, 12), b.count(optionTimeOffset, 1)),
		b.packet(1, uint64(2000*gap), frames[2][14:]), b.packet(1, uint64(3000*gap), frames[3][14:]), b.packet(1, uint64(4000*gap), frames[4][14:]))
	return []sample{
		{"pcap", pcapFile, video, 42},
		{"pcapng", pcapngFile, video, 42},
		{"gzip", gzipped(pcapngFile), video, 42},
		{"sections", sections, video, 42},
		{"big-endian", classic(big, time.Microsecond, linkEthernet, 2000, frames...), video, 42},
		{"nanoseconds", classic(big, time.Nanosecond, linkEthernet, 2000, frames...), video, 42},
		{"snapped", classic(little, time.Nanosecond, linkEthernet, 34, frames...), video, 42},
		{"checksums", plain(linkEthernet, each(video, func(ip []byte) []byte { return append(ethernet(ip), 1, 2, 3, 4) })...), video, 42},
		{"VLAN", plain(linkEthernet, each(video, func(ip []byte) []byte { return ethernet(ip, 0x81, 0, 0xa0, 7) })...), tagged, 46},
		{"two tags", plain(linkEthernet, each(video, func(ip []byte) []byte { return ethernet(ip, 0x88, 0xa8, 0, 7, 0x81, 0, 0, 9) })...), tagged, 50},
		{"IPv6", plain(linkEthernet, each(video6, func(ip []byte) []byte { return ethernet(ip) })...), video6, 62},
		{"cooked", plain(linkCooked, each(video, func(ip []byte) []byte { return cooked(ip, 2) })...), video, 42},
		{"cooked v2", plain(linkCooked2, each(video6, func(ip []byte) []byte { return cooked2(ip, 2) })...), video6, 62},
		{"raw", plain(linkRaw, each(video, bare)...), video, 42},
		{"raw IPv6", plain(linkIPv6, each(video6, bare)...), video6, 62},
		{"loopback", plain(linkNull, each(video, func(ip []byte) []byte { return append([]byte{2, 0, 0, 0}, ip...) })...), video, 42},
	}
}

func TestEveryFormGivesTheSameFrames(t *testing.T) {
	for _, c := range samples() {
		got, err := Measure(iotest.OneByteReader(bytes.NewReader(c.file)), Filter{})
		if want := (Result{Stream: c.stream, Summary: expected(c.overhead)}); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v and %v, want %+v", c.name, got, err, want)
		}
	}
}

func TestWhatChangesTheCountIsSaid(t *testing.T) {
	ip := datagram(video, 1, 100)
	n := ng{little}
	// atOnce gives every packet the same time.
	atOnce := func(link linkType, packets ...[]byte) []byte {
		file := append(n.section(), n.port(link)...)
		for _, data := range packets {
			file = append(file, n.packet(0, 0, data)...)
		}
		return file
	}
	unnumbered := cooked(datagram(video, 0, 100), 2)
	for _, c := range []struct {
		file           []byte
		packets, bytes int64
		note           string
	}{
		{plain(linkRaw, datagram(video, 1, 16)), 1, 60, "counted as 60"},
		{plain(linkRaw, datagram(video, 1, 8192)), 6, 8200 + 6*34, "as their fragments"},
		{plain(linkRaw, datagram(video6, 1, 8192)), 6, 8200 + 6*62, "as their fragments"},
		{plain(linkCooked2, cooked2(ip, 2), cooked2(ip, 3), cooked2(ip, 3)), 2, 284, "1 packets were left out as duplicates"},
		{plain(linkCooked, cooked(ip, 2), cooked(ip, cookedOutgoing)), 1, 142, "in both directions"},
		{atOnce(linkCooked, cooked(ip, 2), cooked(ip, 2)), 1, 142, "each interface that it crosses"},
		{atOnce(linkCooked, unnumbered, unnumbered), 2, 284, "may be duplicates"},
		{slices.Concat(atOnce(linkRaw, ip), n.port(linkRaw), n.packet(1, 5, ip)), 1, 142, "several interfaces"},
		{slices.Concat(atOnce(linkRaw, ip), n.port(127), n.packet(1, 5, ip)), 1, 142, "link type 127"},
	} {
		got, err := Measure(bytes.NewReader(c.file), Filter{})
		if err != nil || got.Summary.Packets != c.packets || got.Summary.Bytes != c.bytes || len(got.Notes) != 1 || !strings.Contains(got.Notes[0], c.note) {
			t.Errorf("got %d frames, %d bytes, %q and %v; want %d, %d and %q", got.Summary.Packets, got.Summary.Bytes, got.Notes, err, c.packets, c.bytes, c.note)
		}
	}
}

func TestDropsAreCountedOnce(t *testing.T) {
	n := ng{big}
	ip := datagram(video, 1, 101)
	statistics := func(options ...[]byte) []byte {
		return n.block(blockStatistics, make([]byte, 12), slices.Concat(options...))
	}
	file := slices.Concat(
		n.section(), n.port(linkRaw), n.packet(0, 0, ip, n.count(optionDropCount, 3)), statistics(n.count(optionInterfaceDrops, 3)),
		statistics(n.count(optionInterfaceDrops, 5), n.count(optionSystemDrops, 2)),
		n.section(), n.port(linkRaw), n.packet(0, 1, ip, n.count(optionDropCount, 10)), statistics(n.count(optionInterfaceDrops, 1<<64-1)))
	if got, err := Measure(bytes.NewReader(file), Filter{}); err != nil || got.Missed != 17 {
		t.Errorf("got %d and %v, want 17", got.Missed, err)
	}
}

func TestAStreamIsChosenOrAskedFor(t *testing.T) {
	report := datagram(Stream{Source: netip.MustParseAddr("10.0.0.2"), Group: video.Group}, 1, 0)
	report[9] = protocolIGMP
	local := Stream{Source: video.Source, Group: netip.MustParseAddr("224.0.0.251")}
	unicast := datagram(Stream{Source: video.Source, Group: video.Source}, 1, 50)
	ip := datagram(video, 1, 100)
	one := plain(linkRaw, report, datagram(local, 1, 50), unicast, ip)
	three := plain(linkEthernet, ethernet(ip), ethernet(datagram(video6, 0, 900)), ethernet(ip, 0x81, 0, 0, 7))
	var crowd [][]byte
	for source := video.Source; len(crowd) <= maxStreams; source = source.Next() {
		crowd = append(crowd, datagram(Stream{Source: source, Group: video.Group}, 1, 0))
	}
	for _, c := range []struct {
		file   []byte
		filter Filter
		want   string
	}{
		{one, Filter{}, "chose " + video.Flags()},
		{one, Filter{Group: local.Group}, "chose " + local.Flags()},
		{one, Filter{Group: video6.Group}, "no packets of that stream; it has:\n  " + video.Flags()},
		{three, Filter{}, "choose one:\n  --source fd00::1 --group ff0e::1 --vlan 0  (packets: 1, bytes: 962)\n"},
		{three, Filter{Source: video.Source}, "choose one:\n  " + video.Flags() + " --vlan 7"},
		{three, Filter{VLAN: new(uint16(7))}, "chose " + video.Flags() + " --vlan 7"},
		{plain(linkRaw, crowd[:25]...), Filter{}, "and 15 smaller ones"},
		{plain(linkRaw, crowd...), Filter{}, "too many to count"},
		{plain(linkRaw, report, unicast), Filter{}, "none of its 2 packets"},
	} {
		result, err := Measure(bytes.NewReader(c.file), c.filter)
		got := "chose " + result.Stream.Flags()
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, c.want) || strings.Count(got, "\n") > listedStreams+1 {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
}

func TestDamageIsNamedAndPlaced(t *testing.T) {
	ip := datagram(video, 1, 100)
	old := plain(linkRaw, ip, ip)
	n := ng{little}
	head := append(n.section(), n.port(linkRaw)...)
	next := slices.Concat(head, n.packet(0, 0, ip))
	with := func(file []byte, offset, value int) []byte {
		return slices.Concat(file[:offset], words(little, value), file[offset+4:])
	}
	packed := gzipped(old)
	for _, c := range []struct {
		file []byte
		want string
	}{
		{nil, "it is empty"},
		{[]byte("12:00:01 IP 10.0.0.1"), "not a pcap or pcapng capture"},
		{[]byte("\x28\xb5\x2f\xfd...."), "zstd"},
		{old[:10], "the file's header"},
		{old[:24], "it has no packets"},
		{old[:len(old)-1], "packet 2, at byte 168: the file ends"},
		{old[:170], "packet 2, at byte 168: the file ends"},
		{with(old, 168+8, -1), "packet 2, at byte 168: it claims a length of 4294967295"},
		{with(old, 168+12, 5), "128 of its 5 bytes"},
		{with(old, 168+4, 2e6), "fraction of a second"},
		{append(slices.Clone(old), make([]byte, 64)...), "packet 3, at byte 312: it claims a length of 0"},
		{packed[:len(packed)-3], "the file ends"},
		{with(packed, len(packed)-8, 0), "invalid checksum"},
		{next[:len(next)-4], "packet 1, at byte 48: the file ends"},
		{with(next, 48+4, 1<<30), "cannot have a length of 1073741824"},
		{with(next, 48+4, 8), "cannot have a length of 8"},
		{with(next, len(next)-4, 16), "and 16 at its end"},
		{with(next, 48+8, 3), "interface 3"},
		{with(next, 48+12, -1), "after the year"},
		{with(with(next, 48+20, 500), 48+24, 500), "room for 128"},
		{with(next, 8, 0), "no byte-order mark"},
		{append(n.section(), n.port(linkRaw, n.option(optionResolution, 64))...), "timestamp resolution"},
		{slices.Concat(head, n.block(blockSimple, words(little, len(ip)), ip)), "no timestamp"},
		{classic(little, time.Microsecond, linkEthernet, 20, ethernet(ip)), "raise the snap length"},
		{plain(105, ip), "link type 105"},
	} {
		if _, err := Measure(bytes.NewReader(c.file), Filter{}); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}

func FuzzMeasure(f *testing.F) {
	for _, c := range samples() {
		f.Add(c.file)
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		result, err := Measure(bytes.NewReader(file), Filter{})
		if s := result.Summary; err == nil && (s.Smallest < minFrame || envelope.Declare(s, 0).Burst < s.Largest || !result.Stream.Group.IsMulticast()) {
			t.Errorf("got %+v", result)
		}
	})
}

// film generates a capture of 20 Mbit/s of video at 25 pictures a second, each sent at 1 Gbit/s.
type film struct {
	seconds, pictures int
	frame             []byte
	picture           bytes.Buffer
}

func (f *film) Read(p []byte) (int, error) {
	if f.picture.Len() == 0 && f.pictures < 25*f.seconds {
		packets := 55 + f.pictures*7919%31
		if f.pictures%25 == 0 {
			packets += 150
		}
		header := words(little, f.pictures/25, 0, len(f.frame), len(f.frame))
		for i := range packets {
			little.PutUint32(header[4:], uint32(f.pictures%25*40_000+i*11))
			f.picture.Write(header)
			f.picture.Write(f.frame)
		}
		f.pictures++
	}
	return f.picture.Read(p)
}

func measureFilm(seconds int) Result {
	generator := &film{seconds: seconds, frame: ethernet(datagram(video, 1, 1316))}
	// This is room for the largest picture, so that the generator's own memory is constant.
	generator.picture.Grow(1 << 19)
	return must(Measure(io.MultiReader(bytes.NewReader(plain(linkEthernet)), generator), Filter{}))
}

func TestMemoryDoesNotGrowWithTheCapture(t *testing.T) {
	allocated := func(seconds int) int64 {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		measureFilm(seconds)
		runtime.ReadMemStats(&after)
		return int64(after.TotalAlloc - before.TotalAlloc)
	}
	if short, long := allocated(5), allocated(60); long > short+100_000 {
		t.Errorf("5 s allocate %d bytes, and 60 s allocate %d", short, long)
	}
}

func BenchmarkAnHourOfVideo(b *testing.B) {
	b.ReportAllocs()
	var summary envelope.Summary
	for b.Loop() {
		summary = measureFilm(3600).Summary
	}
	b.ReportMetric(float64(summary.Packets), "packets")
	b.ReportMetric(float64(summary.MeanRate)/1e6, "Mbit/s")
}

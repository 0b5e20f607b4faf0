package main

import (
	"bytes"
	"encoding/json"
	"math/rand/v2"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/testutil/apitest"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

type sentFrame struct {
	at   time.Duration
	size int
}

// repeated returns 20 s of a stream that sends the frames of sizes(n) together in its nth period.
func repeated(period time.Duration, sizes func(n int) []int) (frames []sentFrame) {
	for n := range int(20 * time.Second / period) {
		for i, size := range sizes(n) {
			frames = append(frames, sentFrame{time.Duration(n)*period + time.Duration(i)*12*time.Microsecond, size})
		}
	}
	return frames
}

func pictures() []sentFrame {
	random := rand.New(rand.NewPCG(1, 1))
	return repeated(40*time.Millisecond, func(n int) (sizes []int) {
		count := random.IntN(4)
		if n%12 == 0 {
			count += 12
		}
		for range count {
			sizes = append(sizes, 1358)
		}
		return append(sizes, 42+188*(1+random.IntN(7)))
	})
}

// captureOf returns a pcap file of frames from 10.0.0.1 to 239.1.1.1, cut after their IP headers.
func captureOf(frames []sentFrame) string {
	var file bytes.Buffer
	writer := pcapgo.NewWriter(&file)
	must(0, writer.WriteFileHeader(34, layers.LinkTypeEthernet))
	for _, frame := range frames {
		header := gopacket.NewSerializeBuffer()
		ip := &layers.IPv4{
			Version: 4, IHL: 5, Length: uint16(frame.size - 14), Protocol: layers.IPProtocolUDP, SrcIP: net.IP{10, 0, 0, 1}, DstIP: net.IP{239, 1, 1, 1},
		}
		mac := make(net.HardwareAddr, 6)
		ethernet := &layers.Ethernet{SrcMAC: mac, DstMAC: mac, EthernetType: layers.EthernetTypeIPv4}
		must(0, gopacket.SerializeLayers(header, gopacket.SerializeOptions{}, ethernet, ip))
		must(0, writer.WritePacket(gopacket.CaptureInfo{Timestamp: time.Unix(1e9, int64(frame.at)), CaptureLength: 34, Length: frame.size}, header.Bytes()[:34]))
	}
	return file.String()
}

// policed counts the frames that a session's meter drops. Like Open vSwitch's, it refills each millisecond.
func policed(frames []sentFrame, declared qos.Traffic) (dropped int) {
	meter, _ := qos.Policer{}.Police(declared, 0)
	depth := 8 * int64(meter.Burst)
	perTick := int64(meter.Rate / topology.Kbit)
	bits := depth
	var last int64
	for _, frame := range frames {
		bits = min(depth, bits+min(frame.at.Milliseconds()-last, depth/perTick)*perTick)
		last = frame.at.Milliseconds()
		if bits < 8*int64(frame.size) {
			dropped++
			continue
		}
		bits -= 8 * int64(frame.size)
	}
	return dropped
}

func TestADeclarationLosesNothingAtTheMeter(t *testing.T) {
	for _, c := range []struct {
		name   string
		frames []sentFrame
	}{
		{"video", pictures()},
		{"paced", repeated(11760*time.Microsecond, func(int) []int { return []int{1512} })},
		{"16-byte payloads", repeated(2*time.Millisecond, func(int) []int { return []int{58} })},
		{"fragments", repeated(65*time.Millisecond, func(int) []int { return []int{1514, 1514, 1514, 1514, 1514, 834} })},
	} {
		file := captureOf(c.frames)
		for _, flags := range []string{"", "--margin 0", "--margin 0% --rate 1234567bit", "--rate 30Mbit"} {
			got := decode[client.Measurement](t, file, "measure - "+flags)
			if lost := policed(c.frames, qos.Traffic{Rate: got.Rate, Burst: got.Burst}); lost > 0 || got.Packets != int64(len(c.frames)) {
				t.Errorf("%s %s: %v and %v lose %d of %d frames", c.name, flags, got.Rate, got.Burst, lost, got.Packets)
			}
		}
		got := decode[client.Measurement](t, file, "measure - --margin 0")
		if policed(c.frames, qos.Traffic{Rate: got.Rate * 7 / 10, Burst: got.Burst * 7 / 10}) == 0 {
			t.Errorf("%s: 70%% of %v and %v would do", c.name, got.Rate, got.Burst)
		}
	}
}

var addLine = regexp.MustCompile(`modacast (session add .*)`)

func TestTheMeasuredLineRuns(t *testing.T) {
	file := captureOf(pictures())
	onRing(t, plugin.Config{}, func(t *testing.T, _ *apitest.Ring) {
		measured := decode[client.Measurement](t, file, "measure -")
		_, out, _ := execute(t, file, "measure -")
		line := addLine.FindStringSubmatch(out)
		if line == nil || strings.Contains(out, "Note:") {
			t.Fatal(out)
		}
		if session := decode[client.Session](t, "", line[1]); session.Rate != measured.Rate || session.Burst != measured.Burst {
			t.Errorf("got %+v from %s", session, out)
		}
		wantExits(t, []exitCase{{"", "session join stream 10.0.0.3", 0, "stream: active"}})
	})
}

func TestMeasureExplainsItself(t *testing.T) {
	file := captureOf(pictures())
	wantExits(t, []exitCase{
		{file, "measure " + tempFile(t, file) + " --margin 10%", 0, "a margin of 10%"},
		{file, "measure - --rate 2Mbit", 0, "--rate 2Mbit --burst"},
		{file, "measure - --rate 100kbit", exitFailed, "give a higher --rate"},
		{file, "measure - --vlan 3", exitUsage, "it has:\n  --source 10.0.0.1 --group 239.1.1.1"},
		{file[:len(file)-1], "measure -", exitUsage, "standard input: cannot read packet"},
		{captureOf(pictures()[:50]), "measure -", 0, "The observation was short"},
		{captureOf(repeated(time.Second, func(int) []int { return slices.Repeat([]int{1514}, 60) })), "measure -", 0, "A burst this large"},
		{captureOf(pictures()[:1]), "measure -", exitFailed, "one instant only"},
		{"", "measure", exitUsage, "give a capture file"},
		{"", "measure nothing.pcap", exitUsage, "no such file"},
		{"", "measure - --source h1", exitUsage, "no names of hosts"},
		{"", "measure - --source 10.0.0", exitUsage, "not a host's IP address"},
		{"", "measure - --for 5s", exitUsage, "for a live stream"},
		{"", "measure - --margin 20", exitUsage, "has no unit"},
		{"", "measure --source 10.0.0.1 --group 239.1.1.1:1234", exitUsage, "without a port"},
		{"", "measure --source 10.0.0.1 --group ff0e::1", exitUsage, "both be IPv4"},
	})
}

func TestMeasureAsksTheServer(t *testing.T) {
	var asked client.MeasureRequest
	seen := decode[client.Measurement](t, captureOf(pictures()), "measure -")
	seen.VLAN = 7
	seen.Missed = 3
	reach(t, apitest.Servers{"ctl1:8653": http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			_, _ = w.Write([]byte(`{"hosts": [{"name": "camera", "address": "10.0.0.1"}]}`))
			return
		}
		_ = json.NewDecoder(r.Body).Decode(&asked)
		_ = json.NewEncoder(w).Encode(seen)
	})})
	const line = "measure --source camera --group 239.1.1.1 --vlan 7 --for 5s --api ctl1:8653"
	wantExits(t, []exitCase{{"", line, 0, "Missed packets: 3"}, {"", line, 0, "--vlan 7 --rate"}, {"", line, 0, "ms --api ctl1:8653\n"}})
	if want := (client.MeasureRequest{Source: "10.0.0.1", Group: "239.1.1.1", VLAN: 7, For: 5e6, Method: "auto"}); asked != want {
		t.Errorf("got %+v, want %+v", asked, want)
	}
	seen = client.Measurement{}
	wantExits(t, []exitCase{{"", line, exitFailed, "no packets"}})
}

package live

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"
	"golang.org/x/sync/errgroup"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/server/settings"
	"github.com/modacast/modacast/internal/testutil/need"
	"github.com/modacast/modacast/testenv"
)

// studio is one switch, whose host h1 runs real senders in a folder that has film.mp4.
type studio struct {
	*fixture
	dir, binary string
}

func startStudio(t *testing.T) studio {
	t.Helper()
	needLong(t)
	need.Programs(t, "ffmpeg", "iperf", "tcpdump")
	// On faster links, the switch's receive buffer would not hold the unpaced senders' bursts.
	links := []testenv.Link{{A: "s1", B: "h1", Rate: 30 * mbit}, {A: "s1", B: "h2", Rate: 30 * mbit}}
	s := studio{startNetwork(t, testenv.Spec{Switches: []string{"s1"}, Hosts: []string{"h1", "h2"}, Links: links}), t.TempDir(), program(t)}
	s.send(t, "ip route add 224.0.0.0/4 dev "+s.Interface("h1"),
		"ffmpeg -f lavfi -i testsrc2=duration=6:size=640x360:rate=25 -f lavfi -i anoisesrc=duration=6:seed=1 -preset ultrafast film.mp4")
	return s
}

// send runs shell lines on h1, all at once. They get a high priority, because a sender that is starved of
// processor time catches up in a burst, and is then no longer the same stream.
func (s studio) send(t *testing.T, lines ...string) {
	t.Helper()
	var senders errgroup.Group
	for _, line := range lines {
		senders.Go(func() error {
			_, err := s.Exec(t.Context(), "h1", "nice", "-n", "-20", "timeout", "60", "sh", "-ec", "cd "+s.dir+"; "+line)
			return err
		})
	}
	check(t, senders.Wait())
}

// record is send under tcpdump, which writes to a file in the studio's folder.
func (s studio) record(t *testing.T, file, device string, lines ...string) {
	t.Helper()
	dump := fmt.Sprintf("timeout 50 tcpdump -Z root -i %s -s 96 -B 16384 --immediate-mode -w %s 2>%[2]s.log & dump=$!", device, file)
	script := dump + "; trap 'sleep 0.3; kill $dump; wait' EXIT; until grep -qs listening " + file + ".log; do sleep 0.1; done; "
	for _, line := range lines {
		script += line + ` & senders="$senders $!"; `
	}
	s.send(t, script+"for sender in $senders; do wait $sender; done")
}

func (s studio) measure(t *testing.T, file, flags string) string {
	t.Helper()
	return s.sh(t, s.binary+" measure "+filepath.Join(s.dir, file)+" "+flags)
}

// Each sender runs twice. Its second run must pass the meter that the capture of its first run asked for.
func TestADeclarationFromACaptureLosesNothing(t *testing.T) {
	s := startStudio(t)
	senders := []struct{ name, line string }{
		{"mpegts", "ffmpeg -re -i film.mp4 -b:v 1M -f mpegts 'udp://GROUP:1234?pkt_size=1316'"},
		{"rtp", "ffmpeg -re -i film.mp4 -an -c:v mpeg4 -b:v 1M -f rtp rtp://GROUP:5004"},
		{"iperf", "iperf -u -c GROUP -b 2M -t 6"},
		{"tiny", `python3 -c 'import socket, time
s = socket.socket(type=socket.SOCK_DGRAM)
start = time.monotonic()
for i in range(1500):
	time.sleep(max(0, start + i / 250 - time.monotonic()))
	s.sendto(bytes(16), ("GROUP", 9))'`},
		{"fragments", "iperf -u -c GROUP -b 1M -l 8192 -t 6"},
		// This one gets a guess in the place of a measurement, and must be policed.
		{"guess", "iperf -u -c GROUP -b 1M -l 8192 -t 6"},
	}
	group := func(i int) string { return fmt.Sprint("239.3.0.", i+1) }
	var lines []string
	for i, sender := range senders {
		lines = append(lines, strings.Replace(sender.line, "GROUP", group(i), 1))
	}
	modacast, err := serve(t, s.Network, s.binary)
	check(t, err)
	modacast.awaitAPI(t)
	eventually(t, func() string {
		if _, err := s.Exec(t.Context(), "h1", "ping", "-c", "1", "-W", "1", s.Addr("h2").String()); err != nil {
			return err.Error()
		}
		return ""
	})
	s.record(t, "first.pcap", "any", lines...)

	for i, sender := range senders {
		report := s.measure(t, "first.pcap", "--group "+group(i))
		line := regexp.MustCompile(`add stream .*`).FindString(report)
		line = strings.Replace(line, "stream", sender.name, 1) + " --receiver " + s.Addr("h2").String()
		if sender.name == "guess" {
			line += " --rate 1Mbit --burst 3kB"
		}
		modacast.session(t, 0, nil, line)
	}
	s.record(t, "second.pcap", s.Interface("h1"), lines...)

	for i, sender := range senders {
		var sent client.Measurement
		check(t, json.Unmarshal([]byte(s.measure(t, "second.pcap", "--json --group "+group(i))), &sent))
		var session client.Session
		eventually(t, func() string {
			modacast.session(t, 0, &session, "show "+sender.name)
			if session.Meter.Packets < uint64(sent.Packets) {
				return fmt.Sprintf("%s sent %d packets, and its meter is %+v", sender.name, sent.Packets, session.Meter)
			}
			return ""
		})
		t.Logf("%s: %v and %v lost %d of %d packets", sender.name, session.Rate, session.Burst, session.Meter.Policed, session.Meter.Packets)
		if (session.Meter.Policed > 0) != (sender.name == "guess") {
			t.Errorf("%s lost %d packets; its second run needed %v and %v", sender.name, session.Meter.Policed, sent.Rate, sent.Burst)
		}
	}
}

// exampleTerms returns the terms of every example session and policy that covers a group.
func exampleTerms(t *testing.T, group netip.Addr) (terms []controller.Request) {
	t.Helper()
	text, err := os.ReadFile("../../examples/sessions.yaml")
	check(t, err)
	terms, err = settings.ReadSessions(text, nil)
	check(t, err)
	terms = slices.DeleteFunc(terms, func(session controller.Request) bool { return session.Group != group })

	text, err = os.ReadFile("../../examples/modacast.yaml")
	check(t, err)
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.String("query-interval", "", "")
	listed, err := settings.FromFile(flags, text)
	check(t, err)
	policies, err := listed.Read(nil)
	check(t, err)
	for _, policy := range policies {
		if policy.Groups.Contains(group) {
			terms = append(terms, policy.Terms)
		}
	}
	return terms
}

func TestTheExamplesFitTheManualsFFmpegCommands(t *testing.T) {
	s := startStudio(t)
	pages, err := filepath.Glob("../../docs/*.md")
	check(t, err)
	var commands [][]string
	for _, page := range append(pages, "../../README.md") {
		text, err := os.ReadFile(page)
		check(t, err)
		commands = append(commands, regexp.MustCompile(`(?m)^ *ffmpeg -.*://([\d.]+):.*$`).FindAllStringSubmatch(string(text), -1)...)
	}
	if len(commands) == 0 {
		t.Fatal("the manual has no ffmpeg commands")
	}
	for _, command := range commands {
		s.record(t, "manual.pcap", s.Interface("h1"), command[0])
		examples := exampleTerms(t, netip.MustParseAddr(command[1]))
		if len(examples) == 0 {
			t.Errorf("no example covers %s", command[0])
		}
		for _, example := range examples {
			var needed client.Measurement
			check(t, json.Unmarshal([]byte(s.measure(t, "manual.pcap", fmt.Sprintf("--json --margin 0 --rate %dbit", example.Traffic.Rate))), &needed))
			t.Logf("%s declares %+v; the stream has a mean of %v, and needs %v", example.Name, example.Traffic, needed.MeanRate, needed.Burst)
			if needed.Burst > example.Traffic.Burst {
				t.Errorf("%s does not fit %s", command[0], example.Name)
			}
		}
	}
}

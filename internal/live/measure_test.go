package live

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/testutil/need"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/topology"
)

const (
	workloadPort = 5004
	// On a faster link, ffmpeg's key frames could overflow the switch's receive buffer, and so would be refused.
	workloadLinkRate = 30 * mbit
)

// workload sends the same stream each time, from one host to its own group.
type workload struct {
	name, host string
	// watch is long enough to see all of the stream.
	watch time.Duration
	// frames is how many frames a datagram takes.
	frames int64
	send   func(t *testing.T, group netip.Addr)
}

// measuringLab has `modacast serve` among two switches, with sources h1 and h2 on one each, and the receiver h3.
type measuringLab struct {
	*fixture
	server *server
	remote *client.Client
	groups atomic.Int32
}

func startMeasuringLab(t *testing.T, rate topology.Rate) *measuringLab {
	t.Helper()
	m := &measuringLab{fixture: startNetwork(t, testenv.Spec{
		Switches: []string{"s1", "s2"}, Hosts: []string{"h1", "h2", "h3"},
		Links: []testenv.Link{
			{A: "s1", B: "s2", Rate: rate}, {A: "s1", B: "h1", Rate: rate}, {A: "s2", B: "h2", Rate: rate}, {A: "s2", B: "h3", Rate: rate},
		},
	})}
	var err error
	m.server, err = serve(t, m.Network, program(t))
	check(t, err)
	m.server.awaitAPI(t)
	m.remote = m.client(t, client.DefaultAddress)
	m.awaitSettled(t, m.remote)
	for _, host := range m.spec.Hosts {
		m.on(t, host, "ip route add 224.0.0.0/4 dev "+m.Interface(host))
	}
	return m
}

func (m *measuringLab) on(t *testing.T, host, line string) string {
	t.Helper()
	out, err := m.Exec(t.Context(), host, "sh", "-ec", line)
	check(t, err)
	return out
}

// datagrams sends 20 bursts of datagrams, 40 ms apart.
func (m *measuringLab) datagrams(name, host string, count, size int) workload {
	const udpHeader, fragmentPayload = 8, 1480
	frames := int64((udpHeader + size + fragmentPayload - 1) / fragmentPayload)
	return workload{name, host, 2 * time.Second, frames, func(t *testing.T, group netip.Addr) {
		var conn *net.UDPConn
		check(t, m.Do(host, func() (err error) {
			conn, err = net.DialUDP("udp4", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(group, workloadPort)))
			return err
		}))
		defer func() { check(t, conn.Close()) }()
		for range 20 {
			for range count {
				_, err := conn.Write(make([]byte, size))
				check(t, err)
			}
			time.Sleep(40 * ms)
		}
	}}
}

// command runs a shell line, in which GROUP stands for the group.
func (m *measuringLab) command(name, host string, watch time.Duration, line string) workload {
	return workload{name, host, watch, 1, func(t *testing.T, group netip.Addr) {
		m.on(t, host, "timeout 30 "+strings.ReplaceAll(line, "GROUP", group.String()))
	}}
}

// sent returns how many UDP datagrams a host has ever sent.
func (m *measuringLab) sent(t *testing.T, host string) int64 {
	t.Helper()
	count, err := strconv.ParseInt(strings.TrimSpace(m.on(t, host, `awk '/^Udp: [0-9]/ { print $5 }' /proc/net/snmp`)), 10, 64)
	check(t, err)
	return count
}

// listen counts the datagrams that reach h3, on the workloads' port and on RTCP's.
func (m *measuringLab) listen(t *testing.T, group netip.Addr) *atomic.Int64 {
	t.Helper()
	var received atomic.Int64
	for _, port := range []uint16{workloadPort, workloadPort + 1} {
		var conn *net.UDPConn
		check(t, m.Do("h3", func() (err error) {
			conn, err = net.ListenMulticastUDP("udp4", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(group, port)))
			return err
		}))
		check(t, conn.SetReadBuffer(4<<20))
		check(t, onlyOwnGroups(conn))
		var reading sync.WaitGroup
		t.Cleanup(func() {
			check(t, conn.Close())
			reading.Wait()
		})
		reading.Go(func() {
			for buffer := make([]byte, 1<<16); ; received.Add(1) {
				if _, err := conn.Read(buffer); err != nil {
					return
				}
			}
		})
	}
	return &received
}

// onlyOwnGroups keeps a socket from getting the groups that other sockets on its port have joined.
func onlyOwnGroups(conn *net.UDPConn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_MULTICAST_ALL, 0) })
	return errors.Join(controlErr, err)
}

// measure has the command watch one sending of a workload, and fails unless it counted every frame. It
// resets received first. If a busy machine makes the sending outlast the watch, it tries a longer watch.
func (m *measuringLab) measure(t *testing.T, w workload, group netip.Addr, method string, received *atomic.Int64) (measured client.Measurement, sent int64) {
	t.Helper()
	args := []string{"measure", "--source", m.Addr(w.host).String(), "--group", group.String(), "--for", w.watch.String(), "--json"}
	// A socket is the server's own choice here.
	if method != "socket" {
		args = append(args, "--method", method)
	}
	received.Store(0)
	before := m.sent(t, w.host)
	start := time.Now()
	ended := make(chan error, 1)
	go func() {
		out, err := m.Exec(t.Context(), "", m.server.binary, args...)
		if err == nil {
			err = json.Unmarshal([]byte(out), &measured)
		}
		ended <- err
	}()
	eventually(t, func() string {
		if len(ended) > 0 || m.isWatched(t, group) {
			return ""
		}
		return "the measurement has not begun"
	})
	// A socket has its filter a moment before it is bound.
	time.Sleep(100 * ms)
	w.send(t, group)
	outlasted := time.Since(start) > w.watch-100*ms
	err := <-ended
	if outlasted && w.watch < 20*time.Second {
		w.watch *= 2
		return m.measure(t, w, group, method, received)
	}
	check(t, err)
	sent = m.sent(t, w.host) - before
	t.Logf("%s: %d frames, mean %v, declared as %v and %v; %q", method, measured.Packets, measured.MeanRate, measured.Rate, measured.Burst, measured.Notes)
	if measured.Method != method || measured.Packets != sent*w.frames || m.isWatched(t, group) {
		t.Errorf("%s counted %d of %d frames; it is still watching: %v", measured.Method, measured.Packets, sent*w.frames, m.isWatched(t, group))
	}
	return measured, sent
}

// isWatched looks for the group in a packet socket's filter, and in a flow that copies.
func (m *measuringLab) isWatched(t *testing.T, group netip.Addr) bool {
	t.Helper()
	out := m.sh(t, "ss -0b; for sw in s1 s2; do ovs-ofctl -O OpenFlow13 dump-flows $sw | sed -n /reg13/p; done")
	return strings.Contains(out, fmt.Sprint(binary.BigEndian.Uint32(group.AsSlice()))) || strings.Contains(out, "nw_dst="+group.String()+" ")
}

// checkDeclaration measures a workload by one method, admits a session with the result, and sends the workload
// again. That must lose nothing, although the other method now watches it. With policed, the first
// measurement finds a session that is too small for the stream.
func (m *measuringLab) checkDeclaration(t *testing.T, w workload, method, otherMethod string, policed bool) {
	group := netip.AddrFrom4([4]byte{239, 3, 0, byte(m.groups.Add(1))})
	add := func(traffic string) {
		m.server.session(t, 0, nil, fmt.Sprintf("add %v --source %v --group %[1]v --receiver %[3]v %s --max-delay 2s",
			group, m.Addr(w.host), m.Addr("h3"), traffic))
	}
	remove := func() { m.server.session(t, 0, nil, fmt.Sprint("remove ", group)) }
	received := m.listen(t, group)
	if policed {
		add("--rate 10kbit --burst 1600B")
	}
	measured, sent := m.measure(t, w, group, method, received)
	if got := received.Load(); got > sent/2 || got > 0 && !policed {
		t.Errorf("%d of %d datagrams got through while they were measured", got, sent)
	}
	if policed {
		remove()
	}

	add(fmt.Sprintf("--rate %dbit --burst %dB", measured.Rate, measured.Burst))
	defer remove()
	if _, sent = m.measure(t, w, group, otherMethod, received); received.Load() != sent {
		t.Errorf("%d of %d datagrams arrived: %s", received.Load(), sent, m.server.session(t, 0, nil, fmt.Sprint("show ", group)))
	}
}

func TestAMeasuredStreamLosesNothing(t *testing.T) {
	need.Programs(t, "ss")
	m := startMeasuringLab(t, workloadLinkRate)
	tiny := m.datagrams("16Bytes", "h1", 20, 16)
	large := m.datagrams("Fragments", "h2", 2, 8192)
	// Each workload has a switch to itself, so they can run at once.
	var both sync.WaitGroup
	both.Go(func() {
		t.Run(tiny.name, func(t *testing.T) { m.checkDeclaration(t, tiny, "socket", "openflow", false) })
	})
	t.Run(large.name, func(t *testing.T) { m.checkDeclaration(t, large, "openflow", "socket", true) })
	both.Wait()
}

func TestMeasuredProgramsLoseNothing(t *testing.T) {
	needLong(t)
	need.Programs(t, "ss", "ffmpeg", "iperf")
	m := startMeasuringLab(t, workloadLinkRate)
	film := filepath.Join(t.TempDir(), "film.ts")
	const ffmpeg = "ffmpeg -nostdin -v error "
	m.on(t, "h1", ffmpeg+"-f lavfi -i testsrc2=duration=2:size=640x360:rate=25 -b:v 1M -g 12 "+film)
	play := ffmpeg + "-re -i " + film + " -c copy "
	for _, workloads := range [][]workload{
		{
			m.command("MPEG-TS", "h1", 4*time.Second, play+"-f mpegts 'udp://GROUP:5004?pkt_size=1316'"),
			m.command("RTP", "h2", 4*time.Second, play+"-f rtp rtp://GROUP:5004"),
		},
		{m.command("iperf", "h1", 4*time.Second, "iperf -c GROUP -p 5004 -u -b 2M -t 1"), m.datagrams("Fragments", "h2", 2, 8192)},
		{m.datagrams("16Bytes", "h1", 20, 16)},
	} {
		var running sync.WaitGroup
		for _, w := range workloads {
			running.Go(func() {
				t.Run(w.name+"/Socket", func(t *testing.T) { m.checkDeclaration(t, w, "socket", "openflow", true) })
				t.Run(w.name+"/OpenFlow", func(t *testing.T) { m.checkDeclaration(t, w, "openflow", "socket", false) })
			})
		}
		running.Wait()
	}
}

func TestMeasuringAFloodLosesNoLink(t *testing.T) {
	needLong(t)
	m := startMeasuringLab(t, 0)
	// This is up to 20,000 packets a second. The watch is longer than the API's timeout for reading a request.
	flood := testenv.Stream{Source: "h1", Group: netip.MustParseAddr("239.3.1.1"), Rate: 160 * mbit, Burst: 100000, Frame: 1000}
	_, err := m.Run(t.Context(), testenv.Load{Streams: []testenv.Stream{flood}, Duration: time.Second, Meanwhile: func() {
		before, err := m.remote.Events(t.Context(), 0, false)
		check(t, err)
		got, err := m.remote.Measure(t.Context(), client.MeasureRequest{Source: "10.0.0.1", Group: "239.3.1.1", For: 11e6, Method: "openflow"})
		check(t, err)
		t.Logf("%d frames, mean %v, declared as %v and %v; %q", got.Packets, got.MeanRate, got.Rate, got.Burst, got.Notes)
		if got.Missed == 0 || got.Packets-got.Missed > 12*2500 || got.Burst < flood.Burst {
			t.Errorf("got %+v", got)
		}
		if after, err := m.remote.Events(t.Context(), 0, false); err != nil || len(after.Events) != len(before.Events) {
			t.Errorf("the events are %+v, %v", after, err)
		}
	}})
	check(t, err)
}

// The hub's own flows stand for another controller's.
func TestMeasuringLeavesOtherForwardingAlone(t *testing.T) {
	needLong(t)
	f := hub(t, false)
	server, err := serve(t, f.Network, program(t), "--attach", "beside")
	check(t, err)
	server.awaitAPI(t)
	remote := f.client(t, client.DefaultAddress)
	f.awaitSettled(t, remote)
	f.sh(t, "ovs-ofctl add-flow s1 actions=flood; ovs-ofctl add-flow s2 actions=flood")
	streams := []testenv.Stream{
		{Source: "h1", Group: netip.MustParseAddr("ff0e::31"), Receivers: []string{"h2"}, Rate: 400 * kbit, Burst: 1000, Frame: 500},
		{Source: "v1", Group: netip.MustParseAddr("239.3.2.1"), Receivers: []string{"v2"}, Rate: 200 * kbit, Burst: 600, Frame: 300, VLAN: 7},
	}
	sources := []netip.Addr{f.Addr6("h1"), f.Addr("v1")}
	traces, err := f.Run(t.Context(), testenv.Load{Streams: streams, Duration: time.Second, Meanwhile: func() {
		for i, stream := range streams {
			for _, method := range []string{"socket", "openflow"} {
				got, err := remote.Measure(t.Context(), client.MeasureRequest{
					Source: sources[i].String(), Group: stream.Group.String(), VLAN: stream.VLAN, For: 1.2e6, Method: method,
				})
				if err != nil || got.Missed > 0 || got.Largest != stream.Frame || got.Rate < stream.Rate || got.Rate > 2*stream.Rate {
					t.Errorf("%s: got %+v, %v for %+v", method, got, err, stream)
				}
			}
		}
	}})
	check(t, err)
	for _, trace := range traces {
		if got := trace.Between(trace.Source, trace.Receivers[0]); got.Count == 0 || got.Lost > 0 || trace.Duplicates > 0 {
			t.Errorf("%v: %+v, and %d duplicates", trace.Group, got, trace.Duplicates)
		}
	}
}

// checkMeasure watches the session's own stream on the kernel datapath, by both methods at once.
func (k *kernelLab) checkMeasure(t *testing.T) {
	stream := k.session.Stream
	traces, err := k.Run(t.Context(), testenv.Load{Streams: []testenv.Stream{stream}, Duration: time.Second, Meanwhile: func() {
		var both sync.WaitGroup
		defer both.Wait()
		for _, method := range []string{"socket", "openflow"} {
			both.Go(func() {
				got, err := k.remote.Measure(t.Context(), client.MeasureRequest{Source: "10.0.0.1", Group: stream.Group.String(), For: 1.5e6, Method: method})
				t.Logf("%s: %d frames, declared as %v and %v; %q", method, got.Packets, got.Rate, got.Burst, got.Notes)
				if err != nil || got.Missed > 0 || got.Largest != stream.Frame || got.Rate < stream.Rate || got.Rate > 2*stream.Rate || got.Burst < stream.Burst/2 {
					t.Errorf("%s: got %+v, %v for %+v", method, got, err, stream)
				}
			})
		}
	}})
	check(t, err)
	k.wantKept(t, traces[0])
}

package live

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/cli/lab"
	"github.com/modacast/modacast/testenv"
)

// dialUDP returns a socket whose writes leave as one packet of many frames, as TCP's do on a quick path.
func (f *fixture) dialUDP(t *testing.T, from, to string) (sender *net.UDPConn) {
	t.Helper()
	check(t, f.Do(from, func() (err error) {
		sender, err = net.DialUDP("udp4", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(f.Addr(to), 9)))
		return err
	}))
	t.Cleanup(func() { check(t, sender.Close()) })
	raw, err := sender.SyscallConn()
	check(t, err)
	check(t, raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, 1400) }))
	check(t, err)
	return sender
}

// sendOffloaded sends packets that each take 231 ms of the link, so that successive bursts of a session meet them at every phase.
func sendOffloaded(t *testing.T, sender *net.UDPConn) {
	t.Helper()
	for range 12 {
		// Nobody listens, so some writes only report that.
		_, _ = sender.Write(make([]byte, 56000))
		time.Sleep(150 * ms)
	}
}

// checkAThousandSessions floods a port that carries 1,000 sessions, each of which sends all that it may.
func checkAThousandSessions(t *testing.T) {
	needLong(t)
	const count, port = 1000, "s1-eth2"
	f := startNetwork(t, testenv.Spec{
		KernelDatapath: true, Switches: []string{"s1"}, Hosts: []string{"h1", "h2", "f1"},
		Links: []testenv.Link{{A: "s1", B: "h1"}, {A: "s1", B: "h2"}, {A: "s1", B: "f1"}},
	})
	recipe, flags := fixedManual(t)
	// The guest is too slow to set up 1,000 datapath flows within the allowance. So they are set up beforehand, and kept.
	f.sh(t, "ovs-vsctl set open_vswitch . other_config:max-idle=600000 other_config:max-revalidator=60000; ip link set "+port+" txqueuelen 20000")
	f.sh(t, strings.Replace(recipe, "max-rate=2000000", "max-rate=4000000", 1))
	l := newFixedLab(t, f, strings.Replace(flags, "2mbit", "4mbit", 1))
	l.serve(t, "--log-level error --allowance "+guestAllowance.String()+" --fixed-limits 100ms,500ms,2s --fixed-buffer 1200000B")
	l.awaitSettled(t, l.remote)

	l.sessions, l.admitted = make([]lab.Session, count), make([]client.Session, count)
	for i := range l.sessions {
		// 40 sessions need the highest class, and 160 more need one of the upper two.
		bound := 3 * time.Second
		if i < count/25 {
			bound = 300 * ms
		} else if i < count/5 {
			bound = 800 * ms
		}
		l.sessions[i] = lab.Session{Name: fmt.Sprint("small", i), MaxDelay: bound, Stream: testenv.Stream{
			Source: "h1", Group: netip.AddrFrom4([4]byte{239, 3, byte(i >> 8), byte(i)}), Receivers: []string{"h2"}, NoJoin: true,
			Rate: kbit, Burst: 200, Frame: 200,
		}}
	}
	l.awaitPlan(t, l.sessions[0])
	start := time.Now()
	var asking errgroup.Group
	asking.SetLimit(16)
	for i, session := range l.sessions {
		asking.Go(func() (err error) {
			l.admitted[i], err = l.remote.Add(t.Context(), l.wire(session))
			return err
		})
	}
	check(t, asking.Wait())
	t.Logf("%d sessions were admitted in %v", count, time.Since(start))

	for some := range slices.Chunk(l.sessions, 100) {
		l.run(t, 100*ms, nil, some...)
	}
	flood := []testenv.Flood{{From: "f1", To: "h2", Rate: 5 * mbit, Frame: 1514}}
	l.wantAllKept(t, port, l.during(t, 10*time.Second, flood, l.sessions, func() { l.awaitOverflow(t, port) }))
	l.awaitActive(t)
}

// checkFixedMininet follows the manual on stock Mininet, with no other flag for serve.
func checkFixedMininet(t *testing.T) {
	needLong(t)
	recipe, flags := fixedManual(t)
	var l *fixedLab
	mininet, err := testenv.StartMininet(t.Context(), func(n *testenv.Network) error {
		l = newFixedLab(t, &fixture{Network: n}, flags)
		l.serve(t, "")
		l.server.awaitAPI(t)
		return nil
	}, "mn", "--topo", "linear,3", "--controller", "remote")
	check(t, err)
	t.Cleanup(func() { check(t, mininet.Close()) })
	l.sh(t, recipe)

	session := talk(1, "h1", "h2", "h3")
	session.MaxDelay, session.MaxSkew = 500*ms, 400*ms
	l.awaitPlan(t, session)
	var admitted client.Session
	l.server.session(t, 0, &admitted, addLine(l.Network, session))
	l.sessions, l.admitted = []lab.Session{session}, []client.Session{admitted}
	t.Log(l.server.session(t, 0, nil, "show "+session.Name))
	l.wantWell(t, "DOCTOR "+flags)
	flood := []testenv.Flood{{From: "h2", To: "h3", Rate: 4 * mbit, Frame: 1514}}
	l.wantAllKept(t, "s2-eth3", l.during(t, 4*time.Second, flood, l.sessions, func() { l.awaitOverflow(t, "s2-eth3") }))
}

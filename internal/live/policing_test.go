package live

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/modacast/modacast/internal/cli/lab"
	"github.com/modacast/modacast/internal/server/api"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/topology"
)

// udpHeaders is the size of a frame's Ethernet, IPv4 and UDP headers.
const udpHeaders = 42

// pacedSource sends some datagrams of one size at each tick.
type pacedSource struct {
	tick    time.Duration
	payload int
	count   func(tick int) int
}

// send sends for a span of time, and returns the number of datagrams.
func (s pacedSource) send(conn net.Conn, span time.Duration) (sent int, err error) {
	start := time.Now()
	for tick := range int(span / s.tick) {
		time.Sleep(time.Until(start.Add(time.Duration(tick) * s.tick)))
		for range s.count(tick) {
			if _, err := conn.Write(make([]byte, s.payload)); err != nil {
				return sent, err
			}
			sent++
		}
	}
	return sent, nil
}

func (f *fixture) dialGroup(t *testing.T, host string, group netip.Addr) (conn *net.UDPConn) {
	t.Helper()
	check(t, f.Do(host, func() (err error) {
		// Linux sends multicast out of the interface that has the source address.
		from := net.UDPAddrFromAddrPort(netip.AddrPortFrom(f.Addr(host), 0))
		conn, err = net.DialUDP("udp4", from, net.UDPAddrFromAddrPort(netip.AddrPortFrom(group, 1234)))
		return err
	}))
	t.Cleanup(func() { check(t, conn.Close()) })
	return conn
}

func TestAPolicedSessionIsDiagnosed(t *testing.T) {
	const span = 8 * time.Second
	always := func(int) int { return 1 }
	// This is 25 pictures a second in MPEG-TS, with a key frame every 12.
	pictures := func(tick int) int { return []int{22, 2}[min(1, tick%12)] }
	cases := []struct {
		name   string
		source pacedSource
		rate   topology.Rate
		burst  topology.Size
		// onWire is the size of one datagram's frames together.
		onWire  uint64
		offered topology.Rate
		short   string
	}{
		{"video", pacedSource{40 * ms, 1316, pictures}, mbit, 3000, 1316 + udpHeaders, 996 * kbit, "burst"},
		// Each of the five further fragments has its own Ethernet and IP headers.
		{"fragments", pacedSource{500 * ms, 8192, always}, 160 * kbit, 8000, 8192 + udpHeaders + 5*34, 134 * kbit, "burst"},
		{"too fast", pacedSource{8 * ms, 1208, always}, mbit, 30_000, 1208 + udpHeaders, 1250 * kbit, "rate"},
		{"conforming", pacedSource{20 * ms, 1208, always}, mbit, 100_000, 1208 + udpHeaders, 500 * kbit, ""},
	}
	f := startNetwork(t, twoSwitches(testenv.Link{A: "s1", B: "s2", Rate: 100 * mbit, Delay: 10 * ms}))
	// The meter adds twice the allowance to the burst, so the tests' usual allowance would let the fragments through.
	f.attach(t, lab.Options{Allowance: ms})
	conns := make([]net.Conn, len(cases))
	for i, c := range cases {
		session := talk(byte(i+1), "h1", "h2")
		session.Rate, session.Burst, session.MaxDelay = c.rate, c.burst, 2*time.Second
		f.add(t, session)
		conns[i] = f.dialGroup(t, "h1", session.Group)
	}
	var senders errgroup.Group
	sent := make([]int, len(cases))
	for i, c := range cases {
		senders.Go(func() (err error) {
			sent[i], err = c.source.send(conns[i], span)
			return err
		})
	}
	check(t, senders.Wait())

	for i, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			var shown api.Session
			eventually(t, func() string {
				status, err := f.modacast.Session(fmt.Sprint("talk", i+1))
				check(t, err)
				shown = api.NewSession(status)
				if want := uint64(sent[i]) * c.onWire; status.Bytes != want || shown.Meter.Short != c.short || shown.Windows[0].Measured == nil {
					return fmt.Sprintf("the meter counted %d of %d bytes and is %+v, and the receiver is %+v", status.Bytes, want, shown.Meter, shown.Windows[0])
				}
				return ""
			})
			t.Logf("%+v, measured %v, %q", shown.Meter, shown.Windows[0].Measured, shown.Warnings)
			if c.short != "" && shown.Meter.Policed < uint64(sent[i]/10) {
				t.Errorf("the meter dropped only %d frames of %d datagrams", shown.Meter.Policed, sent[i])
			}
			// An unpoliced session's average includes the silence since its source stopped.
			if got := shown.Meter.Offered; got > c.offered*115/100 || got < c.offered*85/100 && c.short != "" || got == 0 {
				t.Errorf("%v were offered, want about %v", got, c.offered)
			}
			if warned := strings.Contains(strings.Join(shown.Warnings, ""), "Its "+c.short+" is short"); warned != (c.short != "") {
				t.Errorf("the warnings are %q", shown.Warnings)
			}
			if window := shown.Windows[0]; *window.Measured < 5000 || *window.Worst < *window.Measured {
				t.Errorf("across a link of 10 ms, the delay is %v and at worst %v", window.Measured, window.Worst)
			}
		})
	}
}

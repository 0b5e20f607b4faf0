package live

import (
	"encoding/hex"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/topology"
)

func (f *fixture) ping(t *testing.T, from, to string) {
	t.Helper()
	out, err := f.Exec(t.Context(), from, "ping", "-c1", "-W10", f.Addr(to).String())
	if err != nil {
		t.Errorf("%s cannot reach %s: %s", from, to, out)
	}
}

func (f *fixture) pingAll(t *testing.T) {
	t.Helper()
	for _, from := range f.spec.Hosts {
		for _, to := range f.spec.Hosts {
			f.ping(t, from, to)
		}
	}
}

// inject sends copies of a frame, given in hex, from a host.
func (f *fixture) inject(t *testing.T, host, frame string, copies int) {
	t.Helper()
	data, err := hex.DecodeString(frame)
	check(t, err)
	check(t, f.Do(host, func() error {
		link, err := net.InterfaceByName(host + "-eth1")
		if err != nil {
			return err
		}
		socket, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(socket)
		for i := 0; i < copies && err == nil; i++ {
			err = unix.Sendto(socket, data, 0, &unix.SockaddrLinklayer{Ifindex: link.Index})
			time.Sleep(ms)
		}
		return err
	}))
}

// wantFloodedOnce sends to a link-local group, which is flooded like broadcast.
func (f *fixture) wantFloodedOnce(t *testing.T) {
	t.Helper()
	session := talk(0, "h2", "h1", "h3", "f1", "f2")
	session.Group = netip.MustParseAddr("224.0.0.200")
	trace := f.run(t, 500*ms, nil, session)[0]
	if skew := trace.Skew(); skew.Lost > 0 || skew.Count == 0 || trace.Duplicates > 0 {
		t.Errorf("of %d flooded packets, %d were lost and %d duplicated", trace.Sent(), skew.Lost, trace.Duplicates)
	}
}

func TestOrdinaryTrafficOnALoop(t *testing.T) {
	f := start(t, triangle())
	f.pingAll(t)
	f.wantFloodedOnce(t)

	if trace := f.run(t, 300*ms, nil, talk(1, "h1", "h2"))[0]; trace.Between("h1", "h2").Count > 0 {
		t.Error("multicast with no session was delivered")
	}

	// The flood tree has two of the three cables, so one of these is on it.
	for _, port := range []string{"s1-eth1", "s1-eth2"} {
		f.sh(t, "ip link set "+port+" down")
		f.awaitLinks(t, 4)
		f.pingAll(t)
		f.wantFloodedOnce(t)
		f.sh(t, "ip link set "+port+" up")
		f.awaitLinks(t, 6)
		f.wantFloodedOnce(t)
	}
}

func (f *fixture) awaitLinks(t testing.TB, want int) {
	t.Helper()
	eventually(t, func() string {
		if found := f.modacast.Snapshot(); len(found.Graph.Links) != want || !found.Settled {
			return fmt.Sprintf("there are %d links, want %d", len(found.Graph.Links), want)
		}
		return ""
	})
	// The forwarding rules follow the graph, and nothing reports when they have.
	time.Sleep(500 * ms)
}

func (f *fixture) receivedBytes(t *testing.T, host string) topology.Size {
	t.Helper()
	out, err := f.Exec(t.Context(), host, "sed", "-n", "s/^ *"+host+"-eth1://p", "/proc/self/net/dev")
	check(t, err)
	count, err := strconv.ParseInt(strings.Fields(out)[0], 10, 64)
	check(t, err)
	return topology.Size(count)
}

func TestALinkKeepsItsRate(t *testing.T) {
	f := start(t, triangle())
	session := talk(1, "h1", "h2")
	session.Rate, session.Burst = 4*mbit, 15_000
	f.add(t, session)
	f.ping(t, "f2", "h2")

	done := make(chan error)
	go func() {
		_, err := f.Run(t.Context(), testenv.Load{
			Streams: []testenv.Stream{session.Stream}, Duration: 5 * time.Second,
			Floods: []testenv.Flood{{From: "f2", To: "h2", Rate: 20 * mbit, Frame: 1514}},
		})
		done <- err
	}()
	time.Sleep(time.Second)
	before, start := f.receivedBytes(t, "h2"), time.Now()
	time.Sleep(3 * time.Second)
	rate := (f.receivedBytes(t, "h2") - before).Per(time.Since(start))
	check(t, <-done)
	if rate < 8*mbit || rate > 11*mbit {
		t.Errorf("a link of 10 Mbit/s carried %v", rate)
	}
}

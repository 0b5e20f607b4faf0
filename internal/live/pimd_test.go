package live

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/internal/cli/lab"
	"github.com/modacast/modacast/internal/testutil/need"
	"github.com/modacast/modacast/plugin"
)

const pimdSettings = `igmp-query-interval 5
igmp-querier-timeout 20
rp-address 10.0.0.3 224.0.0.0/4
`

// checkPimd runs the PIM-SM router pimd on h3. h4 leaves the switch, and becomes 192.0.2.2 on the router's far side.
func checkPimd(t *testing.T) {
	needLong(t)
	need.Programs(t, "pimd")
	f := startNetwork(t, oneSwitch())
	far := netip.MustParseAddr("192.0.2.2")
	f.moveBehindRouter(t)
	attach := func(t *testing.T, routes ...plugin.Route) {
		f.attach(t, lab.Options{Allowance: guestAllowance, Configure: func(config *plugin.Config) {
			config.Querier.Interval = time.Second
			config.Routes = routes
		}})
	}

	t.Run("Election", func(t *testing.T) {
		attach(t)
		f.awaitQueriers(t, 2*time.Second, ourQueriers...)
		f.awaitRouterPorts(t)
		stop := f.startPimd(t)
		f.awaitRouterPorts(t, "s1-eth3")
		f.awaitQueriers(t, 6*time.Second, "10.0.0.3", ourQueriers[1])
		stop()
		f.awaitRouterPorts(t)
		f.awaitQueriers(t, 2*time.Second, ourQueriers...)
	})

	t.Run("DefaultRoute", func(t *testing.T) {
		attach(t, plugin.Route{Prefix: netip.MustParsePrefix("0.0.0.0/0"), Router: f.Addr("h3")},
			plugin.Route{Prefix: netip.MustParsePrefix("10.0.0.0/8"), Direct: true})
		f.startPimd(t)
		in, out := talk(1, "h1").Request(f.Network), talk(2, "h1").Request(f.Network)
		in.Source, in.Open, in.MaxDelay = far, true, time.Second
		out.Receivers, out.MaxDelay = []netip.Addr{far}, time.Second
		_, err := f.modacast.Add(t.Context(), in)
		check(t, err)
		_, err = f.modacast.Add(t.Context(), out)
		check(t, err)
		// The router forwards the far source only once it has heard h2's report, which modacast relays.
		f.wantRouted(t, in.Group, "h4", "far", "h2", f.Interface("h2"))
		f.wantRouted(t, out.Group, "h1", f.Interface("h1"), "h4", "far")
	})
}

func (f *fixture) moveBehindRouter(t *testing.T) {
	t.Helper()
	var h4 netns.NsHandle
	check(t, f.Do("h4", func() (err error) {
		h4, err = netns.Get()
		return err
	}))
	defer func() { check(t, h4.Close()) }()
	check(t, f.Do("h3", func() error {
		return netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "far"}, PeerName: "far", PeerNamespace: netlink.NsFd(h4)})
	}))
	f.shOn(t, "h3", "ip address add 192.0.2.1/24 dev far; ip link set far up; echo 1 >/proc/sys/net/ipv4/ip_forward")
	// The userspace datapath would forward h4's frames with their checksums unfinished.
	f.shOn(t, "h4", "ip address flush dev IF; ip address add 192.0.2.2/24 dev far; ip link set far up; ethtool -K far tx off")
}

// startPimd starts the router on h3. The first query of pimd 2.3.2 has a wrong checksum, which modacast reports.
func (f *fixture) startPimd(t *testing.T) (stop func()) {
	t.Helper()
	settings := filepath.Join(t.TempDir(), "pimd.conf")
	check(t, os.WriteFile(settings, []byte(pimdSettings), 0o600))
	cmd := exec.CommandContext(t.Context(), "pimd", "--foreground", "--config", settings)
	cmd.Stdout, cmd.Stderr = t.Output(), t.Output()
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = 10 * time.Second
	check(t, f.Do("h3", cmd.Start))
	stop = func() {
		_ = cmd.Cancel()
		_ = cmd.Wait()
	}
	t.Cleanup(stop)
	return stop
}

// wantRouted has a receiver join a group. Once a first packet has crossed the router, the next 50 must each arrive once.
func (f *fixture) wantRouted(t *testing.T, group netip.Addr, source, sourceLink, receiver, receiverLink string) {
	t.Helper()
	to := net.UDPAddrFromAddrPort(netip.AddrPortFrom(group, 5004))
	open := func(host, name string) (socket *net.UDPConn) {
		check(t, f.Do(host, func() error {
			link, err := net.InterfaceByName(name)
			if err == nil {
				socket, err = net.ListenMulticastUDP("udp4", link, to)
			}
			return err
		}))
		return socket
	}
	sender, listener := open(source, sourceLink), open(receiver, receiverLink)
	defer func() { check(t, sender.Close()) }()
	defer func() { check(t, listener.Close()) }()
	raw, err := sender.SyscallConn()
	check(t, err)
	check(t, raw.Control(func(socket uintptr) {
		check(t, unix.SetsockoptInt(int(socket), unix.IPPROTO_IP, unix.IP_MULTICAST_TTL, 8))
	}))

	// exchange sends a number, and reads until that number arrives. It returns all the numbers that it has read.
	exchange := func(number byte, wait time.Duration) (arrived []byte) {
		_, err := sender.WriteToUDP([]byte{number}, to)
		check(t, err)
		check(t, listener.SetReadDeadline(time.Now().Add(wait)))
		for buffer := []byte{number + 1}; buffer[0] != number; arrived = append(arrived, buffer[0]) {
			if _, err := listener.Read(buffer); err != nil {
				break
			}
		}
		return arrived
	}
	eventually(t, func() string {
		if len(exchange(0, 200*ms)) == 0 {
			return fmt.Sprintf("nothing from %s reached %s; the events were:\n%s", source, receiver, f.eventsSoFar())
		}
		return ""
	})
	exchange(1, time.Second)
	for number := byte(2); number < 52; number++ {
		if arrived := exchange(number, 2*time.Second); len(arrived) != 1 || arrived[0] != number {
			t.Fatalf("%s sent packet %d, and %s got %v", source, number, receiver, arrived)
		}
		time.Sleep(10 * ms)
	}
}

package live

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/internal/cli/lab"
	"github.com/modacast/modacast/plugin"
)

// ourQueriers are the sources of modacast's IGMP and MLD queries, in order.
var ourQueriers = []string{"0.0.0.0", "fe80::ffff:ffff:ffff:ffff"}

// listenFor opens a host's socket for one Ethernet type. Unlike a socket for all types, it gets only the frames of the host's own VLAN.
func (f *fixture) listenFor(t *testing.T, host string, ethType uint16) (socket int) {
	t.Helper()
	check(t, f.Do(host, func() error {
		link, err := net.InterfaceByName(f.Interface(host))
		if err != nil {
			return err
		}
		if socket, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0); err != nil {
			return err
		}
		return unix.Bind(socket, &unix.SockaddrLinklayer{Protocol: nl.Swap16(ethType), Ifindex: link.Index})
	}))
	return socket
}

// queriersHeard listens on a host for a span, and lists the sources of the general queries in order.
func (f *fixture) queriersHeard(t *testing.T, host string, span time.Duration) (sources []string) {
	t.Helper()
	v4, v6 := f.listenFor(t, host, unix.ETH_P_IP), f.listenFor(t, host, unix.ETH_P_IPV6)
	defer unix.Close(v4)
	defer unix.Close(v6)
	buffer := make([]byte, 2000)
	read := func() (int, error) {
		if n, err := unix.Read(v4, buffer); err == nil {
			return n, nil
		}
		return unix.Read(v6, buffer)
	}
	for end := time.Now().Add(span); time.Now().Before(end); time.Sleep(10 * ms) {
		for n, err := read(); err == nil; n, err = read() {
			packet := gopacket.NewPacket(buffer[:n], layers.LayerTypeEthernet, gopacket.Default)
			if ip, is4 := packet.NetworkLayer().(*layers.IPv4); is4 && ip.Protocol == layers.IPProtocolIGMP && ip.DstIP.Equal(net.IPv4allsys) {
				sources = append(sources, ip.SrcIP.String())
			}
			if ip, is6 := packet.NetworkLayer().(*layers.IPv6); is6 && ip.HopByHop != nil && ip.DstIP.Equal(net.IPv6linklocalallnodes) {
				sources = append(sources, ip.SrcIP.String())
			}
		}
	}
	slices.Sort(sources)
	return slices.Compact(sources)
}

// awaitQueriers waits until h2 hears just these queriers in one span.
func (f *fixture) awaitQueriers(t *testing.T, span time.Duration, want ...string) {
	t.Helper()
	eventually(t, func() string {
		if got := f.queriersHeard(t, "h2", span); !slices.Equal(got, want) {
			return fmt.Sprintf("h2 hears queries from %v, want %v", got, want)
		}
		return ""
	})
}

func (f *fixture) awaitRouterPorts(t *testing.T, want ...string) {
	t.Helper()
	eventually(t, func() string {
		var got []string
		for _, port := range f.modacast.Snapshot().Graph.Ports {
			if port.Router {
				got = append(got, port.Name)
			}
		}
		if !slices.Equal(got, want) {
			return fmt.Sprintf("the router ports are %v, want %v", got, want)
		}
		return ""
	})
}

// bridgeQuerier moves h3's addresses to a Linux bridge that queries every second. The times are in hundredths of a second.
const bridgeQuerier = `
	ip address flush dev IF
	ip link add br0 type bridge mcast_querier 1 mcast_query_use_ifaddr 1 mcast_igmp_version 3 mcast_mld_version 2 \
		mcast_query_interval 100 mcast_startup_query_interval 100 mcast_query_response_interval 50 mcast_querier_interval 50
	ip link set br0 addrgenmode none
	ip address add 10.0.0.3/8 dev br0
	ip address add fe80::3/64 dev br0 nodad
	ip link set IF master br0
	ip link set br0 up`

// The querier of a Linux bridge stands for a router of both families. Its table shows what it has heard of our hosts.
func TestALinuxQuerierWinsTheElection(t *testing.T) {
	for _, vlan := range []uint16{7, 0} {
		t.Run(fmt.Sprint("VLAN ", vlan), func(t *testing.T) {
			if vlan == 0 {
				needLong(t)
			}
			spec := oneSwitch()
			if vlan != 0 {
				spec.VLANs = map[string]uint16{"h1": vlan, "h2": vlan, "h3": vlan}
			}
			f := startNetwork(t, spec)
			f.attach(t, lab.Options{Configure: func(config *plugin.Config) { config.Querier.Interval = time.Second }})
			sessions := []lab.Session{steady(talk(1, "h1", "h2", "h3")), steady(talk(2, "h1", "h2", "h3"))}
			sessions[1].Group = group("ff15::2")
			var leaves []func()
			for i := range sessions {
				sessions[i].NoJoin, sessions[i].VLAN = true, vlan
				f.addOpen(t, sessions[i])
				leaves = append(leaves, f.join(t, "h2", sessions[i].Group))
			}
			f.awaitRouterPorts(t)

			f.shOn(t, "h3", bridgeQuerier)
			f.awaitRouterPorts(t, "s1-eth3")
			f.awaitQueriers(t, 1200*ms, "10.0.0.3", "fe80::3")
			for _, session := range sessions {
				f.awaitBridgeMember(t, session.Group, true)
				f.awaitServed(t, session.Name, 2)
			}
			for i, trace := range f.run(t, 300*ms, nil, sessions...) {
				wantUnharmed(t, sessions[i], trace, "h2", "h3")
			}

			f.shOn(t, "h3", "ip link set IF type bridge_slave fastleave on")
			leaves[0]()
			f.awaitBridgeMember(t, sessions[0].Group, false)

			f.shOn(t, "h3", "ip link set br0 type bridge mcast_querier 0")
			f.awaitRouterPorts(t)
			f.awaitQueriers(t, 1200*ms, ourQueriers...)
			f.awaitServed(t, sessions[0].Name, 0)
			f.awaitServed(t, sessions[1].Name, 1)
		})
	}
}

func (f *fixture) awaitBridgeMember(t *testing.T, group netip.Addr, want bool) {
	t.Helper()
	eventually(t, func() string {
		if table := f.shOn(t, "h3", "bridge mdb show"); strings.Contains(table, fmt.Sprintf("port %s grp %v ", f.Interface("h3"), group)) != want {
			return fmt.Sprintf("the bridge should have a member of %v: %v; its table is:\n%s", group, want, table)
		}
		return ""
	})
}

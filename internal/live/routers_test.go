package live

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/internal/cli/lab"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/topology"
)

// ipv4Tap sends and receives a host's IPv4 packets, below its kernel's protocols.
type ipv4Tap struct {
	t            *testing.T
	socket, link int
}

func (f *fixture) tapIPv4(t *testing.T, host string) *ipv4Tap {
	t.Helper()
	tap := &ipv4Tap{t: t}
	check(t, f.Do(host, func() error {
		link, err := net.InterfaceByName(f.Interface(host))
		if err != nil {
			return err
		}
		tap.link = link.Index
		if tap.socket, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0); err != nil {
			return err
		}
		return unix.Bind(tap.socket, &unix.SockaddrLinklayer{Protocol: unix.ETH_P_IP >> 8, Ifindex: link.Index})
	}))
	t.Cleanup(func() { check(t, unix.Close(tap.socket)) })
	return tap
}

// send sends a packet to a group. It fills in the checksum that IGMP and PIM have in their third and fourth bytes.
func (tap *ipv4Tap) send(from, to netip.Addr, protocol byte, message ...byte) {
	sum := func(data []byte) uint16 {
		total := 0
		for i, b := range data {
			total += int(b) << (8 * (1 - i%2))
		}
		return ^uint16(total + total>>16)
	}
	if protocol != unix.IPPROTO_UDP {
		binary.BigEndian.PutUint16(message[2:], sum(message))
	}
	header := slices.Concat([]byte{0x45, 0, 0, byte(20 + len(message)), 0, 0, 0, 0, 1, protocol, 0, 0}, from.AsSlice(), to.AsSlice())
	binary.BigEndian.PutUint16(header[10:], sum(header))
	address := &unix.SockaddrLinklayer{Protocol: unix.ETH_P_IP >> 8, Ifindex: tap.link, Halen: 6}
	mac := topology.GroupMAC(to)
	copy(address.Addr[:], mac[:])
	check(tap.t, unix.Sendto(tap.socket, append(header, message...), 0, address))
}

// take lists the packets since the last call, each as its protocol and its source.
func (tap *ipv4Tap) take() (packets []string) {
	buffer := make([]byte, 2000)
	for n, err := unix.Read(tap.socket, buffer); err == nil && n >= 20; n, err = unix.Read(tap.socket, buffer) {
		packets = append(packets, fmt.Sprint(buffer[9], " ", netip.AddrFrom4([4]byte(buffer[12:]))))
	}
	return packets
}

// await calls prompt until a packet of a protocol comes from a source.
func (tap *ipv4Tap) await(protocol int, from netip.Addr, prompt func()) {
	tap.t.Helper()
	eventually(tap.t, func() string {
		prompt()
		if !slices.Contains(tap.take(), fmt.Sprint(protocol, " ", from)) {
			return fmt.Sprintf("no packet of protocol %d came from %v", protocol, from)
		}
		return ""
	})
}

// h3 is a router that a route names, and h4 one that makes itself known.
func TestMulticastRouters(t *testing.T) {
	f := startNetwork(t, oneSwitch())
	f.attach(t, lab.Options{Configure: func(config *plugin.Config) {
		config.Querier.Interval = time.Second
		config.Routes = []plugin.Route{{Prefix: netip.MustParsePrefix("10.7.0.0/16"), Router: f.Addr("h3")}}
	}})
	h1, h2, h3, h4 := f.tapIPv4(t, "h1"), f.tapIPv4(t, "h2"), f.tapIPv4(t, "h3"), f.tapIPv4(t, "h4")
	far, nothing := group("10.7.0.1"), func() {}

	// An open session reaches both routers, and they hear each other's hellos and a host's reports.
	session := steady(talk(1, "h1", "h3", "h4"))
	session.NoJoin = true
	f.addOpen(t, session)
	h3.await(unix.IPPROTO_PIM, f.Addr("h4"), func() { h4.send(f.Addr("h4"), group("224.0.0.13"), unix.IPPROTO_PIM, 0x20, 0, 0, 0) })
	f.awaitServed(t, session.Name, 2)
	wantUnharmed(t, session, f.run(t, 300*ms, nil, session)[0], "h3", "h4")
	f.join(t, "h2", group("239.2.0.9"))
	h3.await(unix.IPPROTO_IGMP, f.Addr("h2"), nothing)
	h4.await(unix.IPPROTO_IGMP, f.Addr("h2"), nothing)
	if slices.Contains(h1.take(), "2 10.0.0.2") {
		t.Error("a report reached a host")
	}

	// Hellos and IGMP of other types, here DVMRP, also reach ports with no known router.
	h1.await(unix.IPPROTO_PIM, f.Addr("h4"), func() { h4.send(f.Addr("h4"), group("224.0.0.13"), unix.IPPROTO_PIM, 0x20, 0, 0, 0) })
	h1.await(unix.IPPROTO_IGMP, f.Addr("h2"), func() { h2.send(f.Addr("h2"), group("224.0.0.4"), unix.IPPROTO_IGMP, 0x13, 1, 0, 0, 0, 0, 0, 0) })

	// A source and a receiver can be behind the router.
	in, out := talk(2, "h1", "h2").Request(f.Network), talk(3, "h1").Request(f.Network)
	in.Source, out.Receivers = far, []netip.Addr{far}
	_, err := f.modacast.Add(t.Context(), in)
	check(t, err)
	_, err = f.modacast.Add(t.Context(), out)
	check(t, err)
	h2.await(unix.IPPROTO_UDP, far, func() { h3.send(far, in.Group, unix.IPPROTO_UDP, 0, 9, 0, 9, 0, 8, 0, 0) })
	h3.take()
	h3.await(unix.IPPROTO_UDP, out.Source, func() { h1.send(out.Source, out.Group, unix.IPPROTO_UDP, 0, 9, 0, 9, 0, 8, 0, 0) })

	// The router's query, which counts for 4 s, reaches the hosts in place of ours.
	h4.send(f.Addr("h4"), group("224.0.0.1"), unix.IPPROTO_IGMP, 0x11, 1, 0, 0, 0, 0, 0, 0, 2, 2, 0, 0)
	h2.await(unix.IPPROTO_IGMP, f.Addr("h4"), nothing)
	time.Sleep(1500 * ms)
	if slices.Contains(h2.take(), "2 0.0.0.0") {
		t.Error("modacast went on querying")
	}
	h2.await(unix.IPPROTO_IGMP, netip.IPv4Unspecified(), nothing)
}

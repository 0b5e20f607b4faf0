package live

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/cli/lab"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/topology"
)

// twoSwitches has h1 on s1 and h2 on s2, with the given links. [fixture.addBridge] takes over the cable of h3.
func twoSwitches(links ...testenv.Link) testenv.Spec {
	return testenv.Spec{
		Switches: []string{"s1", "s2"}, Hosts: []string{"h1", "h2", "h3"},
		Links: append([]testenv.Link{{A: "s1", B: "h1", Rate: 10 * mbit}, {A: "s2", B: "h2", Rate: 10 * mbit}, {A: "s1", B: "h3"}}, links...),
	}
}

// addBridge makes a Linux bridge that has h3 on it.
func (f *fixture) addBridge(t *testing.T, options string) {
	t.Helper()
	f.sh(t, "ip link add name foreign type bridge mcast_snooping 0 "+options+`
		ovs-vsctl del-port s1-eth2
		ip link set s1-eth2 master foreign
		ip link set foreign up`)
}

// addUplink cables the bridge to a new port of a switch. The bridge's end is the port's name with "-far".
func (f *fixture) addUplink(t *testing.T, sw, port string) {
	t.Helper()
	f.sh(t, fmt.Sprintf(`ip link add name %[2]s type veth peer name %[2]s-far
		ip link set %[2]s-far master foreign up
		ip link set %[2]s up
		ovs-vsctl add-port %[1]s %[2]s`, sw, port))
}

// awaitBridged waits until the graph has this many links, and exactly these ports are bridged.
func (f *fixture) awaitBridged(t *testing.T, links int, want ...string) {
	t.Helper()
	eventually(t, func() string {
		var bridged []string
		for _, port := range f.modacast.Snapshot().Graph.Ports {
			if port.Bridged {
				bridged = append(bridged, port.Name)
			}
		}
		slices.Sort(bridged)
		if !slices.Equal(bridged, want) {
			return fmt.Sprintf("the bridged ports are %v, want %v", bridged, want)
		}
		return ""
	})
	f.awaitLinks(t, links)
}

// copies sends ten long frames from one host, and returns how many times each other host got them.
// header is the destination and what follows the source address, in hex.
func (f *fixture) copies(t *testing.T, from, destination, header string) map[string]int {
	t.Helper()
	const frames, length = 10, 1400
	before := map[string]topology.Size{}
	for _, host := range f.spec.Hosts {
		before[host] = f.receivedBytes(t, host)
	}
	frame := fmt.Sprintf("%s0200000000%02x%s", destination, slices.Index(f.spec.Hosts, from)+1, header)
	frame += strings.Repeat("0", 2*length-len(frame))
	// The first frame passes through the controller, and the rest follow the flows.
	f.inject(t, from, frame, 1)
	time.Sleep(50 * ms)
	f.inject(t, from, frame, frames-1)
	time.Sleep(100 * ms)
	got := map[string]int{}
	for _, host := range f.spec.Hosts {
		got[host] = int((f.receivedBytes(t, host) - before[host]) / (frames * length))
	}
	return got
}

// wantCopies fails unless the named hosts get one copy of a frame, and the others none.
func (f *fixture) wantCopies(t *testing.T, from, destination, header string, receivers ...string) {
	t.Helper()
	for host, got := range f.copies(t, from, destination, header) {
		want := 0
		if host != from && slices.Contains(receivers, host) {
			want = 1
		}
		if got != want {
			t.Fatalf("%s got %d copies of frames from %s to %s, want %d", host, got, from, destination, want)
		}
	}
}

const broadcastMAC, bpduMAC, testEtherType = "ffffffffffff", "0180c2000000", "88b6"

func (f *fixture) wantCalmAndConnected(t *testing.T) {
	t.Helper()
	f.wantCopies(t, "h2", broadcastMAC, testEtherType, f.spec.Hosts...)
	f.wantCopies(t, "h3", broadcastMAC, testEtherType, f.spec.Hosts...)
	f.pingAll(t)
}

// awaitBlocked waits until the API shows one blocked port, whose reason has a text and has been an event. It returns the port's name.
func (f *fixture) awaitBlocked(t *testing.T, text string) (name string) {
	t.Helper()
	c := f.client(t, client.DefaultAddress)
	eventually(t, func() string {
		network, err := c.Topology(t.Context())
		check(t, err)
		var blocked []client.Port
		for _, sw := range network.Switches {
			blocked = append(blocked, slices.DeleteFunc(sw.Ports, func(port client.Port) bool { return !port.Blocked })...)
		}
		if len(blocked) != 1 || !strings.Contains(blocked[0].BlockedReason, text) {
			return fmt.Sprintf("the blocked ports are %+v, want one with %q", blocked, text)
		}
		name = blocked[0].Name
		return ""
	})
	f.wantPortEvent(t, plugin.EventBlocked, name, text)
	return name
}

func (f *fixture) wantPortEvent(t *testing.T, kind plugin.EventKind, port, text string) {
	t.Helper()
	list, err := f.client(t, client.DefaultAddress).Events(t.Context(), 0, false)
	check(t, err)
	if !slices.ContainsFunc(list.Events, func(e client.Event) bool { return e.Kind == kind && e.Link == port && strings.Contains(e.Text, text) }) {
		t.Errorf("the events are %+v, want %s for %s with %q", list.Events, kind, port, text)
	}
}

func TestAPlainBridgeMakesNoStorm(t *testing.T) {
	f := start(t, twoSwitches(testenv.Link{A: "s1", B: "s2"}))
	f.addBridge(t, "")
	f.addUplink(t, "s1", "up1")
	f.addUplink(t, "s2", "up2")
	f.awaitBridged(t, 4, "up1", "up2")
	f.wantCalmAndConnected(t)
	p := f.serveToDoctor(t)
	closed := f.awaitBlocked(t, "Another bridge joins")
	warnings := slices.Sorted(slices.Values(p.warnings(t, "DOCTOR")))
	if want := []string{"bridged up1", "bridged up2", "loop " + closed}; !slices.Equal(warnings, want) {
		t.Errorf("doctor warned of %q, want %q", warnings, want)
	}

	t.Log("New uplinks drop the probes, by the first four bytes of their source address.")
	f.sh(t, "ip link del up1; ip link del up2; ip link set foreign down")
	for sw, port := range map[string]string{"s1": "up3", "s2": "up4"} {
		f.addUplink(t, sw, port)
		f.sh(t, fmt.Sprintf(`tc qdisc add dev %[1]s-far clsact
			tc filter add dev %[1]s-far egress bpf da bytecode '4,32 0 0 6,21 0 1 174944100,6 0 0 2,6 0 0 0'`, port))
	}
	f.sh(t, "ip link set foreign up")
	f.awaitBridged(t, 2)
	f.inject(t, "h1", broadcastMAC+"020000000001"+testEtherType+strings.Repeat("00", 46), 1)
	time.Sleep(500 * ms)
	f.wantCalmAndConnected(t)
	p.awaitWarnings(t, "DOCTOR", "loop "+f.awaitBlocked(t, "Frames go round a loop"))
	f.wantPortEvent(t, plugin.EventUnblocked, closed, "")
}

func TestForwardingFollowsABridgesUplinks(t *testing.T) {
	needLong(t)
	f := start(t, twoSwitches(testenv.Link{A: "s1", B: "s2"}))
	f.addBridge(t, "")
	f.addUplink(t, "s1", "up1")
	f.addUplink(t, "s2", "up2")
	f.awaitBridged(t, 4, "up1", "up2")
	// With permanent neighbours, no ARP request teaches the bridge where a host has gone.
	f.pingAll(t)
	for _, host := range f.spec.Hosts {
		_, err := f.Exec(t.Context(), host, "sh", "-ec", "ip -4 neigh | while read addr _ dev _; do ip neigh change $addr dev $dev nud permanent; done")
		check(t, err)
	}

	t.Log("A second uplink to s1 makes a segment of three ports, which is no link.")
	f.addUplink(t, "s1", "up3")
	f.awaitBridged(t, 2, "up1", "up2", "up3")
	f.wantCalmAndConnected(t)
	for range 3 {
		f.wantCopies(t, "h1", bpduMAC, testEtherType, "h2", "h3")
		f.wantCopies(t, "h3", bpduMAC, testEtherType, "h1", "h2")
	}

	t.Log("Without the direct link, the bridge carries the traffic between the switches.")
	f.sh(t, "ip link set s1-eth3 down")
	f.awaitLinks(t, 0)
	f.wantCalmAndConnected(t)

	t.Log("Two uplinks of one switch are left, and a cable joins two more of its ports.")
	f.sh(t, `ip link set s1-eth3 up; ip link del up2
		ip link add name self1 type veth peer name self2
		for end in self1 self2; do ip link set $end up; ovs-vsctl add-port s1 $end; done`)
	f.awaitBridged(t, 6, "up1", "up3")
	f.wantCalmAndConnected(t)

	t.Log("The last uplink is an edge port.")
	f.sh(t, "ip link del up1")
	f.awaitBridged(t, 4)
	f.wantCalmAndConnected(t)
}

func TestASessionCrossesABridgeOnlyWithConsent(t *testing.T) {
	f := startNetwork(t, twoSwitches())
	f.addBridge(t, "")
	f.addUplink(t, "s1", "up1")
	f.addUplink(t, "s2", "up2")
	// Attaching waits for the links of the spec.
	f.spec.Links = append(f.spec.Links, testenv.Link{A: "s1", B: "s2"})
	f.attach(t, lab.Options{})
	f.awaitBridged(t, 2, "up1", "up2")
	session := talk(1, "h1", "h2")
	_, err := f.modacast.Add(t.Context(), session.Request(f.Network))
	wantError(t, err, "--allow-bridged up1")
	check(t, f.modacast.Stop())

	f.attach(t, lab.Options{Configure: func(config *plugin.Config) {
		config.AllowBridged = func(port topology.Port) bool { return port.Name == "up1" }
	}})
	f.add(t, session)
	if got := f.run(t, 500*ms, nil, session)[0].Between("h1", "h2"); got.Count == 0 || got.Lost > 0 || got.Max > session.MaxDelay {
		t.Errorf("across the bridge, the session's packets gave %+v", got)
	}
	eventually(t, func() string {
		status, err := f.modacast.Session(session.Name)
		check(t, err)
		if warnings := fmt.Sprint(status.Warnings); !strings.Contains(warnings, "up1 has another bridge") {
			return "the warnings are " + warnings
		}
		return ""
	})
	// The bridge is the only way between the switches, so nothing is blocked. Only up1 has consent.
	f.serveToDoctor(t).awaitWarnings(t, "DOCTOR", "switch-risk s1", "bridged up2")
	f.wantCalmAndConnected(t)
}

// awaitSTP waits until the bridge blocks one of its two uplinks, and forwards on the other and to its host.
func (f *fixture) awaitSTP(t *testing.T) {
	t.Helper()
	eventually(t, func() string {
		states := f.sh(t, "bridge link show")
		if strings.Count(states, "state blocking") != 1 || strings.Count(states, "state forwarding") != 2 {
			return "the bridge's ports are:\n" + states
		}
		return ""
	})
}

func TestAnSTPSwitchBlocksOneOfTwoUplinks(t *testing.T) {
	f := start(t, twoSwitches(testenv.Link{A: "s1", B: "s2"}))
	f.addBridge(t, "stp_state 1 forward_delay 200 hello_time 100")
	f.addUplink(t, "s1", "up1")
	f.addUplink(t, "s2", "up2")
	f.awaitSTP(t)
	f.awaitBridged(t, 2)
	f.wantCalmAndConnected(t)
}

func TestSTPTakesOverALoopThatIsAlreadyBlocked(t *testing.T) {
	needLong(t)
	// STP blocks the uplink that was added last, and modacast the one to s2.
	for _, order := range [][]string{{"s1", "s2"}, {"s2", "s1"}} {
		t.Run(order[0]+" first", func(t *testing.T) {
			f := startNetwork(t, twoSwitches(testenv.Link{A: "s1", B: "s2"}))
			f.addBridge(t, "stp_state 1 forward_delay 200 hello_time 100")
			f.addUplink(t, order[0], "up1")
			f.addUplink(t, order[1], "up2")
			eventually(t, func() string {
				if states := f.sh(t, "bridge link show"); strings.Count(states, "state forwarding") != 3 {
					return "the bridge's ports are:\n" + states
				}
				return ""
			})
			// At first the bridge is a link.
			f.spec.Links = append(f.spec.Links, testenv.Link{A: "s1", B: "s2"})
			f.attach(t, lab.Options{})
			f.awaitSTP(t)
			f.awaitBridged(t, 2)
			f.wantCalmAndConnected(t)
		})
	}
}

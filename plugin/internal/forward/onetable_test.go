package forward

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/blocked"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/testenv/fakenet"
	"github.com/modacast/modacast/topology"
)

// triangle has three switches in a ring, and a host on each. h3 is a multicast router.
type triangle struct {
	*fakenet.Network
	t     *testing.T
	spec  testenv.Spec
	graph *topology.Graph
}

func newTriangle(t *testing.T, hardware ...string) *triangle {
	spec := testenv.Spec{Switches: []string{"s1", "s2", "s3"}, Hosts: []string{"h1", "h2", "h3"}, Links: []testenv.Link{
		{A: "s1", B: "s2"}, {A: "s2", B: "s3"}, {A: "s3", B: "s1"}, {A: "s1", B: "h1"}, {A: "s2", B: "h2"}, {A: "s3", B: "h3"},
	}}
	n, err := fakenet.Start(spec)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(n.Close)
	for _, sw := range hardware {
		n.SetHardware(sw, fakenet.TypicalHardware())
	}
	g := topology.Graph{Settled: true, Switches: []topology.Switch{{ID: 1}, {ID: 2}, {ID: 3}}}
	for _, link := range spec.Links {
		near := n.Port(link.A, link.B)
		if slices.Contains(spec.Hosts, link.B) {
			g.Ports = append(g.Ports, topology.Port{ID: near, Edge: true, Router: link.B == "h3"})
			continue
		}
		far := n.Port(link.B, link.A)
		g.Ports = append(g.Ports, topology.Port{ID: near}, topology.Port{ID: far})
		g.Links = append(g.Links, topology.Link{From: near, To: far}, topology.Link{From: far, To: near})
	}
	return &triangle{n, t, spec, topology.NewGraph(g)}
}

// serve runs a forwarder, and gives it time to install its rules. It returns the switches' connections.
func (n *triangle) serve() (conns map[openflow.DatapathID]*openflow.Conn, stop func()) {
	ctx, cancel := context.WithCancel(n.t.Context())
	// Discovery takes longer than reading the rules that the switches have.
	discovered := time.Now().Add(50 * time.Millisecond)
	graph := func() *topology.Graph {
		if time.Now().Before(discovered) {
			return topology.NewGraph(topology.Graph{})
		}
		return n.graph
	}
	f := New(Multicast{}, graph, slog.New(slog.DiscardHandler))
	listener := n.Listener()
	conns = map[openflow.DatapathID]*openflow.Conn{}
	var running sync.WaitGroup
	for range n.spec.Switches {
		transport, _ := listener.Accept()
		conn, err := openflow.Accept(ctx, transport)
		if err != nil {
			n.t.Fatal(err)
		}
		conns[conn.ID()] = conn
		context.AfterFunc(ctx, func() { _ = conn.Close() })
		running.Go(func() { _ = conn.Serve(func(m openflow.Message, _ time.Time) { f.Receive(conn.ID(), m) }) })
		running.Go(func() { f.Serve(ctx, conn) })
	}
	running.Go(func() { f.Run(ctx, func([]blocked.Port) {}) })
	stop = func() {
		_ = listener.Close()
		cancel()
		running.Wait()
	}
	n.t.Cleanup(stop)
	return conns, stop
}

// deliveries sends one datagram of each kind from each host, and lists who got it.
func (n *triangle) deliveries() (lines []string) {
	for _, from := range n.spec.Hosts {
		for _, to := range []string{"10.0.0.1", "10.0.0.2", "10.0.0.3", "255.255.255.255", "224.0.0.251", "224.0.1.129", "239.1.1.1"} {
			stream := qos.Stream{Source: n.Addr(from), Group: netip.MustParseAddr(to)}
			n.ForgetReceived()
			n.Inject(from, n.datagram(from, stream.Group))
			time.Sleep(time.Second)
			var hosts []string
			for _, host := range n.spec.Hosts {
				hosts = append(hosts, slices.Repeat([]string{host}, len(n.Received(host, stream)))...)
			}
			lines = append(lines, fmt.Sprint(from, " to ", to, ": ", strings.Join(hosts, " ")))
		}
	}
	return lines
}

func (n *triangle) datagram(from string, to netip.Addr) []byte {
	source := n.Addresses(from)
	mac := openflow.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	if to.IsMulticast() {
		mac = topology.GroupMAC(to)
	} else if to.IsPrivate() {
		mac = n.Addresses(n.spec.Hosts[to.As4()[3]-1]).MAC
	}
	frame := gopacket.NewSerializeBuffer()
	err := gopacket.SerializeLayers(frame, gopacket.SerializeOptions{FixLengths: true},
		&layers.Ethernet{SrcMAC: net.HardwareAddr(source.MAC[:]), DstMAC: mac[:], EthernetType: layers.EthernetTypeIPv4},
		&layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolUDP, SrcIP: source.IPv4.AsSlice(), DstIP: to.AsSlice()},
		&layers.UDP{DstPort: 5001}, gopacket.Payload(make([]byte, 32)))
	if err != nil {
		n.t.Fatal(err)
	}
	return frame.Bytes()
}

func TestOneTableForwardsAsThePipelineDoes(t *testing.T) {
	var want []string
	for _, hardware := range [][]string{nil, {"s2"}, {"s1", "s2", "s3"}} {
		synctest.Test(t, func(t *testing.T) {
			n := newTriangle(t, hardware...)
			_, stop := n.serve()
			time.Sleep(2 * time.Second)
			got := n.deliveries()
			// With no controller, only the switches' own rules can deliver anything.
			stop()
			got = append(got, n.deliveries()...)
			if want == nil {
				want = got
			}
			if diff := cmp.Diff(want, got); diff != "" {
				t.Errorf("with one table on %v:\n%s", hardware, diff)
			}
			for _, line := range []string{"h1 to 10.0.0.2: h2", "h2 to 255.255.255.255: h1 h3", "h3 to 224.0.1.129: h1 h2", "h2 to 239.1.1.1: h3"} {
				if !slices.Contains(got[len(got)/2:], line) {
					t.Errorf("with one table on %v, %q is not among %q", hardware, line, got)
				}
			}
			if faults := append(n.Refusals(), n.Violations()...); len(faults) > 0 {
				t.Error(faults)
			}
		})
	}
}

func TestOneTableIsInheritedUnchanged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newTriangle(t, "s1", "s2", "s3")
		// The first flood tree lacks s1-s2, which a forwarder that inherited nothing would choose.
		whole := n.graph
		others := slices.DeleteFunc(slices.Clone(whole.Links), func(link topology.Link) bool { return link.From.Switch+link.To.Switch == 3 })
		n.graph = topology.NewGraph(topology.Graph{Settled: true, Switches: whole.Switches, Ports: whole.Ports, Links: others})
		for round := range 3 {
			before := n.Rules("s1")
			_, stop := n.serve()
			time.Sleep(2 * time.Second)
			if after := n.Rules("s1"); round > 0 && !before.Groups[0].Equal(after.Groups[0]) || round > 1 && !sameRules(before, after) {
				t.Errorf("restart %d changed the rules from %+v to %+v", round, before, after)
			}
			if round == 0 {
				n.deliveries()
			}
			stop()
			n.graph = whole
		}
		if flows := n.Rules("s1").Flows; len(flows) != (2+1)*(3+37)+3 {
			t.Errorf("s1 has %d flows, which is not what the manual says", len(flows))
		}
	})
}

func TestForwardingRulesDoNotHoldUpASlowSwitch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newTriangle(t, "s1")
		conns, _ := n.serve()
		for range 50 {
			time.Sleep(10 * time.Millisecond)
			start := time.Now()
			if _, err := conns[1].Exchange(t.Context()); err != nil || time.Since(start) > 25*time.Millisecond {
				t.Fatalf("a barrier took %v: %v", time.Since(start), err)
			}
		}
		if len(n.Rules("s1").Flows) == 0 {
			t.Error("no flow was installed")
		}
	})
}

package fakenet_test

import (
	"net"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/testenv/fakenet"
	"github.com/modacast/modacast/topology"
)

func TestBadSpecs(t *testing.T) {
	for text, links := range map[string][]testenv.Link{
		`no node "s9"`:         {{A: "s1", B: "s9"}},
		`"h1" has no link`:     nil,
		"has a link already":   {{A: "h1", B: "s1"}, {A: "h1", B: "s1"}},
		"linked to a switch":   {{A: "h1", B: "h2"}},
		"delay of -1ns cannot": {{A: "h1", B: "s1", Delay: -1}},
	} {
		_, err := fakenet.Start(testenv.Spec{Switches: []string{"s1"}, Hosts: []string{"h1", "h2"}, Links: links})
		if err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("got %v, want %q", err, text)
		}
	}
}

func TestHostOnAVLANHearsNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		spec := ring(3)
		spec.VLANs = map[string]uint16{"h1": 7}
		n := start(t, spec)
		const inPort = 0xfffffff8
		accept(t, n.Listener(), 3)[1].do(flow(1, openflow.Match{}, out(inPort)))
		for vlan, want := range map[uint16]int{0: 0, 7: 1, 8: 0} {
			stream := qos.Stream{Source: n.Addr("h1"), Group: group4, VLAN: vlan}
			if n.Send("h1", fakenet.Traffic{Stream: stream, Count: 1}); len(n.Received("h1", stream)) != want {
				t.Errorf("on VLAN %d, the packet came back as %v", vlan, n.Received("h1", stream))
			}
		}
	})
}

func TestEveryFieldIsMatched(t *testing.T) {
	withPair(t, func(_ *testing.T, p *pair) {
		p.route()
		h1, prefix := p.Addresses("h1"), netip.MustParsePrefix
		v4, v6 := p.stream, qos.Stream{Source: h1.IPv6, Group: group6, VLAN: 7}
		const ip4, ip6 = openflow.EthTypeIPv4, openflow.EthTypeIPv6
		for match, hits := range map[openflow.Match][2]bool{
			{InPort: 3}:                           {true, true},
			{InPort: 2}:                           {},
			{EthSrc: openflow.ExactMAC(h1.MAC)}:   {true, true},
			{EthSrc: topology.ProbeSource()}:      {},
			{EthDst: openflow.ExactMAC(v6.MAC())}: {false, true},
			{EthDst: openflow.MaskedMAC{Addr: openflow.MAC{1}, Mask: openflow.MAC{3}}}: {true, false},
			{Untagged: true}:            {true, false},
			{VLAN: 7}:                   {false, true},
			{VLAN: 8}:                   {},
			{EthType: ip6}:              {false, true},
			{EthType: ip4, IPProto: 17}: {true, false},
			{EthType: ip4, IPProto: 2}:  {},
			{EthType: ip4, IPSrc: prefix("10.0.0.0/31")}: {true, false},
			{EthType: ip4, IPSrc: prefix("10.0.0.2/31")}: {},
			{EthType: ip4, IPDst: prefix("0.0.0.0/0")}:   {true, false},
			{EthType: ip6, IPSrc: prefix("fd00::1/128")}: {false, true},
			{EthType: ip6, IPDst: prefix("ff10::/12")}:   {false, true},
			{EthType: ip6, IPDst: prefix("ff15::2/128")}: {},
		} {
			drop := flow(2, match)
			p.s1.do(drop)
			for i, stream := range []qos.Stream{v4, v6} {
				if p.stream = stream; hits[i] {
					p.wantReach()
				} else {
					p.wantReach("h2")
				}
			}
			drop.Command = openflow.FlowDeleteStrict
			p.s1.do(drop)
		}
	})
}

func kbitMeter(command openflow.Command) *openflow.MeterMod {
	return &openflow.MeterMod{Command: command, Meter: openflow.Meter{
		ID: 1, Flags: openflow.MeterKbps | openflow.MeterBurst, Bands: []openflow.Band{{Type: openflow.BandDrop, Rate: 800, Burst: 16}},
	}}
}

func TestTraceAgreesWithPacketsAndCountsNothing(t *testing.T) {
	withPair(t, func(t *testing.T, p *pair) {
		trunk, label, queue := p.Port("s1", "s2"), openflow.MAC{3, 5: 1}, qos.Queue{ID: 4, Stream: p.stream, Rate: topology.Mbit}
		egress, err := p.Queues().Ensure(topology.Port{ID: trunk}, []qos.Queue{queue})
		check(t, err)
		first, second := flow(1, openflow.Match{}), flow(1, openflow.Match{}, openflow.SetEthDst(label), openflow.SetQueue(4), out(1), out(3))
		first.Flow.Instructions.Meter, first.Flow.Instructions.Goto, second.Flow.Table = 1, 5, 5
		p.s1.do(kbitMeter(openflow.Add), first, second)
		p.s2.do(&openflow.GroupMod{Group: openflow.Group{ID: 1, Buckets: []openflow.Bucket{
			{Actions: []openflow.Action{out(2), out(3), openflow.SetEthDst(p.stream.MAC())}}, {Actions: []openflow.Action{openflow.SetQueue(9), out(4)}},
		}}}, flow(1, openflow.Match{}, openflow.ToGroup(1)))
		p.wantReach("h2", "h3")

		copies, _ := p.Trace("h1", p.stream)
		hop, meter := fakenet.Hop{Port: trunk, Delay: 5 * ms, Egress: egress, Queue: queue, MAC: label}, kbitMeter(0).Meter
		unshaped := copies[0].Hops[1].Egress
		if diff := cmp.Diff([]fakenet.Copy{
			{"h2", 8 * ms, meter, 1, []fakenet.Hop{hop, {Port: p.Port("s2", "h2"), Delay: 2 * ms, Egress: unshaped, MAC: p.stream.MAC()}}},
			{"h3", 6 * ms, meter, 1, []fakenet.Hop{hop, {Port: p.Port("s2", "h3"), Egress: unshaped, MAC: label}}},
		}, copies, cmpopts.EquateComparable(qos.Stream{})); diff != "" || unshaped.Reservable != 100*topology.Mbit || egress.Reservable != 9*topology.Mbit {
			t.Errorf("the egresses are %+v and %+v; copies (-want +got):\n%s", egress, unshaped, diff)
		}
		if got := p.Received("h3", p.stream)[0]; got.Arrived.Sub(got.Sent) != 6*ms || got.MAC != label {
			t.Errorf("h3 got %+v", got)
		}

		p.CountDrops(trunk, 4, 2)
		counts, _ := p.Queues().(qos.QueueCounter).Count(trunk)
		flows, port := read(p.s1, openflow.Query[openflow.FlowStats]{}), read(p.s2, openflow.Query[openflow.PortStats]{ID: 1})[0]
		queues := read(p.s1, openflow.Query[openflow.QueueStats]{ID: 1})
		if flows[1].Packets != 1 || port.RxBytes != flows[1].Bytes || counts[4] != (qos.QueueCount{Sent: 1, Dropped: 2}) || queues[0].Bytes != port.RxBytes {
			t.Errorf("one packet was counted as %+v, %+v, %+v and %+v", flows, port, counts, queues)
		}
	})
}

func TestMetersPolice(t *testing.T) {
	withPair(t, func(t *testing.T, p *pair) {
		if policer, err := qos.MeasurePolicer(t.Context(), p.s1, qos.DefaultLayout()); err != nil || policer.Surplus != 0 {
			t.Errorf("the policer is %+v, %v", policer, err)
		}
		p.route()
		metered := flow(2, openflow.Match{}, out(1))
		metered.Flow.Instructions.Meter = 1
		p.s1.do(kbitMeter(openflow.Add), metered)
		// The bucket holds 4 of these frames, and gains 200 a second.
		stop := p.Send("h1", fakenet.Traffic{Stream: p.stream, Interval: ms, Frame: 500})
		time.Sleep(time.Second)
		stop()
		time.Sleep(10 * ms)
		stats := read(p.s1, openflow.Query[openflow.MeterStats]{})[0]
		if got := len(p.Received("h2", p.stream)); got != 204 || p.Sent("h1", p.stream) != 1001 || stats.Bytes != 1001*500 || stats.Bands[0].Packets != 797 {
			t.Errorf("%d passed, and the meter counts %+v", got, stats)
		}
		p.ForgetReceived()
		p.s1.do(kbitMeter(openflow.Modify))
		p.Send("h1", fakenet.Traffic{Stream: p.stream, Count: 10, Frame: 500})
		time.Sleep(10 * ms)
		if got := p.Received("h2", p.stream); len(got) != 4 || got[0].Number != 1001 || got[3].Number != 1004 {
			t.Errorf("a refilled meter passed %v", got)
		}

		p.SetMeters("s1", false)
		if _, err := qos.MeasurePolicer(t.Context(), p.s1, qos.DefaultLayout()); err == nil || len(p.Rules("s1").Flows) != 1 {
			t.Errorf("without meters: %v, and the rules are %+v", err, p.Rules("s1"))
		}
	})
}

func TestFlowsTimeOutAndSaySo(t *testing.T) {
	withPair(t, func(t *testing.T, p *pair) {
		idle, hard := flow(2, openflow.Match{}), flow(1, openflow.Match{})
		idle.Flow.IdleTimeout, hard.Flow.HardTimeout = 2, 9
		idle.Flow.Flags, hard.Flow.Flags = openflow.FlowReportRemoval, openflow.FlowReportRemoval
		p.s1.do(idle, hard)
		p.Send("h1", fakenet.Traffic{Stream: p.stream, Count: 4, Interval: time.Second})
		first, second := next[*openflow.FlowRemoved](p.s1), next[*openflow.FlowRemoved](p.s1)
		if first.Reason != 0 || first.Age.Seconds != 5 || first.Packets != 4 || second.Reason != 1 || second.Age.Seconds != 9 {
			t.Errorf("the switch reported %+v and %+v", first, second)
		}
	})
}

func TestViolations(t *testing.T) {
	withPair(t, func(t *testing.T, p *pair) {
		p.route()
		p.s1.do(flow(1, openflow.Match{Untagged: true}, out(1)))
		p.wantReach("h2")
		for text, mods := range map[string][2]*openflow.FlowMod{
			"act differently": {flow(1, openflow.Match{Untagged: true}), flow(2, openflow.Match{}, out(3))},
			"loops through":   {flow(1, openflow.Match{Untagged: true}, out(1)), flow(2, openflow.Match{}, out(2))},
		} {
			p.s1.do(mods[0])
			p.s2.do(mods[1])
			before := len(p.Violations())
			if _, err := p.Trace("h1", p.stream); err == nil || !strings.Contains(err.Error(), text) || len(p.Violations()) != before {
				t.Errorf("the trace gave %v, want %q", err, text)
			}
			p.Send("h1", fakenet.Traffic{Stream: p.stream, Count: 2})
			time.Sleep(time.Second)
			wantNotes(t, p.Violations()[before:], text)
		}
		if _, err := p.s1.Exchange(t.Context(), flow(1, openflow.Match{}, out(4))); err == nil {
			t.Error("a flow to a port that does not exist was taken")
		}
		wantNotes(t, p.Refusals(), "BAD_OUT_PORT")
		check(t, p.s1.Send(&openflow.Unknown{Type: 14}))
		<-p.s1.ended
		wantNotes(t, p.Violations()[2:], "cannot read")
	})
}

func TestGroupChains(t *testing.T) {
	withPair(t, func(t *testing.T, p *pair) {
		p.route()
		group := func(command openflow.Command, id openflow.GroupID, action openflow.Action) openflow.Message {
			return &openflow.GroupMod{Command: command, Group: openflow.Group{ID: id, Buckets: []openflow.Bucket{{Actions: []openflow.Action{action}}}}}
		}
		p.s2.do(group(openflow.Add, 1, out(4)), group(openflow.Add, 2, openflow.ToGroup(1)), flow(2, openflow.Match{}, openflow.ToGroup(2)))
		_, _ = p.s2.Exchange(t.Context(), group(openflow.Modify, 1, openflow.ToGroup(2)), group(openflow.Delete, 1, out(1)))
		wantNotes(t, p.Refusals(), "OFPGMFC_LOOP", "OFPGMFC_CHAINED_GROUP")
		p.wantReach("h3")
	})
}

func TestOnlyTheMasterHearsPackets(t *testing.T) {
	withPair(t, func(t *testing.T, p *pair) {
		other, punt := accept(t, p.Listener(), 2)[1], flow(0, openflow.Match{}, out(openflow.PortController))
		punt.Flow.Cookie = 42
		p.s1.do(&openflow.RoleRequest{Role: openflow.RoleMaster, Generation: 1})
		other.do(&openflow.RoleRequest{Role: openflow.RoleMaster, Generation: 2}, punt)
		p.wantReach()
		if in := next[*openflow.PacketIn](other); in.Cookie != 42 || in.Match.InPort != 3 || in.Reason != 0 || len(p.s1.heard) > 0 {
			t.Errorf("the master got %+v, and the slave %d messages", in, len(p.s1.heard))
		}
	})
}

func streamFlow(i int) *openflow.FlowMod {
	group := netip.AddrFrom4([4]byte{239, 1, byte(i >> 8), byte(i)})
	return flow(1, openflow.Match{EthType: openflow.EthTypeIPv4, IPDst: netip.PrefixFrom(group, 32)}, out(1), out(2), out(1), out(2))
}

func fill(r *remote, count int) {
	var mods []openflow.Message
	for i := range count {
		mods = append(mods, streamFlow(i))
	}
	r.do(mods...)
}

func TestLongAnswersArePagedOverTCP(t *testing.T) {
	n := start(t, ring(3))
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	check(t, err)
	defer listener.Close()
	n.Dial(listener.Addr().String())
	s1 := accept(t, listener, 3)[1]
	fill(s1, 2000)
	flows := read(s1, openflow.Query[openflow.FlowStats]{})
	if len(flows) != 2000 || flows[1999].Flow.Match != streamFlow(1999).Flow.Match {
		t.Errorf("%d flows were read", len(flows))
	}
	subnet := openflow.Match{EthType: openflow.EthTypeIPv4, IPDst: netip.PrefixFrom(group4, 24).Masked()}
	if got := read(s1, openflow.Query[openflow.FlowStats]{Match: subnet}); len(got) != 256 {
		t.Errorf("%d flows are in one /24", len(got))
	}
}

func BenchmarkSwitchWith10000Flows(b *testing.B) {
	n := start(b, ring(3))
	s1 := accept(b, n.Listener(), 3)[1]
	fill(s1, 10_000)
	b.Run("trace", func(b *testing.B) {
		for b.Loop() {
			if copies, _ := n.Trace("h1", qos.Stream{Source: n.Addr("h1"), Group: group4}); len(copies) > 0 {
				b.Fatal("a packet went back where it came from")
			}
		}
	})
	b.Run("delete and add", func(b *testing.B) {
		remove := streamFlow(5000)
		remove.Command = openflow.FlowDeleteStrict
		for b.Loop() {
			s1.do(remove, streamFlow(5000))
		}
	})
	b.Run("read", func(b *testing.B) {
		for b.Loop() {
			read(s1, openflow.Query[openflow.FlowStats]{})
		}
	})
}

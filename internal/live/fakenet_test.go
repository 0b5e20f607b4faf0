package live

import (
	"errors"
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/testenv/fakenet"
)

// ruling is a message, the error that it must draw, and how many flows there are after it.
type ruling struct {
	message openflow.Message
	refusal string
	flows   int
}

func switchRulings() []ruling {
	type (
		match   = openflow.Match
		does    = openflow.Instructions
		actions = []openflow.Action
	)
	const add, modify, remove, kbps = openflow.Add, openflow.Modify, openflow.Delete, openflow.MeterKbps | openflow.MeterBurst
	flow := func(command openflow.FlowCommand, priority uint16, m match, do does) *openflow.FlowMod {
		return &openflow.FlowMod{Command: command, Flow: openflow.Flow{Table: 1, Priority: priority, Cookie: 0xab, Match: m, Instructions: do}}
	}
	matching := func(m match) openflow.Message { return flow(openflow.FlowAdd, 1, m, does{}) }
	doing := func(do does) openflow.Message { return flow(openflow.FlowAdd, 2, match{}, do) }
	group := func(command openflow.Command, id openflow.GroupID, buckets ...openflow.Bucket) openflow.Message {
		return &openflow.GroupMod{Command: command, Group: openflow.Group{ID: id, Buckets: buckets}}
	}
	meter := func(command openflow.Command, id openflow.MeterID, flags openflow.MeterFlags, rate uint32) openflow.Message {
		bands := []openflow.Band{{Type: openflow.BandDrop, Rate: rate, Burst: 8}}
		return &openflow.MeterMod{Command: command, Meter: openflow.Meter{ID: id, Flags: flags, Bands: bands}}
	}
	to := func(port openflow.PortNo) actions { return actions{openflow.Output{Port: port}} }
	inNet := func(prefix string) match {
		return match{EthType: openflow.EthTypeIPv4, IPDst: netip.MustParsePrefix(prefix)}
	}
	checked, otherCookie := flow(openflow.FlowAdd, 1, match{InPort: 1}, does{}), flow(openflow.FlowDelete, 0, match{}, does{})
	checked.Flow.Flags, otherCookie.Flow.Cookie, otherCookie.CookieMask = 2, 0xac, 0xff
	return []ruling{
		{matching(match{IPDst: netip.MustParsePrefix("10.0.0.0/8")}), "OFPBMC_BAD_PREREQ", 0},
		{matching(match{EthType: openflow.EthTypeIPv4, IPSrc: netip.MustParsePrefix("fd00::/8")}), "OFPBMC_BAD_PREREQ", 0},
		{matching(match{IPProto: 2}), "OFPBMC_BAD_PREREQ", 0},
		{matching(match{EthType: openflow.EthTypeIPv6, ICMPv6Type: 130}), "OFPBMC_BAD_PREREQ", 0},
		{matching(inNet("10.0.0.1/8")), "OFPBMC_BAD_WILDCARDS", 0},
		{doing(does{Goto: 1}), "OFPBIC_BAD_TABLE_ID", 0},
		{doing(does{Meter: 1}), "OFPMMFC_INVALID_METER", 0},
		{doing(does{Apply: actions{openflow.ToGroup(1)}}), "OFPBAC_BAD_OUT_GROUP", 0},
		{doing(does{Apply: to(openflow.PortAny)}), "OFPBAC_BAD_OUT_PORT", 0},
		{doing(does{Apply: to(0x10000)}), "OFPBAC_BAD_OUT_PORT", 0},
		{doing(does{Apply: actions{openflow.UnknownAction{Type: 99, Body: "four"}}}), "OFPBAC_BAD_TYPE", 0},
		{flow(9, 1, match{}, does{}), "OFPFMFC_BAD_COMMAND", 0},

		{matching(inNet("10.1.0.0/16")), "", 1},
		{matching(inNet("10.1.0.0/16")), "", 1},
		{matching(inNet("11.0.0.0/8")), "", 2},
		{checked, "OFPFMFC_OVERLAP", 2},
		{flow(openflow.FlowModifyStrict, 7, match{}, does{}), "", 2},
		{flow(openflow.FlowDeleteStrict, 2, inNet("11.0.0.0/8"), does{}), "", 2},
		{otherCookie, "", 2},
		{flow(openflow.FlowDelete, 0, inNet("10.1.1.0/24"), does{}), "", 2},
		{flow(openflow.FlowDelete, 0, inNet("10.0.0.0/8"), does{}), "", 1},
		{flow(openflow.FlowDeleteStrict, 1, inNet("11.0.0.0/8"), does{}), "", 0},

		{group(modify, 1), "OFPGMFC_UNKNOWN_GROUP", 0},
		{group(remove, 2), "", 0},
		{group(add, 1, openflow.Bucket{Weight: 1, Actions: to(1)}), "OFPGMFC_INVALID_GROUP", 0},
		{group(add, 1, openflow.Bucket{Actions: to(1)}), "", 0},
		{group(add, 1), "OFPGMFC_GROUP_EXISTS", 0},
		{doing(does{Apply: actions{openflow.ToGroup(1)}}), "", 1},
		{group(modify, 1), "", 1},
		{group(remove, 1), "", 0},

		{meter(modify, 1, kbps, 1), "OFPMMFC_UNKNOWN_METER", 0},
		{meter(remove, 1, kbps, 1), "", 0},
		{meter(add, 0, kbps, 1), "OFPMMFC_INVALID_METER", 0},
		{meter(add, 1, kbps, 0), "OFPMMFC_BAD_RATE", 0},
		{meter(add, 1, kbps|openflow.MeterPacketsPerSecond, 1), "OFPMMFC_BAD_FLAGS", 0},
		{meter(add, 1, kbps, 1), "", 0},
		{meter(add, 1, kbps, 1), "OFPMMFC_METER_EXISTS", 0},
		{matching(match{}), "", 1},
		{flow(openflow.FlowModify, 0, match{}, does{Meter: 1}), "", 1},
		{meter(modify, 1, kbps, 2), "", 1},
		{meter(remove, openflow.AllMeters, kbps, 1), "", 0},
		{&openflow.Query[openflow.MeterStats]{ID: 1}, "OFPMMFC_UNKNOWN_METER", 0},

		{&openflow.PacketOut{InPort: 0x10000, Actions: to(1), Data: make([]byte, 60)}, "OFPBAC_BAD_OUT_PORT", 0},
		{&openflow.PacketOut{InPort: openflow.PortTable, Actions: to(1), Data: make([]byte, 60)}, "OFPBRC_BAD_PORT", 0},
		{&openflow.Unknown{Type: 99}, "OFPBRC_BAD_TYPE", 0},
		{&openflow.RoleRequest{Role: 9}, "OFPRRFC_BAD_ROLE", 0},
		{&openflow.RoleRequest{Role: openflow.RoleSlave, Generation: 5}, "", 0},
		{matching(match{}), "OFPBRC_IS_SLAVE", 0},
		{&openflow.RoleRequest{Role: openflow.RoleMaster, Generation: 4}, "OFPRRFC_STALE", 0},
	}
}

func TestFakeSwitchRulesAsOpenVSwitchDoes(t *testing.T) {
	spec := testenv.Spec{Switches: []string{"s1"}, Hosts: []string{"h1"}, Links: []testenv.Link{{A: "s1", B: "h1"}}}
	t.Run("fake", func(t *testing.T) {
		network, err := fakenet.Start(spec)
		check(t, err)
		defer network.Close()
		wantRulings(t, network.Listener())
	})
	t.Run("real", func(t *testing.T) {
		listener, err := startNetwork(t, spec).Listen(t.Context(), testenv.ControllerAddress)
		check(t, err)
		wantRulings(t, listener)
	})
}

func wantRulings(t *testing.T, listener net.Listener) {
	defer listener.Close()
	transport, err := listener.Accept()
	check(t, err)
	conn, err := openflow.Accept(t.Context(), transport)
	check(t, err)
	var serving sync.WaitGroup
	defer serving.Wait()
	defer conn.Close()
	serving.Go(func() { _ = conn.Serve(func(openflow.Message, time.Time) {}) })

	ports, err := openflow.Read(t.Context(), conn, openflow.Query[openflow.Port]{})
	check(t, err)
	for _, port := range ports {
		if port.Number == openflow.PortLocal && port.Name != "s1" || port.Number == 1 && (port.Name != "s1-eth1" || port.CurrentKbps != 10_000_000 || !port.Up()) {
			t.Errorf("a port is %+v", port)
		}
	}
	for i, want := range switchRulings() {
		got := ""
		_, err := conn.Exchange(t.Context(), want.message)
		if refusal, refused := errors.AsType[*openflow.Error](err); refused {
			got = refusal.Error()
		}
		flows, err := openflow.Read(t.Context(), conn, openflow.Query[openflow.FlowStats]{})
		if check(t, err); got != want.refusal || len(flows) != want.flows {
			t.Errorf("message %d, %+v: got %q and %d flows, want %q and %d", i, want.message, got, len(flows), want.refusal, want.flows)
		}
	}
}

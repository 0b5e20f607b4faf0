package querier

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"
	"time"
)

func TestQueriesStopWhileARouterQueries(t *testing.T) {
	b := settledBench(t, Config{QueryInterval: time.Second})
	families := func(span time.Duration) (v4, v6 bool) {
		queries, _ := b.wait(span)
		for _, query := range queries {
			is6 := readQuery(t, query.Frame).Addr.Is6()
			v4, v6 = v4 || !is6, v6 || is6
		}
		return v4, v6
	}
	b.Yield(Domain{}, 10*time.Second, b.now)
	if v4, v6 := families(9 * time.Second); v4 || !v6 {
		t.Errorf("under an IGMP querier, IGMP queries were sent: %v; MLD queries: %v", v4, v6)
	}
	if v4, _ := families(3 * time.Second); !v4 {
		t.Error("the queries did not resume")
	}
}

func TestIPv6RoutersAreRecognised(t *testing.T) {
	frame := func(protocol byte, message ...byte) []byte {
		addresses := slices.Concat(addrLike(group6, 9).AsSlice(), allSnoopers6.AsSlice())
		binary.BigEndian.PutUint16(message[2:], checksum(addresses, []byte{0, byte(len(message)), 0, protocol}, message))
		return slices.Concat([]byte{0x33, 0x33, 0, 0, 0, 1, 2, 0, 0, 0, 0, 9, 0x86, 0xdd, 0x60, 0, 0, 0, 0, byte(len(message)), protocol, 1}, addresses, message)
	}
	for _, c := range []struct {
		frame []byte
		kind  RouterKind
		hold  time.Duration
	}{
		{frame(protoICMPv6, []byte{mldQuery, 4: 0x27, 0x10, 23: 0}...), GeneralQuery, 255 * time.Second},
		{frame(protoICMPv6, []byte{mldQuery, 4: 0x27, 0x10, 8: 0xff, 24: 3, intervalCode(256 * time.Second), 0, 0}...), GroupQuery, 773 * time.Second},
		{frame(protoICMPv6, []byte{mldAdvertisement, 40, 7: 0}...), Advertisement, 123 * time.Second},
		{frame(protoPIM, pimHello, 0, 0, 0), Hello, 105 * time.Second},
		{frame(protoPIM, pimHello, 0, 0, 0, 0, 1, 0, 2, 0xff, 0xff), Hello, time.Hour},
		{frame(protoPIM, pimHello, 0, 0, 0, 0, 1, 0, 2, 0, 0), Hello, 0},
		{frame(protoICMPv6, []byte{mldQuery, 4: 0x90, 0, 24: 1, 100, 0, 0}...), GeneralQuery, 100*time.Second + 32768*time.Millisecond},
		{frame(protoPIM, 0x23, 0, 0, 0), PIM, 0},
	} {
		b := settledBench(t, Config{})
		if got := b.Receive(port1, c.frame, b.now); got.Router == nil || got.Router.Kind != c.kind || got.Router.Hold != c.hold {
			t.Errorf("%x gave %+v and %v, want kind %d for %v", c.frame, got.Router, got.Err, c.kind, c.hold)
		}
		for size := range c.frame {
			if got := b.Receive(port1, c.frame[:size], b.now); got.Err == nil {
				t.Errorf("%x was accepted", c.frame[:size])
			}
		}
	}
}

func TestIGMPFromRouters(t *testing.T) {
	for _, c := range []struct {
		name, to string
		message  []byte
		kind     RouterKind
		hold     time.Duration
	}{
		{"IGMPv1 ignores the group", "224.0.0.1", []byte{igmpQuery, 0, 0, 0, 239, 1, 1, 1}, GeneralQuery, 255 * time.Second},
		{"IGMPv2 has a linear code", "239.1.1.1", []byte{igmpQuery, 200, 0, 0, 239, 1, 1, 1}, GroupQuery, 260 * time.Second},
		{"a robustness of one", "224.0.0.1", []byte{igmpQuery, 20, 8: 1, 10, 0, 0}, GeneralQuery, 11 * time.Second},
		{"no robustness or interval", "224.0.0.1", []byte{igmpQuery, 20, 11: 0}, GeneralQuery, 251 * time.Second},
		{"a query of 10 bytes", "224.0.0.1", []byte{igmpQuery, 20, 9: 0}, 0, 0},
		{"an advertisement", "224.0.0.106", []byte{igmpAdvertisement, 40, 7: 0}, Advertisement, 123 * time.Second},
		{"an advertisement to another group", "224.0.0.1", []byte{igmpAdvertisement, 40, 7: 0}, 0, 0},
		{"a solicitation", "224.0.0.2", []byte{0x31, 0, 0, 0}, Unrecognised, 0},
		{"a termination", "224.0.0.106", []byte{0x32, 0, 0, 0}, Unrecognised, 0},
		{"DVMRP", "224.0.0.4", []byte{0x13, 1, 11: 0}, Unrecognised, 0},
	} {
		binary.BigEndian.PutUint16(c.message[2:], checksum(c.message))
		headers := []byte{1, 0, 0x5e, 0, 0, 1, 2, 0, 0, 0, 0, 9, 8, 0, 0x45, 0, 0, byte(20 + len(c.message)), 0, 0, 0, 0, 1, protoIGMP, 0, 0, 10, 0, 0, 9}
		b := settledBench(t, Config{})
		result := b.Receive(port1, slices.Concat(headers, netip.MustParseAddr(c.to).AsSlice(), c.message), b.now)
		var got RouterMessage
		if result.Router != nil {
			got = *result.Router
		}
		if result.Err != nil || got.Kind != c.kind || got.Hold != c.hold {
			t.Errorf("%s gave %+v and %v, want kind %d for %v", c.name, got, result.Err, c.kind, c.hold)
		}
	}
}

func TestTheSourceSpecificRanges(t *testing.T) {
	for group, want := range map[string]bool{
		"232.1.1.1": true, "233.1.1.1": false, "ff3e::8000:1": true, "ff35:0:1::1": true, "ff3e:40:2001:db8::1": false, "ff1e::1": false,
	} {
		if got := isSourceSpecific(netip.MustParseAddr(group)); got != want {
			t.Errorf("%s is source-specific: %v", group, got)
		}
	}
}

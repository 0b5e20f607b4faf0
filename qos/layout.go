package qos

import (
	"errors"
	"fmt"
	"math"
	"net/netip"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// Layout is the range of cookies, priorities, meters and groups that modacast owns on every switch.
// modacast changes nothing outside the range, and removes any unexpected entry inside it.
type Layout struct {
	// Cookie is the upper 32 bits of the cookies of our flows. The lower 32 bits are a session's id.
	Cookie uint32
	// Table holds all our flows. If it is not 0, another controller's flows must send every packet to this
	// table, from any port and from the controller.
	Table uint8
	// Priority is the lowest of the 16 consecutive priorities that our flows use.
	Priority uint16
	// Sessions is the maximum number of sessions. Each session has one meter and two groups. The meter range
	// and the group range each have room for one session more than this number.
	Sessions   uint32
	FirstMeter openflow.MeterID
	FirstGroup openflow.GroupID
}

// DefaultLayout returns a layout that avoids the ids that common controllers use.
func DefaultLayout() Layout {
	return Layout{Cookie: 0x6d6f6461, Priority: 60000, Sessions: 0xffff, FirstMeter: 0x8000, FirstGroup: 0x6d000000}
}

// Rank is a flow's priority within a layout.
type Rank uint16

// The ranks, from the lowest.
const (
	// RankNewSource sends the controller the packets of a new source that a policy covers.
	RankNewSource Rank = iota
	// RankNoSession drops packets that other forwarding rules must not handle.
	RankNoSession
	// RankKnownSource drops and counts the packets of a source that has no session yet.
	RankKnownSource
	rankGuard
	rankForward
	// RankReport sends IGMP and MLD messages to the controller.
	RankReport
	// RankMute drops the IGMP and MLD messages of a port that sends too many.
	RankMute
	// rankProbe is the first of two ranks for the probe flows.
	rankProbe
	// RankMuteProbes drops what looks like a probe from a port that sends too many.
	RankMuteProbes = rankProbe + 2
	rankTrial      = RankMuteProbes + 1
	// rankStamped is above every rule that reads the whole destination address, so that Open vSwitch matches a
	// stamped frame first. Otherwise its flow cache would need an entry for every stamp.
	rankStamped = rankTrial + 1
	// RankMeasure copies a stream that is being measured, and then passes it on to the lower ranks.
	RankMeasure = rankStamped + 1

	rankCount = 16
)

// The last ids that OpenFlow allows.
const lastTable, lastMeter, lastGroup = 0xfe, 0xffff0000, 0xffffff00

// Validate returns an error if the layout does not fit OpenFlow's ranges.
func (l Layout) Validate() error {
	switch {
	case l.Cookie == 0 || l.Cookie == math.MaxUint32:
		return fmt.Errorf("cookie %#x is what other controllers' flows and packets have by default", l.Cookie)
	case l.Table > lastTable:
		return fmt.Errorf("table %d is past the last, %d", l.Table, lastTable)
	case l.Priority > math.MaxUint16-rankCount+1:
		return fmt.Errorf("priority %d leaves no room for the %d that are needed; the most is %d", l.Priority, rankCount, math.MaxUint16-rankCount+1)
	case l.Sessions == 0:
		return errors.New("there must be room for at least one session")
	case l.FirstMeter == 0 || uint64(l.FirstMeter)+uint64(l.Sessions) > lastMeter:
		return fmt.Errorf("%d meters from %d are not within 1 to %d", uint64(l.Sessions)+1, l.FirstMeter, lastMeter)
	case uint64(l.FirstGroup)+2*uint64(l.Sessions)+1 > lastGroup:
		return fmt.Errorf("%d groups from %d are not within 0 to %d", 2*uint64(l.Sessions)+2, l.FirstGroup, lastGroup)
	}
	return nil
}

// CookieMask selects the bits of a cookie that identify the flow's owner.
const CookieMask uint64 = math.MaxUint32 << 32

// CookieOf returns the cookie of a session's flows. Id 0 gives the cookie of our flows that belong to no
// session.
func (l Layout) CookieOf(id uint32) uint64 { return uint64(l.Cookie)<<32 | uint64(id) }

// OwnsCookie reports whether a flow with this cookie is ours.
func (l Layout) OwnsCookie(cookie uint64) bool { return cookie&CookieMask == l.CookieOf(0) }

// OwnsMeter reports whether a meter is in our range.
func (l Layout) OwnsMeter(id openflow.MeterID) bool { return uint32(id-l.FirstMeter) <= l.Sessions }

// OwnsGroup reports whether a group is in our range.
func (l Layout) OwnsGroup(id openflow.GroupID) bool { return uint32(id-l.FirstGroup)/2 <= l.Sessions }

// Owns reports whether a packet-in or a flow's removal is for modacast alone.
func (l Layout) Owns(message openflow.Message) bool {
	switch message := message.(type) {
	case *openflow.PacketIn:
		// A probe that a switch sends straight back has matched no flow, so it does not have our cookie.
		return l.OwnsCookie(message.Cookie) || topology.IsProbe(message.Data)
	case *openflow.FlowRemoved:
		return l.OwnsCookie(message.Flow.Cookie)
	}
	return false
}

// Flow returns a flow in the layout that belongs to no session. The switch reports the flow's removal, so
// that the flow can be reinstalled at once.
func (l Layout) Flow(rank Rank, match openflow.Match, actions ...openflow.Action) openflow.Flow {
	return openflow.Flow{
		Table: l.Table, Priority: l.Priority + uint16(rank), Cookie: l.CookieOf(0), Flags: openflow.FlowReportRemoval,
		Match: match, Instructions: openflow.Instructions{Apply: actions},
	}
}

// BaseRules returns the rules that every switch has, with or without sessions.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (l Layout) BaseRules() openflow.Rules {
	var rules openflow.Rules
	for _, flow := range topology.ProbeFlows(uint16(rankProbe)) {
		rules.Flows = append(rules.Flows, l.Flow(Rank(flow.Priority), flow.Match, flow.Instructions.Apply...))
	}
	// A switch treats the addresses of a packet as zero if it cannot parse the IP header. Such a packet would
	// miss a session's guard flow and still match the filter of the session's queue, so these flows drop it.
	multicast := openflow.MaskedMAC{Addr: openflow.MAC{1}, Mask: openflow.MAC{1}}
	for _, none := range []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
		rules.Flows = append(rules.Flows, l.Flow(RankNoSession, openflow.Match{EthDst: multicast, EthType: ethTypeOf(none), IPDst: hostPrefix(none)}))
	}
	return rules
}

func hostPrefix(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

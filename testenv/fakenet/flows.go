package fakenet

import (
	"cmp"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/modacast/modacast/openflow"
)

const (
	tableCount = 254
	maxFlows   = 1_000_000

	flagCheckOverlap = 1 << 1
	flagResetCounts  = 1 << 2
	knownFlowFlags   = 1<<5 - 1
)

// The reasons for a flow's removal.
const (
	removedIdle = iota
	removedHard
	removedByDelete
	removedWithGroup
)

func (sw *bridge) checkMatch(m openflow.Match) refusal {
	v4 := m.EthType == openflow.EthTypeIPv4
	v6 := m.EthType == openflow.EthTypeIPv6
	wrongFamily := func(prefix netip.Prefix) bool { return prefix.Addr().Is4() && !v4 || prefix.Addr().Is6() && !v6 }
	switch p := patternOf(m); {
	case m.Other != "" && (m.Other != matchUnmarked || sw.hardware != nil):
		return badField
	case wrongFamily(m.IPSrc), wrongFamily(m.IPDst), m.IPProto != 0 && !v4 && !v6, m.ICMPv6Type != 0 && (!v6 || m.IPProto != protoICMPv6):
		return badPrereq
	case p.value.and(p.mask) != p.value:
		return badWildcards
	}
	return accepted
}

func (sw *bridge) checkActions(actions []openflow.Action, inPacketOut bool) refusal {
	for _, action := range actions {
		switch action := action.(type) {
		case openflow.Output:
			reserved := slices.Contains([]openflow.PortNo{portIn, portFlood, portAll, openflow.PortController, openflow.PortLocal}, action.Port)
			if !reserved && sw.port(action.Port) == nil && (action.Port != openflow.PortTable || !inPacketOut) {
				return badOutPort
			}
		case openflow.ToGroup:
			if sw.groups[openflow.GroupID(action)] == nil {
				return badOutGroup
			}
		case openflow.SetQueue:
			if sw.hardware != nil && uint32(action) >= uint32(sw.hardware.Queues) {
				return badQueue
			}
		case openflow.UnknownAction:
			if sw.hardware != nil && action.Type == actionExperimenter {
				return badExperimenter
			}
			if !knownExtension(action) {
				return badAction
			}
		}
	}
	return accepted
}

func (sw *bridge) checkFlow(f openflow.Flow) refusal {
	switch do := f.Instructions; {
	case f.Table >= sw.capacity().tables:
		return badTable
	case f.Flags&^knownFlowFlags != 0:
		return badFlowFlags
	case do.Other != "", do.Goto != 0 && sw.hardware != nil:
		return unsupportedInstruction
	case do.Goto != 0 && (do.Goto <= f.Table || do.Goto >= tableCount):
		return badGoto
	case do.Meter != 0 && sw.meters[do.Meter] == nil:
		return invalidMeter
	}
	return sw.checkActions(f.Instructions.Apply, false)
}

func (sw *bridge) modFlow(mod *openflow.FlowMod) refusal {
	if why := sw.checkMatch(mod.Flow.Match); why != accepted {
		return why
	}
	switch mod.Command {
	case openflow.FlowAdd:
		return sw.addFlow(mod.Flow)
	case openflow.FlowModify, openflow.FlowModifyStrict:
		if why := sw.checkFlow(mod.Flow); why != accepted {
			return why
		}
		for _, f := range sw.chosenBy(mod) {
			sw.setUses(f, false)
			f.Instructions = mod.Flow.Instructions
			sw.setUses(f, true)
			if mod.Flow.Flags&flagResetCounts != 0 {
				f.packets = 0
				f.bytes = 0
			}
		}
	case openflow.FlowDelete, openflow.FlowDeleteStrict:
		for _, f := range sw.chosenBy(mod) {
			sw.removeFlow(f, removedByDelete)
		}
	default:
		return badFlowCommand
	}
	return accepted
}

// chosenBy lists the flows that a modify or delete applies to.
func (sw *bridge) chosenBy(mod *openflow.FlowMod) (chosen []*flow) {
	want := mod.Flow
	p := patternOf(want.Match)
	strict := mod.Command == openflow.FlowModifyStrict || mod.Command == openflow.FlowDeleteStrict
	if strict && want.Table != openflow.AllTables {
		if f := sw.tables[want.Table].find(p, want.Priority); f != nil && (f.Cookie^want.Cookie)&mod.CookieMask == 0 {
			return []*flow{f}
		}
		return nil
	}
	for f := range sw.flowsWithin(p, want.Cookie, mod.CookieMask) {
		if (want.Table == openflow.AllTables || want.Table == f.Table) && (!strict || f.pattern == p && f.Priority == want.Priority) {
			chosen = append(chosen, f)
		}
	}
	return chosen
}

// flowsWithin yields the flows whose cookie matches under the mask, and whose match is at least as specific as the
// pattern. The oldest flow comes first.
func (sw *bridge) flowsWithin(p pattern, cookie, cookieMask uint64) iter.Seq[*flow] {
	return func(yield func(*flow) bool) {
		for e := sw.flows.Front(); e != nil; e = e.Next() {
			if f := e.Value.(*flow); (f.Cookie^cookie)&cookieMask == 0 && p.covers(f.pattern) && !yield(f) {
				return
			}
		}
	}
}

func (sw *bridge) addFlow(entry openflow.Flow) refusal {
	if why := sw.checkFlow(entry); why != accepted {
		return why
	}
	f := &flow{Flow: entry, pattern: patternOf(entry.Match), addedAt: sw.net.now, usedAt: sw.net.now}
	old := sw.tables[f.Table].find(f.pattern, f.Priority)
	if old == nil && uint32(sw.flows.Len()) >= sw.capacity().flows {
		return tableFull
	}
	if f.Flags&flagCheckOverlap != 0 {
		for other := range sw.flowsWithin(pattern{}, 0, 0) {
			if other != old && other.Table == f.Table && other.Priority == f.Priority && other.overlaps(f.pattern) {
				return overlap
			}
		}
	}
	if old != nil {
		sw.unlistFlow(old)
		if f.Flags&flagResetCounts == 0 {
			f.packets = old.packets
			f.bytes = old.bytes
		}
	}
	// A switch treats a /0 prefix as a wildcard, and omits the field when the flow is read back.
	for _, prefix := range []*netip.Prefix{&f.Match.IPSrc, &f.Match.IPDst} {
		if prefix.Bits() == 0 {
			*prefix = netip.Prefix{}
		}
	}
	f.listed = sw.flows.PushBack(f)
	sw.tables[f.Table].insert(f)
	sw.setUses(f, true)
	sw.expireFlow(f)
	return accepted
}

// expireFlow removes a flow that has timed out. Otherwise it schedules another check for the earliest time at which the
// flow can time out.
func (sw *bridge) expireFlow(f *flow) {
	if f.listed == nil || f.IdleTimeout == 0 && f.HardTimeout == 0 {
		return
	}
	end := f.addedAt + time.Duration(f.HardTimeout)*time.Second
	reason := uint8(removedHard)
	if idle := f.usedAt + time.Duration(f.IdleTimeout)*time.Second; f.HardTimeout == 0 || f.IdleTimeout != 0 && idle < end {
		end = idle
		reason = removedIdle
	}
	if end <= sw.net.now {
		sw.removeFlow(f, reason)
		return
	}
	sw.net.after(end-sw.net.now, func() { sw.expireFlow(f) })
}

// users is the set of flows that refer to a group or meter. Deleting the group or meter deletes those flows.
type users map[*flow]bool

// setUses adds a flow to the users of its meter and its groups, or removes it from them.
func (sw *bridge) setUses(f *flow, used bool) {
	set := func(u users) {
		if used {
			u[f] = true
		} else {
			delete(u, f)
		}
	}
	if f.Instructions.Meter != 0 {
		set(sw.meters[f.Instructions.Meter].users)
	}
	for _, action := range f.Instructions.Apply {
		if id, ok := action.(openflow.ToGroup); ok {
			set(sw.groups[openflow.GroupID(id)].users)
		}
	}
}

func (sw *bridge) unlistFlow(f *flow) {
	sw.flows.Remove(f.listed)
	sw.tables[f.Table].remove(f)
	sw.setUses(f, false)
	f.listed = nil
}

func (sw *bridge) removeFlow(f *flow, reason uint8) {
	sw.unlistFlow(f)
	if f.Flags&openflow.FlowReportRemoval != 0 {
		sw.sendAsync(&openflow.FlowRemoved{FlowStats: sw.statsOf(f), Reason: reason})
	}
}

func (sw *bridge) statsOf(f *flow) openflow.FlowStats {
	return openflow.FlowStats{Flow: f.Flow, Age: sw.ageSince(f.addedAt), Packets: f.packets, Bytes: f.bytes}
}

func (sw *bridge) ageSince(start time.Duration) openflow.Age {
	age := sw.net.now - start
	return openflow.Age{Seconds: uint32(age / time.Second), Nanoseconds: uint32(age % time.Second)}
}

// inOrder applies part to each value of a map, and returns the results in ascending order of key.
func inOrder[K cmp.Ordered, V, T any](m map[K]V, part func(V) T) []T {
	parts := make([]T, 0, len(m))
	for _, k := range slices.Sorted(maps.Keys(m)) {
		parts = append(parts, part(m[k]))
	}
	return parts
}

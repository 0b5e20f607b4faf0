// Package querier learns which hosts want which multicast groups. It is an
// IGMP (RFC 1112, 2236, 3376) and MLD (RFC 2710, 3810) querier that follows
// each host by its Ethernet address (explicit tracking).
//
// A [Querier] owns the membership table of the edge ports, their rate limits and their query
// timers. It does no I/O, reads no clock, calls nothing back and starts no goroutine. Its caller
// passes in frames and the time, sends the queries that [Querier.Due] returns, and makes one call
// at a time.
package querier

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/modacast/modacast/internal/algo/minheap"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// Config tunes a querier. A field that is not positive takes its default.
type Config struct {
	// QueryInterval is the time between general queries, from 200 ms to 8 hours.
	// A silent host is dropped after at most 2.5 intervals, or with IGMPv1 after
	// 2 intervals plus 10 s. The default is a minute.
	QueryInterval time.Duration
	// MaxGroups limits the groups joined on one port. The default is 1,024.
	MaxGroups int
	// MaxHosts limits the hosts of one group on a port. The default is 64.
	MaxHosts int
	// MaxSources limits the total of the source filters' entries on one port. The default is 4,096.
	MaxSources int
	// ReportsPerSecond limits the rate of a port's IGMP and MLD frames, and is also the largest
	// burst. The default is 1,000.
	ReportsPerSecond int
}

func (c Config) withDefaults() Config {
	return Config{
		QueryInterval:    min(max(cmp.Or(max(c.QueryInterval, 0), time.Minute), 200*time.Millisecond), 8*time.Hour),
		MaxGroups:        cmp.Or(max(c.MaxGroups, 0), 1024),
		MaxHosts:         cmp.Or(max(c.MaxHosts, 0), 64),
		MaxSources:       cmp.Or(max(c.MaxSources, 0), 4096),
		ReportsPerSecond: cmp.Or(max(c.ReportsPerSecond, 0), 1000),
	}
}

// These errors say that a port has exceeded one of its limits.
var (
	ErrTooManyReports = errors.New("too many membership reports")
	ErrTooManyGroups  = errors.New("too many memberships")
)

// Group is a multicast address on a VLAN. VLAN zero means untagged.
type Group struct {
	Addr netip.Addr
	VLAN uint16
}

func (g Group) compare(other Group) int {
	return cmp.Or(g.Addr.Compare(other.Addr), cmp.Compare(g.VLAN, other.VLAN))
}

// Member is a host that sends reports.
type Member struct {
	// Addr is the source address of the host's reports. It is link-local for MLD, and may be unspecified.
	Addr netip.Addr
	MAC  openflow.MAC
	Port topology.PortID
}

// Result is the outcome of receiving one frame.
type Result struct {
	// Changed lists the groups for which [Querier.Members] may now answer differently.
	Changed []Group
	// Host is the sender of any valid report or leave, even for a link-local group.
	Host *Member
	// Router is set in place of Host for a message from a multicast router.
	Router *RouterMessage
	VLAN   uint16
	// Err says that the frame was malformed, or wraps [ErrTooManyReports] or
	// [ErrTooManyGroups]. With ErrTooManyGroups, the records within the limits still took effect.
	Err error
}

// Querier keeps the memberships of a network's edge ports. It is not safe for concurrent use.
type Querier struct {
	config Config
	// All times are durations since epoch. The epoch is 30 days before the start, so that a
	// zero time can mean "never".
	epoch  time.Time
	ports  map[topology.PortID]*port
	groups map[Group]map[*port]*membership
	vlans  []uint16
	// others has the routers that have won a domain's querier election.
	others map[Domain]otherQuerier

	timers minheap.Heap[time.Duration, timer]
	// startAt is the earliest time for the first query of the next new segment. started counts
	// the segments that have sent their start-up queries.
	startAt time.Duration
	started uint32
}

// port is an edge port.
type port struct {
	id topology.PortID
	// gone says that the port has been removed, so that its pending timers are ignored.
	gone     bool
	segments map[uint16]*segment
	groups   map[Group]*membership
	// sources counts the entries of all source filters on the port.
	sources int
	// sweepAt is when expired members are next removed, or zero if no sweep is scheduled.
	sweepAt time.Duration

	// reportLimit limits received frames. queryLimit limits the group-specific queries that IGMPv3
	// and MLDv2 reports trigger.
	reportLimit, queryLimit *rate.Limiter
	// lastThrottled is the sender of the last frame that exceeded reportLimit.
	lastThrottled openflow.MAC
	// throttleErr is reused for every such frame, so that a flood causes no allocations.
	throttleErr error
	// throttledAt is when the rate limit last dropped a frame. refusedAt is when any limit last
	// dropped a frame or a record.
	throttledAt, refusedAt time.Duration
}

// New returns a querier with no ports.
func New(config Config, now time.Time) *Querier {
	return &Querier{
		config: config.withDefaults(), epoch: now.Add(-30 * 24 * time.Hour),
		ports: map[topology.PortID]*port{}, groups: map[Group]map[*port]*membership{}, others: map[Domain]otherQuerier{},
	}
}

// Matches selects the IGMP and MLD frames. They must go to [Querier.Receive], and not to any host.
func Matches() []openflow.Match {
	matches := []openflow.Match{{EthType: openflow.EthTypeIPv4, IPProto: protoIGMP}}
	for _, kind := range []uint8{mldQuery, mldV1Report, mldDone, mldV2Report} {
		matches = append(matches, openflow.Match{EthType: openflow.EthTypeIPv6, IPProto: protoICMPv6, ICMPv6Type: kind})
	}
	return matches
}

// SetPorts sets the list of edge ports. A new port is queried at once. A port that is no longer
// listed loses its members, and their groups are returned.
func (q *Querier) SetPorts(ports []topology.PortID, now time.Time) (changed []Group) {
	wanted := make(map[topology.PortID]bool, len(ports))
	for _, id := range ports {
		wanted[id] = true
		if q.ports[id] != nil {
			continue
		}
		p := &port{id: id, segments: map[uint16]*segment{}, groups: map[Group]*membership{}}
		p.reportLimit = q.newLimiter()
		p.queryLimit = q.newLimiter()
		q.ports[id] = p
		q.openSegments(p, now.Sub(q.epoch))
	}
	for id, p := range q.ports {
		if wanted[id] {
			continue
		}
		for group := range p.groups {
			q.forget(p, group)
			changed = append(changed, group)
		}
		p.gone = true
		delete(q.ports, id)
	}
	return sorted(changed)
}

// SetVLANs sets the VLANs to query on every port. Each port is also queried untagged, and on the
// VLANs on which it has recently received reports. Ids outside 1 to 4094 are ignored.
func (q *Querier) SetVLANs(vlans []uint16, now time.Time) {
	vlans = slices.DeleteFunc(slices.Clone(vlans), func(id uint16) bool { return id == 0 || id > maxVLAN })
	slices.Sort(vlans)
	vlans = slices.Compact(vlans)
	if slices.Equal(vlans, q.vlans) {
		return
	}
	q.vlans = vlans
	ports := make([]*port, 0, len(q.ports))
	for _, p := range q.ports {
		ports = append(ports, p)
	}
	slices.SortFunc(ports, func(a, b *port) int { return a.id.Compare(b.id) })
	for _, p := range ports {
		q.openSegments(p, now.Sub(q.epoch))
	}
}

// Receive processes a frame that one of this package's matches selected. It only decodes a router's message,
// and ignores frames from a port that is not an edge port. It keeps no reference to the frame.
func (q *Querier) Receive(id topology.PortID, frame []byte, now time.Time) Result {
	p := q.ports[id]
	elapsed := now.Sub(q.epoch)
	if p == nil {
		return Result{}
	}
	if err := q.throttle(p, frame, elapsed); err != nil {
		return Result{Err: err}
	}
	r, err := parse(frame)
	if err != nil {
		return Result{Err: fmt.Errorf("malformed membership report on port %v: %w", id, err)}
	}
	sender := Member{Addr: r.from, MAC: r.mac, Port: id}
	if r.query {
		return Result{Router: r.routerMessage(sender), VLAN: r.vlan}
	}
	result := Result{Host: &sender, VLAN: r.vlan}
	s := q.openSegment(p, r.vlan, elapsed)
	s.reportedAt = elapsed
	for _, rec := range r.records {
		if isLinkLocal(rec.group) || isSourceSpecific(rec.group) && !rec.namesSources() {
			continue
		}
		group := Group{rec.group, r.vlan}
		changed, err := q.apply(p, group, *result.Host, rec, elapsed)
		if changed {
			result.Changed = append(result.Changed, group)
		}
		if err != nil && result.Err == nil {
			p.refusedAt = elapsed
			result.Err = fmt.Errorf("%v cannot join %v on port %v: %w", r.mac, rec.group, id, err)
		}
	}
	result.Changed = sorted(result.Changed)
	return result
}

// Members returns the hosts that want a source's packets to a group, sorted by port and MAC address.
func (q *Querier) Members(group Group, source netip.Addr) []Member {
	var members []Member
	for _, m := range q.groups[group] {
		for _, h := range m.hosts {
			if h.wants(source) {
				members = append(members, h.Member)
			}
		}
	}
	slices.SortFunc(members, func(a, b Member) int { return cmp.Or(a.Port.Compare(b.Port), bytes.Compare(a.MAC[:], b.MAC[:])) })
	return members
}

func isLinkLocal(group netip.Addr) bool {
	const linkScope = 2
	if group.Is4() {
		return group.IsLinkLocalMulticast()
	}
	return group.As16()[1]&0xf <= linkScope
}

// isSourceSpecific reports whether a group is in 232.0.0.0/8 or ff3x::/32 (RFC 4604).
func isSourceSpecific(group netip.Addr) bool {
	if group.Is4() {
		return group.As4()[0] == 232
	}
	raw := group.As16()
	return raw[1]>>4 == 3 && raw[2] == 0 && raw[3] == 0
}

func sorted(groups []Group) []Group {
	slices.SortFunc(groups, Group.compare)
	return slices.Compact(groups)
}

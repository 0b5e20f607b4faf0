package edge

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Both limits are for a port. Only a source's first few packets reach us.
const maxSources, maxPuntsPerSecond = 256, 500

// Sighting is a stream that a policy covers, and where it enters.
type Sighting struct {
	Stream qos.Stream
	Port   topology.PortID
}

// Match selects the sighting's packets. Its flow drops those that no session takes.
func (s Sighting) Match() openflow.Match {
	match := s.Stream.Match()
	match.InPort = s.Port.Number
	return match
}

type source struct {
	policy   *controller.Policy
	packets  uint64
	activeAt time.Time
}

// sourceCookie has an id that no session can have.
func (e *Edge) sourceCookie() uint64 { return e.config.Layout.CookieOf(math.MaxUint32) }

func (e *Edge) sight(from topology.PortID, frame []byte, now time.Time) *topology.Host {
	p := e.ports[from]
	if !p.newSources.Allow(maxPuntsPerSecond, now) {
		e.mute(mute{from, newSources}, now)
		e.complain(from, tooMany("packets a second from new sources", maxPuntsPerSecond), now)
		return nil
	}
	stream, ok := streamOf(frame)
	seen := Sighting{stream, from}
	policy := slices.IndexFunc(e.config.Policies, func(p controller.Policy) bool { return p.Covers(stream) })
	if !ok || policy < 0 || e.sources[seen] != nil {
		return nil
	}
	if p.sources >= maxSources {
		e.complain(from, tooMany("sources", maxSources), now)
		return nil
	}
	p.sources++
	e.sources[seen] = &source{policy: &e.config.Policies[policy], activeAt: now}
	e.revise(from.Switch)
	e.noteGroups(GroupOf(stream))
	return &topology.Host{Addr: stream.Source, VLAN: stream.VLAN, MAC: openflow.MAC(frame[6:]), Port: from}
}

func streamOf(frame []byte) (stream qos.Stream, ok bool) {
	packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.DecodeOptions{Lazy: true, NoCopy: true})
	network := packet.NetworkLayer()
	if network == nil {
		return stream, false
	}
	if tag, tagged := packet.Layer(layers.LayerTypeDot1Q).(*layers.Dot1Q); tagged {
		stream.VLAN = tag.VLANIdentifier
	}
	from, to := network.NetworkFlow().Endpoints()
	stream.Group, _ = netip.AddrFromSlice(to.Raw())
	stream.Source, ok = netip.AddrFromSlice(from.Raw())
	return stream, ok
}

func (e *Edge) forget(seen Sighting) {
	delete(e.sources, seen)
	if p := e.ports[seen.Port]; p != nil {
		p.sources--
	}
	e.revise(seen.Port.Switch)
	e.noteGroups(GroupOf(seen.Stream))
}

// Sources gives each stream that is being sent the first policy that covers it.
func (e *Edge) Sources() map[qos.Stream]*controller.Policy {
	e.mu.Lock()
	defer e.mu.Unlock()
	streams := make(map[qos.Stream]*controller.Policy, len(e.sources))
	for seen, s := range e.sources {
		streams[seen.Stream] = s.policy
	}
	return streams
}

// Expire forgets the sources whose count of packets has stood still for too long.
func (e *Edge) Expire(packets func(Sighting) uint64, timeout time.Duration, now time.Time) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for seen, s := range e.sources {
		if count := packets(seen); count != s.packets {
			s.packets, s.activeAt = count, now
		} else if now.Sub(s.activeAt) > timeout {
			e.forget(seen)
		}
	}
}

package packetsim_test

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/htb"
	"github.com/modacast/modacast/internal/offline"
	"github.com/modacast/modacast/internal/topofile"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv/packetsim"
	"github.com/modacast/modacast/topology"
)

const ms = time.Millisecond

var networks = flag.Int("networks", 100, "how many random networks to simulate")

// scenario is a network that has been booked until it refuses, and its traffic.
type scenario struct {
	packetsim.Network
	sessions []*controller.Session
	// sent is when each source sent each frame. It is nil for one that cheats.
	sent [][]time.Duration
	// fullest is the largest share of any link's reservable rate that is booked.
	fullest float64
}

// randomNetwork has wires that are much faster than their links, as veths are, or no faster.
func randomNetwork(rng *rand.Rand) (controller.Network, map[topology.PortID]packetsim.Link) {
	m := &topofile.Map{Nodes: make([]topofile.Node, 2+rng.IntN(6))}
	for i := range len(m.Nodes) - 1 + rng.IntN(4) {
		cable := topofile.Cable{A: 1 + i%(len(m.Nodes)-1), Rate: topology.Rate(2+rng.IntN(8)) * topology.Mbit}
		cable.Delay, cable.B = time.Duration(rng.IntN(8000))*time.Microsecond, rng.IntN(cable.A)
		m.Cables = append(m.Cables, cable)
	}
	network, links, slowWires := offline.Network(m, 1), map[topology.PortID]packetsim.Link{}, rng.IntN(2) == 0
	for _, port := range network.Graph.Ports {
		cable, _ := network.Graph.Link(port.ID)
		rate, wire := min(port.Rate, 12*topology.Mbit), htb.VirtualWire
		if slowWires {
			wire = rate
		}
		egress := htb.Egress(rate, wire, rate, htb.EthernetFrame)
		network.Switches[port.ID.Switch].Ports[port.ID.Number] = controller.PortState{Egress: egress}
		links[port.ID] = packetsim.Link{Egress: egress, Wire: wire, Delay: cable.Delay.Measured, To: cable.To}
	}
	return network, links
}

func newScenario(t *testing.T, seed uint64) *scenario {
	t.Helper()
	rng := rand.New(rand.NewPCG(seed, 12))
	network, links := randomNetwork(rng)
	s := &scenario{Network: packetsim.Network{Links: links, Stall: time.Duration(1+rng.IntN(5000)) * time.Microsecond, Seed: seed, NoLending: seed%2 == 0}}
	c := controller.New(controller.Config{Allowance: s.Stall})
	// A third of the networks have agents, and there the bounds on skew are tighter.
	skewScale := time.Duration(1)
	if seed%3 == 2 {
		skewScale = 3
		for _, sw := range network.Graph.Switches {
			state := network.Switches[sw.ID]
			state.Holder = qos.TypicalHolder()
			state.Holder.Precision, state.Holder.ClockError = time.Duration(1+rng.IntN(3000))*time.Microsecond, time.Duration(rng.IntN(800))*time.Microsecond
			network.Switches[sw.ID] = state
		}
	}
	for number := range 16 {
		hosts := rng.Perm(len(network.Graph.Switches))
		r := controller.Request{
			Name: fmt.Sprint(number), Source: offline.Addr(hosts[0]), Group: netip.AddrFrom4([4]byte{239, 1, 1, byte(number)}),
			Traffic:  qos.Traffic{Rate: topology.Rate(20_000 + rng.IntN(1_500_000)), Burst: topology.Size(200 + rng.IntN(9000))},
			MaxDelay: time.Duration(20+rng.IntN(250)) * ms, MaxSkew: new(time.Duration(10+rng.IntN(150)) * ms / skewScale),
		}
		for _, host := range hosts[1 : 2+rng.IntN(min(4, len(hosts)-1))] {
			r.Receivers = append(r.Receivers, offline.Addr(host))
		}
		if skewScale > 1 && number%2 == 0 {
			r.Hold = controller.HoldAlways
		}
		session, err := c.Admit(t.Context(), network, r)
		// Taking a refusal's advice books the last of a link.
		if refusal, ok := errors.AsType[*controller.Refusal](err); ok && number >= 6 {
			r.Traffic.Rate, r.MaxDelay = cmp.Or(refusal.MostRate, r.Traffic.Rate), cmp.Or(refusal.LeastDelay, r.MaxDelay)
			r.MaxSkew = new(cmp.Or(refusal.LeastSkew, *r.MaxSkew))
			session, err = c.Admit(t.Context(), network, r)
		}
		if err == nil {
			s.sessions = append(s.sessions, session)
		}
	}
	var busiest topology.PortID
	for _, port := range network.Graph.Ports {
		if share := float64(c.Reserved(port.ID)) / float64(links[port.ID].Egress.Reservable); share > s.fullest {
			busiest, s.fullest = port.ID, share
		}
	}
	for _, session := range s.sessions {
		s.addSource(rng, session, busiest)
	}
	return s
}

// lead returns the least time from a session's first switch to a port of its tree.
func (s *scenario) lead(session *controller.Session, port topology.PortID) time.Duration {
	for _, link := range session.Links[1:] {
		if link.In.Switch == port.Switch {
			return s.Links[link.Out].Delay + s.lead(session, link.Out)
		}
	}
	return 0
}

// addSource times a source's first burst to meet the others' at the busiest port.
// It then sends all that it may: steadily or in whole bursts. Some send far more.
func (s *scenario) addSource(rng *rand.Rand, session *controller.Session, busiest topology.PortID) {
	const start, span = 60 * ms, 150 * ms
	traffic, uplink := session.Traffic, session.Links[0].Hop.Egress.Rate
	size := min(traffic.Burst, []topology.Size{200, 700, 1514, 1514}[rng.IntN(4)])
	cheats, inBursts := rng.IntN(5) == 0, rng.IntN(2) == 0
	if cheats {
		traffic.Rate, traffic.Burst = 2*traffic.Rate, 4*traffic.Burst
	}
	source := packetsim.Source{Plan: session.Plan}
	var sent []time.Duration
	now := start - s.lead(session, busiest)
	// fullAt is when the bucket would be full again if nothing more were sent.
	for fullAt, wireFree := now, now; now < start+span; {
		if ready := fullAt - time.Duration(int64(traffic.Burst-size)*8e9/int64(traffic.Rate)); ready > now && inBursts {
			now = fullAt
		} else {
			now = max(now, ready)
		}
		fullAt, wireFree = max(fullAt, now)+traffic.Rate.TimeFor(size), max(wireFree, now)+uplink.TimeFor(size)
		sent, source.Frames = append(sent, now), append(source.Frames, packetsim.Frame{At: wireFree, Size: size})
	}
	if cheats {
		sent = nil
	}
	s.Sources, s.sent = append(s.Sources, source), append(s.sent, sent)
}

// breaches counts what broke, by kind. It also returns the most of its budget
// that any packet used on a link.
func (s *scenario) breaches() (counts map[string]int, packets int, closest float64) {
	counts = map[string]int{}
	for i, trace := range s.Run() {
		session := s.sessions[i]
		for number, frame := range s.Sources[i].Frames {
			if trace[session.Links[1].Out][number] == packetsim.Lost && s.sent[i] == nil {
				continue
			}
			packets++
			reached, delivered := map[uint64]time.Duration{uint64(session.Plan.Ingress.Switch): frame.At}, []time.Duration(nil)
			for _, link := range session.Links[1:] {
				arrival := trace[link.Out][number]
				took := arrival - reached[uint64(link.Out.Switch)]
				closest, reached[uint64(link.In.Switch)] = max(closest, float64(took)/float64(link.Budget+link.Held)), arrival
				count(counts, "loss", arrival == packetsim.Lost)
				count(counts, "budget", took > link.Budget+link.Held)
				if len(link.Hosts) > 0 {
					delivered = append(delivered, arrival)
				}
			}
			count(counts, "skew", slices.Max(delivered)-slices.Min(delivered) > min(session.Skew, *session.MaxSkew))
			count(counts, "delay", s.sent[i] != nil && slices.Max(delivered)-s.sent[i][number] > session.MaxDelay)
		}
	}
	return counts, packets, closest
}

func count(counts map[string]int, kind string, happened bool) {
	if happened {
		counts[kind]++
	}
}

func TestNoPacketBreaksABound(t *testing.T) {
	var packets, full, held int
	var closest float64
	for seed := range uint64(*networks) {
		s := newScenario(t, seed)
		for _, session := range s.sessions {
			if session.Plan.Hold != nil {
				held++
			}
		}
		counts, timed, nearest := s.breaches()
		if len(counts) > 0 {
			t.Fatalf("seed %d: %v, with %.3f of a budget used", seed, counts, nearest)
		}
		if packets, closest = packets+timed, max(closest, nearest); s.fullest > 0.98 {
			full++
		}
	}
	t.Logf("%d packets; %d held sessions; %d of %d networks had a link over 98%% booked; at most %.4f of a budget was used",
		packets, held, full, *networks, closest)
	if full < *networks*3/4 || closest < 0.9 || held < *networks/2 {
		t.Error("the networks are too easy")
	}
}

func TestSmallerReservationsBreakThem(t *testing.T) {
	broken := map[string]int{}
	for seed := range uint64(60) {
		s := newScenario(t, seed)
		// With HTB's lending, a session still gets what the others leave idle.
		s.NoLending = true
		for i := range s.Sources {
			branches := slices.Clone(s.Sources[i].Plan.Branches)
			for j := range branches {
				branches[j].Queue.Rate /= 2
			}
			s.Sources[i].Plan.Branches = branches
		}
		counts, _, _ := s.breaches()
		for kind := range counts {
			broken[kind]++
		}
	}
	t.Logf("with half the rates, of 60 networks: %v", broken)
	if broken["budget"] < 50 || broken["delay"] == 0 || broken["skew"] == 0 {
		t.Error("the simulation does not notice")
	}
}

func TestEarlierReleasesBreakThem(t *testing.T) {
	broken := 0
	for seed := uint64(2); seed < 90; seed += 3 {
		s := newScenario(t, seed)
		for i := range s.Sources {
			branches := slices.Clone(s.Sources[i].Plan.Branches)
			for j := range branches {
				branches[j].After = 0
			}
			s.Sources[i].Plan.Branches = branches
		}
		if counts, _, _ := s.breaches(); counts["skew"] > 0 {
			broken++
		}
	}
	if t.Logf("with no holding, skew breaks in %d of 30 networks", broken); broken < 8 {
		t.Error("the simulation does not notice")
	}
}

func TestARunRepeatsExactly(t *testing.T) {
	if !reflect.DeepEqual(newScenario(t, 1).Run(), newScenario(t, 1).Run()) {
		t.Error("two runs differ")
	}
}

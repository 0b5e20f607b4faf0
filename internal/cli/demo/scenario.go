package demo

import (
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/modacast/modacast/internal/cli/lab"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/topology"
)

const (
	ms = time.Millisecond
	// LinkRate is the rate of the ring's links.
	LinkRate = 10 * topology.Mbit
)

// Scenario is a network, and the sessions to request on it. Each switch sN has two hosts. Host hN sends and
// receives sessions. Host fN sends flood traffic, and its link has no rate limit.
type Scenario struct {
	Network testenv.Spec
	// Rate is the rate of every link that a session can cross.
	Rate topology.Rate
	// Sessions must all be admitted. A session with no MaxDelay asks for twice the least bounds that are
	// possible.
	Sessions []lab.Session
	// Held lists the sessions whose skew bounds need hold agents. If it is empty, no agent is started.
	Held []lab.Session
	// TooTight is a session that must be refused.
	TooTight lab.Session
	// Legend tells the user which node of the topology file each switch represents.
	Legend string
	// Allowance is that of every switch. Zero means the default.
	Allowance time.Duration
	// RealTime gives the switch process real-time priority.
	RealTime bool
}

// Ring returns six switches in a ring with two chords.
func Ring() Scenario {
	network := withHosts(6, LinkRate, []testenv.Link{
		{A: "s1", B: "s2", Delay: 2 * ms}, {A: "s2", B: "s3", Delay: 6 * ms}, {A: "s3", B: "s4", Delay: 3 * ms},
		{A: "s4", B: "s5", Delay: 8 * ms}, {A: "s5", B: "s6", Delay: 4 * ms}, {A: "s6", B: "s1", Delay: 5 * ms},
		{A: "s1", B: "s4", Delay: 15 * ms}, {A: "s2", B: "s5", Delay: 10 * ms},
	})
	return Scenario{Network: network, Rate: LinkRate, Sessions: ringSessions(), Held: []lab.Session{quiz()}, TooTight: tooTight("h1", "h4", 30*ms)}
}

func withHosts(switches int, rate topology.Rate, links []testenv.Link) testenv.Spec {
	spec := testenv.Spec{Links: links}
	for i := range spec.Links {
		spec.Links[i].Rate = rate
	}
	var flooders []string
	for i := range switches {
		sw := name("s", i)
		host := name("h", i)
		flooder := name("f", i)
		spec.Switches = append(spec.Switches, sw)
		spec.Hosts = append(spec.Hosts, host)
		flooders = append(flooders, flooder)
		spec.Links = append(spec.Links, testenv.Link{A: sw, B: host, Rate: rate}, testenv.Link{A: sw, B: flooder})
	}
	spec.Hosts = append(spec.Hosts, flooders...)
	return spec
}

func name(kind string, node int) string { return kind + strconv.Itoa(node+1) }

func ringSessions() []lab.Session {
	return []lab.Session{
		{Name: "video", MaxDelay: 150 * ms, MaxSkew: 100 * ms, Stream: testenv.Stream{
			Source: "h1", Group: netip.MustParseAddr("239.1.0.1"), Receivers: []string{"h3", "h4", "h5"},
			Rate: 1500 * topology.Kbit, Burst: 9000, Frame: 1500,
		}},
		{Name: "voice", MaxDelay: 100 * ms, MaxSkew: 70 * ms, Stream: testenv.Stream{
			Source: "h2", Group: netip.MustParseAddr("239.1.0.2"), Receivers: []string{"h3", "h5"},
			Rate: 100 * topology.Kbit, Burst: 600, Frame: 200,
		}},
		{Name: "prices", MaxDelay: 120 * ms, MaxSkew: 80 * ms, Stream: testenv.Stream{
			Source: "h6", Group: netip.MustParseAddr("239.1.0.3"), Receivers: []string{"h3", "h4", "h5"},
			Rate: 300 * topology.Kbit, Burst: 3000, Frame: 150,
		}},
	}
}

// quiz returns a session whose skew bound needs holding. Its receivers are 2 ms and 11 ms from its source.
func quiz() lab.Session {
	return lab.Session{Name: "quiz", MaxDelay: 100 * ms, MaxSkew: 15 * ms, Stream: testenv.Stream{
		Source: "h1", Group: netip.MustParseAddr("239.1.0.5"), Receivers: []string{"h2", "h4"},
		Rate: 300 * topology.Kbit, Burst: 1514, Frame: 1514,
	}}
}

func tooTight(source, receiver string, maxDelay time.Duration) lab.Session {
	return lab.Session{Name: "urgent", MaxDelay: maxDelay, Stream: testenv.Stream{
		Source: source, Group: netip.MustParseAddr("239.1.0.4"), Receivers: []string{receiver}, Rate: 200 * topology.Kbit, Burst: 3000,
	}}
}

// Floods returns unicast traffic that loads each of the links with twice its rate. Links that start at a
// host are not flooded.
func Floods(links []lab.Promise, rate topology.Rate) []testenv.Flood {
	var floods []testenv.Flood
	for _, link := range links {
		if link.From[0] != 's' {
			continue
		}
		// Unicast follows the path with the fewest hops, so this flood crosses no other rate-limited link.
		flood := testenv.Flood{From: "f" + link.From[1:], To: link.To, Rate: 2 * rate, Frame: 1514}
		if link.To[0] == 's' {
			flood.To = "f" + link.To[1:]
		}
		if !slices.Contains(floods, flood) {
			floods = append(floods, flood)
		}
	}
	return floods
}

package demo

import (
	"net/netip"
	"slices"
	"time"

	"github.com/modacast/modacast/internal/lab"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/topology"
)

const (
	ms = time.Millisecond
	// LinkRate is the rate of every link that a session can cross.
	LinkRate = 10 * topology.Mbit
)

// Network returns a ring of six switches with two chords. Switch sN has a host
// hN for sessions, and a host fN, on an unlimited link, for floods.
func Network() testenv.Spec {
	spec := testenv.Spec{Links: []testenv.Link{
		{A: "s1", B: "s2", Delay: 2 * ms}, {A: "s2", B: "s3", Delay: 6 * ms}, {A: "s3", B: "s4", Delay: 3 * ms},
		{A: "s4", B: "s5", Delay: 8 * ms}, {A: "s5", B: "s6", Delay: 4 * ms}, {A: "s6", B: "s1", Delay: 5 * ms},
		{A: "s1", B: "s4", Delay: 15 * ms}, {A: "s2", B: "s5", Delay: 10 * ms},
	}}
	for i := range spec.Links {
		spec.Links[i].Rate = LinkRate
	}
	var flooders []string
	for _, n := range "123456" {
		sw, host, flooder := "s"+string(n), "h"+string(n), "f"+string(n)
		spec.Switches, spec.Hosts, flooders = append(spec.Switches, sw), append(spec.Hosts, host), append(flooders, flooder)
		spec.Links = append(spec.Links, testenv.Link{A: sw, B: host, Rate: LinkRate}, testenv.Link{A: sw, B: flooder})
	}
	spec.Hosts = append(spec.Hosts, flooders...)
	return spec
}

// Sessions returns the sessions that fit on [Network].
func Sessions() []lab.Session {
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

// tooTight asks for more than the links have left.
func tooTight() lab.Session {
	return lab.Session{Name: "urgent", MaxDelay: 30 * ms, Stream: testenv.Stream{
		Source: "h1", Group: netip.MustParseAddr("239.1.0.4"), Receivers: []string{"h4"}, Rate: 200 * topology.Kbit, Burst: 3000,
	}}
}

// Floods offers each of these links that leaves a switch twice its rate.
func Floods(links []lab.Promise) []testenv.Flood {
	var floods []testenv.Flood
	for _, link := range links {
		if link.From[0] != 's' {
			continue
		}
		// Unicast takes the fewest hops, so it crosses just this link.
		flood := testenv.Flood{From: "f" + link.From[1:], To: link.To, Rate: 2 * LinkRate, Frame: 1514}
		if link.To[0] == 's' {
			flood.To = "f" + link.To[1:]
		}
		if !slices.Contains(floods, flood) {
			floods = append(floods, flood)
		}
	}
	return floods
}

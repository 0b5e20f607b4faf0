package main

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/modacast/modacast/internal/format/hostnames"
	"github.com/modacast/modacast/internal/testutil/apitest"
	"github.com/modacast/modacast/plugin"
)

const hostsFile = "10.0.0.1 camera\n2001:db8::2 studio\n10.0.0.2 studio\n10.0.0.3 lobby\n2001:db8::4 attic\n10.0.0.254 gateway\n"

func TestHostsAreAcceptedByName(t *testing.T) {
	const terms = " --rate 200kbit --burst 3kB --max-delay 150ms"
	const file = "sessions: [{name: news, source: lobby, receivers: [studio], Group: 239.1.1.2, rate: 200kbit, burst: 3kB, max-delay: 150ms}]"
	onRing(t, plugin.Config{HostNames: must(hostnames.Parse([]byte(hostsFile)))}, func(t *testing.T, ring *apitest.Ring) {
		time.Sleep(5 * time.Second)
		if places := ring.Plugin.Snapshot().Graph.Locate(netip.MustParseAddr("10.0.0.3"), 0); len(places) != 1 {
			t.Errorf("a named host with no session was found in %d places", len(places))
		}
		wantExits(t, []exitCase{
			{"", "session add talk --group 239.1.1.1 --source camera --receiver cellar" + terms, exitUsage, `"cellar" is not an IP address, nor a name`},
			{"", "session add talk --group 239.1.1.1 --source camera --receiver attic" + terms, exitUsage, "not in the family of 239.1.1.1"},
			{"", "session add talk --group 239.1.1.1 --source Camera --receiver studio --json" + terms, 0, `"receiver": "10.0.0.2"`},
			{"", "session join talk lobby --json", 0, `"receiver": "10.0.0.3"`},
			{"", "session leave talk lobby", 0, "talk"},
			{"", "session leave talk lobby", exitUsage, "10.0.0.3 is not a named receiver"},
			{"", "session set talk --open --join-from lobby", 0, "joins from 10.0.0.3/32"},
			{file, "apply -f -", 0, "news  created"},
			{file, "apply -f -", 0, "news  unchanged"},
			{"", "session export", 0, "source: 10.0.0.3"},
		})
	})
}

func TestServeReadsNamesAndAllowances(t *testing.T) {
	var options serveOptions
	cmd := options.command()
	config := "policies: [{name: p, groups: 239.0.0.0/8, sources: [studio], rate: 1Mbit, burst: 3kB, max-delay: 1s}]\n" +
		"route: 10.7.0.0/16=gateway\njoin-from: lobby\nallowance: [2ms, s1=500us]\nhosts: " + tempFile(t, hostsFile)
	options.file = tempFile(t, config)
	if err := options.complete(cmd); err != nil {
		t.Fatal(err)
	}
	got := options.plugin
	studio := netip.MustParsePrefix("10.0.0.2/32")
	if !slices.Contains(got.Policies[0].Sources, studio) || got.Routes[0].Router.String() != "10.0.0.254" || got.Join.From[0].String() != "10.0.0.3/32" {
		t.Errorf("got %v, %v and %v", got.Policies[0].Sources, got.Routes, got.Join)
	}
	if got.Allowance != 2*time.Millisecond || got.Allowances["s1"] != 500*time.Microsecond {
		t.Errorf("got the allowances %v and %v", got.Allowance, got.Allowances)
	}
}

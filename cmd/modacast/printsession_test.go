package main

import (
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/modacast/modacast/internal/server/api"
	"github.com/modacast/modacast/internal/testutil/apitest"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv/fakenet"
)

func TestListAndShowSayThatASessionIsPoliced(t *testing.T) {
	onRing(t, plugin.Config{}, func(t *testing.T, ring *apitest.Ring) {
		wantExits(t, []exitCase{
			{"", addTalk + "--burst 1000B --dry-run", 0, "warning: The burst of 1000 B is below one full frame"},
			{"", addTalk, 0, ""},
		})
		stream := qos.Stream{Source: ring.Addr("h1"), Group: netip.MustParseAddr("239.1.1.1")}
		defer ring.Send("h1", fakenet.Traffic{Stream: stream, Interval: 20 * time.Millisecond, Frame: 1000})()
		time.Sleep(10 * time.Second)
		wantExits(t, []exitCase{
			{"", "session list", 0, "being policed: its rate is short, with 400 kbit/s offered"},
			{"", "session show talk", 0, "Its rate is short: the source offers 400 kbit/s. `modacast measure"},
		})
	})
}

func TestPlanWarnsOfABurstBelowOneFrame(t *testing.T) {
	plan := "plan --topology " + inputFile("topology.yaml") + " --source London --receiver Madrid --rate 200kbit --max-delay 200ms --burst 1kB"
	wantExits(t, []exitCase{{"", plan, 0, "warning: The burst of 1000 B is below one full frame"}})
}

func TestShowGivesEachLinksClass(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hardware := apitest.TypicalHardware("s1")
		hardware.Settings.Limits = []time.Duration{10 * time.Millisecond, 30 * time.Millisecond, 500 * time.Millisecond}
		ring := apitest.NewHardwareRing(t, plugin.Config{}, hardware)
		reach(t, apitest.Servers{defaultAPI: api.Handler(api.Sole(ring.Plugin))})
		wantExits(t, []exitCase{
			{"", addTalk, 0, "CLASS"},
			{"", "session show talk", 0, "2 (30.0 ms)"},
			{"", "session show talk", 0, "+ classes 30.0 ms"},
		})
	})
}

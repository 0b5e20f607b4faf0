package api_test

import (
	"encoding/json"
	"fmt"
	"math"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/modacast/modacast/internal/server/api"
	"github.com/modacast/modacast/internal/testutil/apitest"
	"github.com/modacast/modacast/plugin"
)

func TestClassesAreShown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hardware := apitest.TypicalHardware("s1")
		hardware.Settings.Limits = []time.Duration{10 * time.Millisecond, 30 * time.Millisecond, 500 * time.Millisecond}
		hardware.Settings.Buffer = 19_000
		handler := api.Handler(api.Sole(apitest.NewHardwareRing(t, plugin.Config{}, hardware).Plugin))
		var session api.Session
		must(0, json.Unmarshal([]byte(exchange{"POST /v1/sessions", good, "", 201, ""}.check(t, handler)), &session))
		if t.Failed() {
			return
		}
		shared, own, b := session.Links[1], session.Links[2], session.Breakdown
		if shared.Class != 2 || shared.Queue != 6 || shared.ClassLimit != 30_000 || own.Class != 0 || own.ClassLimit != 0 {
			t.Errorf("the links are %+v", session.Links)
		}
		if b.Classes != 30_000 || b.Distance+b.Allowance+b.Blocking+b.Burst+b.Classes != session.Delay {
			t.Errorf("the delay of %v is made of %+v", session.Delay, b)
		}

		var found api.Topology
		must(0, json.Unmarshal([]byte(exchange{"GET /v1/topology", "", "", 200, ""}.check(t, handler)), &found))
		idle, used := *found.Switches[0].Ports[0].Classes, *found.Switches[0].Ports[1].Classes
		if len(idle) != 3 || len(used) != 3 || found.Switches[1].Ports[0].Classes != nil {
			t.Fatalf("the switches are %+v", found.Switches)
		}
		// The buffer is the second class's scarcer resource. It must hold the burst and 30 ms of the rate.
		class := used[1]
		want := (float64(class.Burst) + 0.03*float64(class.Rate)/8) / 19_000
		if class.Queue != 6 || class.Limit != 30_000 || class.Buffer != 19_000 || class.Rate < 200_000 || class.Burst < 3000 || math.Abs(class.Full-want) > 0.001 {
			t.Errorf("the class is %+v, and should be %.3f full", class, want)
		}
		if idle[1].Full != 0 || used[0].Full != 0 || used[2].Full <= 0 || used[2].Rate != 0 {
			t.Errorf("only the class and the one below it should be in use: %+v and %+v", idle, used)
		}
		metrics := scrape.check(t, handler)
		line := fmt.Sprintf(`modacast_class_full_ratio{class="2",datapath_id="0000000000000001",interface="s1-eth2",port="2",switch="s1"} %v`, class.Full)
		if !strings.Contains(metrics, line) || strings.Count(metrics, "\nmodacast_class_full_ratio") != 9 {
			t.Errorf("the metrics lack %s, or do not have three classes for each port of s1", line)
		}
	})
}

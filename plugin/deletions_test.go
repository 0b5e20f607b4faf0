package plugin_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/testenv/fakenet"
)

func TestAStalledLinkNamesDeletionsWhileTheyLast(t *testing.T) {
	inBubble(t, square(), func(w *world) {
		other := w.otherController()
		w.run(plugin.Config{}, plugin.Embedded{Listener: w.Listener()})
		r := w.request(1, "h1", "h3")
		w.add(r)
		defer w.Send("h1", fakenet.Traffic{Stream: r.Stream(), Interval: 50 * ms})()
		for range 4 {
			w.Wipe("s2")
			time.Sleep(3 * time.Second)
		}
		other("s2", &openflow.FlowMod{Flow: openflow.Flow{Priority: 65000, Match: r.Stream().Match()}})
		for _, c := range []struct {
			after time.Duration
			named bool
		}{{6 * time.Second, true}, {30 * time.Second, false}} {
			time.Sleep(c.after)
			fault := fmt.Sprint(w.status("n1").Fault)
			if !strings.Contains(fault, "none are counted") || strings.Contains(fault, "--attach proxy") != c.named {
				t.Errorf("after %v more, the fault is %s", c.after, fault)
			}
		}
	})
}

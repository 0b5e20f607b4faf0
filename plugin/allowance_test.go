package plugin_test

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/modacast/modacast/internal/testutil/apitest"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin"
)

func TestASwitchGetsItsOwnAllowance(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ring := apitest.NewRing(t, plugin.Config{Allowance: 3 * ms, Allowances: map[string]time.Duration{"s1": ms, "s2": ms, "0x2": 7 * ms}})
		for id, want := range map[openflow.DatapathID]time.Duration{1: ms, 2: 7 * ms, 3: 3 * ms} {
			if got := ring.Plugin.Snapshot().Switches[id].Allowance; got != want {
				t.Errorf("switch %v has the allowance %v, want %v", id, got, want)
			}
		}
	})
}

func TestBadAllowancesAreRefused(t *testing.T) {
	for want, allowances := range map[string]map[string]time.Duration{
		"two allowances": {"10": ms, "0x10": ms},
		"not positive":   {"s1": 0},
		"names no":       {"": ms},
	} {
		if err := (plugin.Config{Allowances: allowances}).Check(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v gave %v, want %q", allowances, err, want)
		}
	}
}

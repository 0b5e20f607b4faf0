package live

import (
	"net"
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/internal/cli/lab"
	"github.com/modacast/modacast/plugin"
)

// deletionWarnings returns a session's warnings about deleted rules.
func (f *fixture) deletionWarnings(t *testing.T, name string) (warnings []string) {
	t.Helper()
	status, err := f.modacast.Session(name)
	check(t, err)
	for _, warning := range status.Warnings {
		if strings.Contains(warning, "keeps deleting") {
			warnings = append(warnings, warning)
		}
	}
	return warnings
}

func TestAControllerThatKeepsDeletingOurRulesIsNamed(t *testing.T) {
	f := startNetwork(t, chain())
	f.attach(t, lab.Options{Host: func(l net.Listener) plugin.Host { return plugin.Beside{Listener: l} }})
	session := talk(1, "h1", "h2", "h3")
	f.add(t, session)

	// Each round deletes the flows of s2, and the meter of s1, whose loss no switch reports.
	// The rules of s3 are wiped once, and otherwise only modacast deletes any there.
	const wipe = "ovs-ofctl -O OpenFlow13 del-flows s2; ovs-ofctl -O OpenFlow13 del-meters s1"
	f.sh(t, "for rules in flows groups meters; do ovs-ofctl -O OpenFlow13 del-$rules s3; sleep 0.1; done")
	for range 2 {
		f.sh(t, wipe)
		time.Sleep(2 * time.Second)
		passing := talk(2, "h1", "h3")
		f.add(t, passing)
		f.remove(t, passing.Name)
		time.Sleep(800 * ms)
		if early := f.deletionWarnings(t, session.Name); len(early) > 0 {
			t.Fatalf("two wipes or fewer gave %q", early)
		}
	}
	eventually(t, func() string {
		f.sh(t, wipe)
		time.Sleep(700 * ms)
		all := strings.Join(f.deletionWarnings(t, session.Name), "\n")
		if !strings.Contains(all, "from s1,") || !strings.Contains(all, "from s2,") || strings.Count(all, "--attach proxy") != 2 {
			return "the warnings are not for s1 and s2 alone: " + all
		}
		return ""
	})

	f.serveToDoctor(t).awaitWarnings(t, "DOCTOR --attach beside", "switch-risk s1", "switch-risk s2")

	t.Run("a stalled link names the cause", func(t *testing.T) {
		needLong(t)
		// Deletions stall a link only when they fall just before each count. A flow that drops the stream does so every time.
		const drop = "priority=65000,udp,nw_dst=239.0.0.0/8"
		f.sh(t, "ovs-ofctl -O OpenFlow13 add-flow s2 "+drop+",actions=drop")
		f.run(t, 7*time.Second, nil, session)
		f.awaitFault(t, session.Name, "none are counted at its far end: another controller keeps deleting our rules")
		f.sh(t, "ovs-ofctl -O OpenFlow13 --strict del-flows s2 "+drop)
		f.run(t, 2*time.Second, nil, session)
		f.awaitFault(t, session.Name, "")
	})

	// A deletion in the middle of a repair makes the switch refuse a flow. A full table does so at a time of our choosing.
	f.sh(t, `ovs-vsctl -- --id=@t create flow_table flow_limit=1 overflow_policy=refuse -- set bridge s2 flow_tables:0=@t
		ovs-ofctl -O OpenFlow13 del-flows s2`)
	f.awaitFault(t, session.Name, "another controller keeps deleting our rules")
	_, err := f.modacast.Add(t.Context(), talk(3, "h2", "h1").Request(f.Network))
	wantError(t, err, "--attach proxy")
	f.sh(t, "ovs-vsctl clear bridge s2 flow_tables")

	t.Run("the warning is withdrawn", func(t *testing.T) {
		needLong(t)
		time.Sleep(20 * time.Second)
		f.awaitFault(t, session.Name, "")
		eventually(t, func() string { return strings.Join(f.deletionWarnings(t, session.Name), "\n") })
	})
}

func TestReconnectsAreNotTakenForDeletions(t *testing.T) {
	needLong(t)
	f := start(t, chain())
	session := talk(1, "h1", "h2")
	f.add(t, session)
	for range 4 {
		f.sh(t, `target=$(ovs-vsctl get-controller s2); ovs-vsctl del-controller s2
			ovs-ofctl -O OpenFlow13 del-flows s2; ovs-vsctl set-controller s2 $target`)
		time.Sleep(2500 * ms)
		f.awaitFault(t, session.Name, "")
		if warnings := f.deletionWarnings(t, session.Name); len(warnings) > 0 {
			t.Fatalf("a reconnect gave %q", warnings)
		}
	}
}

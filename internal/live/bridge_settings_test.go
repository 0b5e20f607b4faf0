package live

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/internal/cli/doctor"
	"github.com/modacast/modacast/internal/server/api"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/qos/auto"
	"github.com/modacast/modacast/qos/ovsdb"
	"github.com/modacast/modacast/topology"
)

const standaloneWarning = "ovs-vsctl set-fail-mode s1 secure"

type describingQueues interface {
	qos.Queues
	qos.Describer
}

// openAuto opens the back end among the switches. This process has no OVS_RUNDIR that leads to their database.
func (f *fixture) openAuto(t *testing.T) (backend *auto.Backend) {
	t.Helper()
	check(t, f.Do("", func() (err error) {
		backend, err = auto.Open(auto.Choice{}, ovsdb.Config{})
		return err
	}))
	t.Cleanup(func() { check(t, backend.Close()) })
	return backend
}

func awaitStandaloneWarning(t *testing.T, backend describingQueues, port topology.Port, want bool) {
	t.Helper()
	eventually(t, func() string {
		_, err := backend.Ensure(port, nil)
		warnings := backend.Describe(port.ID).Warnings
		if err != nil || strings.Contains(fmt.Sprint(warnings), standaloneWarning) != want {
			return fmt.Sprintf("%s has the error %v and the warnings %q", port.Name, err, warnings)
		}
		return ""
	})
}

func TestBridgeSettingsReachBothBackEnds(t *testing.T) {
	spec := pair()
	spec.Links[1].Rate = 10 * mbit
	p := patient{startNetwork(t, spec), program(t)}
	first := p.switchPort(t, 1, 1)
	second := p.switchPort(t, 1, 2)
	elsewhere := p.switchPort(t, 2, 1)

	backends := map[string]func(*testing.T) describingQueues{
		"tc": func(t *testing.T) describingQueues { return p.openAuto(t) },
		"ovsdb": func(t *testing.T) describingQueues {
			return p.openOVSDB(t, ovsdb.Config{Servers: []string{"unix:" + p.runDir(t) + "/db.sock"}})
		},
	}
	// The tc back end comes first, since OVSDB queues delete the ports' limiters.
	for _, name := range []string{"tc", "ovsdb"} {
		t.Run(name, func(t *testing.T) {
			backend := backends[name](t)
			p.sh(t, "ovs-vsctl del-fail-mode s1")
			awaitStandaloneWarning(t, backend, first, true)
			awaitStandaloneWarning(t, backend, second, true)
			awaitStandaloneWarning(t, backend, elsewhere, false)
			p.sh(t, standaloneWarning)
			awaitStandaloneWarning(t, backend, first, false)

			// With ovs-vswitchd stopped, only the database changes, so the test needs no card, DPDK or AF_XDP.
			resume := p.suspend(t, "ovs-vswitchd")
			for _, c := range []struct{ set, unset, want string }{
				{"interface s1-eth2 type=afxdp", "interface s1-eth2 type=system", "AF_XDP"},
				{"interface s1-eth2 type=afxdp-nonpmd", "interface s1-eth2 type=system", "type=system"},
				{"interface s1-eth2 type=dpdkvhostuserclient", "interface s1-eth2 type=system", "DPDK"},
				{"open_vswitch . other_config:hw-offload=true", "open_vswitch . other_config:hw-offload=false", "restart Open vSwitch"},
			} {
				p.sh(t, "ovs-vsctl --no-wait set "+c.set)
				awaitEnsure(t, backend, second, nil, c.want)
				p.sh(t, "ovs-vsctl --no-wait set "+c.unset)
				awaitEnsure(t, backend, second, nil, "<nil>")
			}
			resume()
		})
	}

	t.Run("a port waits for a slow database", func(t *testing.T) {
		bare := p.switchPort(t, 2, 2)
		resumeSwitch := p.suspend(t, "ovs-vswitchd")
		p.sh(t, "ovs-vsctl --no-wait set interface s2-eth2 type=afxdp")
		resumeDatabase := p.suspend(t, "ovsdb-server")
		backend := p.openAuto(t)
		for range 5 {
			if _, err := backend.Ensure(bare, nil); !errors.Is(err, qos.ErrSettling) {
				t.Errorf("before the database answers, the port gives %v", err)
			}
			time.Sleep(20 * ms)
		}
		resumeDatabase()
		awaitEnsure(t, backend, bare, nil, "AF_XDP")
		p.sh(t, "ovs-vsctl --no-wait set interface s2-eth2 type=system")
		resumeSwitch()
	})

	t.Run("doctor", func(t *testing.T) {
		p.sh(t, "ovs-vsctl add-port s1 fast -- set interface fast type=dpdk")
		dpdk := p.wantFault(t, "DOCTOR", doctor.PortType, "fast")
		p.sh(t, "ovs-vsctl del-port fast -- set open_vswitch . other_config:hw-offload=true")
		offload := p.wantFault(t, "DOCTOR", doctor.PortType, "db.sock")
		if dpdk.Command+offload.Command != "" {
			t.Errorf("no command can fix %+v or %+v", dpdk, offload)
		}
	})
}

func TestBridgeSettingsFromADatabaseThatComesAndGoes(t *testing.T) {
	needLong(t)
	p := startNetwork(t, pair())
	p.stopDaemon(t, "ovsdb-server")
	first := p.switchPort(t, 1, 1)
	backend := p.openAuto(t)
	awaitEnsure(t, backend, first, nil, "<nil>")
	if warnings := backend.Describe(first.ID).Warnings; !strings.Contains(fmt.Sprint(warnings), "are not checked") {
		t.Errorf("with no database, the warnings are %q", warnings)
	}
	p.startDatabase(t)
	p.sh(t, "ovs-vsctl set-fail-mode s1 standalone")
	awaitStandaloneWarning(t, backend, first, true)
	p.stopDaemon(t, "ovsdb-server")
	awaitStandaloneWarning(t, backend, first, true)
	p.startDatabase(t)
	p.sh(t, standaloneWarning)
	awaitStandaloneWarning(t, backend, first, false)
}

func TestBridgeSettingsReachSessions(t *testing.T) {
	p := patient{startNetwork(t, pair()), program(t)}
	p.sh(t, "ovs-vsctl del-fail-mode s1")
	modacast, err := serve(t, p.Network, p.binary)
	check(t, err)
	modacast.awaitAPI(t)
	session := talk(1, "h1", "h2")
	modacast.session(t, 0, nil, addLine(p.Network, session))
	awaitWarnings := func(want int) {
		eventually(t, func() string {
			var shown api.Session
			modacast.session(t, 0, &shown, "show "+session.Name)
			if strings.Count(fmt.Sprint(shown.Warnings), standaloneWarning) != want {
				return fmt.Sprintf("the warnings are %q, want %d of the fail mode", shown.Warnings, want)
			}
			return ""
		})
	}
	awaitWarnings(1)
	if out, err := p.Exec(t.Context(), "", p.binary, "doctor"); err == nil || !strings.Contains(out, "FAULT s1: its fail-mode") {
		t.Errorf("doctor ended with %v, and printed:\n%s", err, out)
	}
	// The fault covers the session's warning.
	p.awaitWarnings(t, "DOCTOR")
	p.cure(t, "DOCTOR", doctor.FailMode, "s1")
	awaitWarnings(0)

	t.Run("AF_XDP", func(t *testing.T) {
		modacast.session(t, 0, nil, "remove "+session.Name)
		p.sh(t, "ovs-vsctl set interface s2-eth2 type=afxdp-nonpmd options:xdp-mode=generic")
		if reason := p.sh(t, "ovs-vsctl get interface s2-eth2 error"); reason != "[]\n" {
			t.Skip("this machine has no AF_XDP: " + reason)
		}
		add := p.binary + " session " + addLine(p.Network, session)
		p.awaitSuccess(t, add+" 2>&1 | grep AF_XDP || { "+p.binary+" session remove "+session.Name+"; false; }")
		p.cure(t, "DOCTOR", doctor.PortType, "s2-eth2")
		p.awaitSuccess(t, add)
		p.awaitPing(t)
	})
}

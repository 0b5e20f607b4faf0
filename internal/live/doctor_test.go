package live

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/cli/doctor"
	"github.com/modacast/modacast/internal/server/api"
	"github.com/modacast/modacast/internal/testutil/need"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/testenv"
)

// patient is a network that `modacast doctor` is run on.
type patient struct {
	*fixture
	binary string
}

func pair() testenv.Spec {
	return testenv.Spec{Switches: []string{"s1", "s2"}, Hosts: []string{"h1", "h2"}, Links: []testenv.Link{
		{A: "s1", B: "s2", Rate: 10 * mbit}, {A: "s1", B: "h1"}, {A: "s2", B: "h2"},
	}}
}

// examine runs a command line, in which DOCTOR stands for the doctor, and checks its exit status.
// The doctor runs in the switches' namespace, so the only serve that it can reach is the test's own.
func (p patient) examine(t *testing.T, line string) (report doctor.Report) {
	t.Helper()
	line = "unset MODACAST_API MODACAST_API_CA MODACAST_TOKEN MODACAST_TOKEN_FILE; " + line
	out, err := p.Exec(t.Context(), "", "sh", "-c", strings.Replace(line, "DOCTOR", p.binary+" doctor --json", 1))
	if json.Unmarshal([]byte(out), &report) != nil {
		t.Fatalf("%s printed %q: %v", line, out, err)
	}
	exit, failed := errors.AsType[*exec.ExitError](err)
	if failed != (len(report.Faults) > 0) || failed && exit.ExitCode() != 1 {
		t.Errorf("%s found %+v, and ended with %v", line, report.Faults, err)
	}
	return report
}

func (p patient) wantWell(t *testing.T, line string) {
	t.Helper()
	if report := p.examine(t, line); len(report.Faults) > 0 || report.Ports == 0 {
		t.Fatalf("%s found %+v", line, report)
	}
}

// wantFault returns the only fault, which must be of this check and subject.
func (p patient) wantFault(t *testing.T, line string, check doctor.Check, subject string) doctor.Finding {
	t.Helper()
	faults := p.examine(t, line).Faults
	if len(faults) != 1 || faults[0].Check != check || !strings.HasSuffix(faults[0].Subject, subject) || faults[0].Fix == "" {
		t.Fatalf("%s found %+v, want only %s of %s", line, faults, check, subject)
	}
	return faults[0]
}

// warnings returns the check and the subject of each warning, in order.
func (p patient) warnings(t *testing.T, line string) (found []string) {
	t.Helper()
	for _, warning := range p.examine(t, line).Warnings {
		found = append(found, string(warning.Check)+" "+warning.Subject)
	}
	return found
}

// awaitWarnings waits until there are exactly these warnings.
func (p patient) awaitWarnings(t *testing.T, line string, want ...string) {
	t.Helper()
	eventually(t, func() string {
		if got := p.warnings(t, line); !slices.Equal(got, want) {
			return fmt.Sprintf("%s warned of %q, want %q", line, got, want)
		}
		return ""
	})
}

// serveToDoctor serves the API of the fixture's plugin at the default address among the switches, where the doctor asks.
func (f *fixture) serveToDoctor(t *testing.T) patient {
	t.Helper()
	listener, err := f.Listen(t.Context(), client.DefaultAddress)
	check(t, err)
	server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: api.Handler(api.Sole(f.modacast.Plugin)), ReadHeaderTimeout: time.Minute}}
	server.Start()
	t.Cleanup(server.Close)
	return patient{f, program(t)}
}

// cure runs the fix for the only fault.
func (p patient) cure(t *testing.T, line string, check doctor.Check, subject string) {
	t.Helper()
	p.sh(t, "RATE=10mbit; "+p.wantFault(t, line, check, subject).Command)
	p.wantWell(t, line)
}

func TestDoctorNamesEachMistakeAndItsFix(t *testing.T) {
	need.Programs(t, "setpriv", "nsenter")
	p := patient{startNetwork(t, pair()), program(t)}
	const addFlow = "ovs-ofctl -O OpenFlow13 add-flow s1 "
	p.sh(t, addFlow+"priority=65000,arp,actions=drop;"+addFlow+"priority=59999,actions=drop;"+addFlow+"cookie=0x6d6f646100000001,priority=60001,actions=drop")
	snapshot := func() []string { return append(p.installed(t), p.sh(t, "ovs-vsctl get open_vswitch . next_cfg")) }
	before := snapshot()
	p.wantWell(t, "DOCTOR")
	wantSame(t, "the set-up after the doctor", before, snapshot())

	for _, c := range []struct {
		name, mistake, flags string
		check                doctor.Check
		subject              string
	}{
		{"OpenFlow 1.0 only", "ovs-vsctl set bridge s1 protocols=OpenFlow10", "", doctor.Version, "s1"},
		{"no controller", "ovs-vsctl del-controller s2", "", doctor.Controller, "s2"},
		{"another controller", "ovs-vsctl set-controller s2 tcp:127.0.0.1:6633", "--openflow :6653", doctor.Controller, "s2"},
		{"a way past the proxy", "ovs-vsctl set-controller s2 tcp:127.0.0.1:6633 tcp:127.0.0.1:6653", "--attach proxy", doctor.Controller, "s2"},
		{"ssl where tcp is expected", "ovs-vsctl set-controller s2 ssl:127.0.0.1:6653", "", doctor.Controller, "s2"},
		{"a foreign qdisc", "tc qdisc add dev s1-eth2 root handle 7: htb", "", doctor.Qdisc, "s1-eth2"},
		{"a foreign QoS", "ovs-vsctl set port s2-eth2 qos=@q -- --id=@q create qos type=linux-htb", "", doctor.Qdisc, "s2-eth2"},
		{"an unknown rate", "ip link add card up type bridge; ovs-vsctl add-port s1 card", "", doctor.LinkRate, "card"},
		{"a missing interface", "ovs-vsctl add-port s1 gone", "", doctor.OpenVSwitch, "gone"},
	} {
		t.Run(c.name, func(t *testing.T) {
			p.sh(t, c.mistake)
			p.cure(t, "DOCTOR "+c.flags, c.check, c.subject)
		})
	}

	for _, c := range []struct{ name, match, flags, advice string }{
		{"a flow for all", "priority=60000", "", "--priority 60001"},
		{"an IPv4 flow", "priority=65535,in_port=1,vlan_tci=0/0x1fff,udp,nw_src=10.0.0.0/8,nw_dst=239.0.0.0/8", "", "--attach proxy"},
		{"an IPv6 flow", "table=3,priority=9,dl_vlan=5,dl_dst=01:00:00:00:00:00/01:00:00:00:00:00,ipv6,ipv6_dst=ff3e::/16",
			"--table 3 --priority 9", "--priority 10"},
	} {
		t.Run(c.name, func(t *testing.T) {
			p.sh(t, addFlow+c.match+",actions=drop")
			fault := p.wantFault(t, "DOCTOR "+c.flags, doctor.Flows, "s1")
			raises := strings.HasPrefix(c.advice, "--priority")
			if fault.Command != "" || !strings.Contains(fault.Fix, c.advice) || strings.Contains(fault.Fix, "--priority") != raises {
				t.Errorf("got %+v, want no command and the advice %s", fault, c.advice)
			}
			if raises {
				p.wantWell(t, "DOCTOR "+c.flags+" "+c.advice)
			}
			// The match that the finding shows must identify the flow.
			_, shown, _ := strings.Cut(fault.Problem, ",")
			shown, _, _ = strings.Cut(shown, ")")
			p.sh(t, "ovs-ofctl -O OpenFlow13 --strict del-flows s1 "+shown)
			p.wantWell(t, "DOCTOR "+c.flags)
		})
	}

	t.Run("switches with TLS", func(t *testing.T) {
		p.sh(t, "ovs-vsctl set-controller s1 ssl:127.0.0.1:6653")
		p.cure(t, "DOCTOR --openflow-cert cert.pem", doctor.Controller, "s2")
		p.sh(t, "ovs-vsctl set-controller s1 tcp:127.0.0.1:6653 -- set-controller s2 tcp:127.0.0.1:6653")
	})

	t.Run("the wrong way to attach", func(t *testing.T) {
		p.sh(t, "ovs-vsctl set-controller s2 tcp:127.0.0.1:6633 tcp:127.0.0.1:6653")
		for mode, want := range map[string]string{"beside": "s1", "embedded": "s2"} {
			notes := p.examine(t, "DOCTOR --attach "+mode).Notes
			if notes = slices.DeleteFunc(notes, func(f doctor.Finding) bool { return f.Check != doctor.Controller }); len(notes) != 1 || notes[0].Subject != want {
				t.Errorf("with --attach %s it noted %+v, want one note on %s", mode, notes, want)
			}
		}
	})

	t.Run("open sessions beside another controller", func(t *testing.T) {
		notes := slices.DeleteFunc(p.examine(t, "DOCTOR --attach beside").Notes, func(f doctor.Finding) bool { return f.Check != doctor.Joins })
		if len(notes) != 1 || notes[0].Subject != "s2" || !strings.Contains(notes[0].Problem, "--join-from") {
			t.Errorf("it noted %+v, want one note on s2", notes)
		}
	})

	t.Run("checksum offload", func(t *testing.T) {
		_, err := p.Exec(t.Context(), "h2", "ethtool", "-K", "h2-eth1", "tx", "on")
		check(t, err)
		if out, _ := p.Exec(t.Context(), "", p.binary, "doctor"); !strings.Contains(out, "FAULT s2-eth2: ") || !strings.Contains(out, "$ nsenter") {
			t.Errorf("for people, it prints:\n%s", out)
		}
		p.cure(t, "DOCTOR", doctor.Offload, "s2-eth2")
	})

	t.Run("no serve", p.testWithoutServe)
	t.Run("a port's risks are warnings", p.testPortRisks)

	t.Run("no rights", func(t *testing.T) {
		p.wantFault(t, "setpriv --bounding-set=-net_admin DOCTOR", doctor.Rights, "this machine")
		p.sh(t, "chmod 0 $OVS_RUNDIR/db.sock")
		p.wantFault(t, "setpriv --bounding-set=-all DOCTOR", doctor.Rights, "db.sock")
		p.wantWell(t, "DOCTOR")
	})

	t.Run("no meters", func(t *testing.T) {
		p.sh(t, "cd $OVS_RUNDIR; mv s1.mgmt real")
		stop := playMeterlessSwitch(t, filepath.Join(p.runDir(t), "s1.mgmt"))
		p.wantFault(t, "DOCTOR", doctor.Meters, "s1")
		stop()
		p.sh(t, "cd $OVS_RUNDIR; mv real s1.mgmt")
		p.wantWell(t, "DOCTOR")
	})

	t.Run("over ssl", func(t *testing.T) {
		keys := p.makeKeys(t)
		p.restartDatabase(t, keys)
		line := fmt.Sprintf("DOCTOR --ovsdb %s --ovsdb-key %s --ovsdb-cert %s --ovsdb-ca ", sslServer, keys.key, keys.cert)
		p.sh(t, "ovs-vsctl del-controller s1")
		p.cure(t, line+keys.ca, doctor.Controller, "s1")
		if fault := p.wantFault(t, line+keys.otherCA, doctor.OpenVSwitch, sslServer); !strings.Contains(fault.Problem, "unknown authority") {
			t.Errorf("with the wrong CA: %+v", fault)
		}
		p.wantFault(t, line+keys.ca+" --queues 2=ovsdb", doctor.Queues, "s2")
	})

	t.Run("no Open vSwitch", func(t *testing.T) {
		p.stopDaemon(t, "ovsdb-server")
		p.wantFault(t, "DOCTOR", doctor.OpenVSwitch, "db.sock")
		p.startDatabase(t)
		p.wantWell(t, "DOCTOR")
		p.stopDaemon(t, "ovs-vswitchd")
		if faults := p.examine(t, "DOCTOR").Faults; !slices.ContainsFunc(faults, func(f doctor.Finding) bool { return f.Check == doctor.OpenVSwitch }) {
			t.Errorf("without ovs-vswitchd, it found %+v", faults)
		}
	})
}

func (p patient) testWithoutServe(t *testing.T) {
	for _, c := range []struct {
		line  string
		notes int
	}{{"DOCTOR", 0}, {"DOCTOR --api 127.0.0.1:8654", 1}, {"MODACAST_API=:8653 DOCTOR", 1}} {
		report := p.examine(t, c.line)
		notes := slices.DeleteFunc(report.Notes, func(f doctor.Finding) bool { return f.Check != doctor.Serve })
		if len(notes) != c.notes || len(report.Faults)+len(report.Warnings) > 0 {
			t.Errorf("%s found %+v, want only %d notes on serve", c.line, report, c.notes)
		}
	}
}

func (p patient) testPortRisks(t *testing.T) {
	// The short queue of far is no risk, since sessions get queues of their own on a switch's port.
	p.sh(t, `ip link set s1-eth1 alias `+strings.Repeat("x", 250)+`
		ip link add near type veth peer name far
		ovs-vsctl add-port s1 near -- add-port s2 far
		tc qdisc add dev far root pfifo limit 10`)
	_, err := p.Exec(t.Context(), "h1", "tc", "qdisc", "replace", "dev", "h1-eth1", "root", "handle", "5:", "pfifo", "limit", "10")
	check(t, err)
	// A host's qdisc is read only in a namespace that has a name or a process, as Mininet's hosts and containers do.
	resident := exec.CommandContext(t.Context(), "sleep", "60")
	check(t, p.Do("h1", resident.Start))
	t.Cleanup(func() { _ = resident.Wait() })
	p.awaitWarnings(t, "DOCTOR", "port-risk s1-eth1", "host-queue s1-eth2")
	out, err := p.Exec(t.Context(), "", p.binary, "doctor")
	if err != nil || !strings.Contains(out, "WARN  s1-eth2: ") || !strings.Contains(out, "only 10 frames") || !strings.Contains(out, "Warnings: 2.") {
		t.Errorf("it ended with %v, and printed:\n%s", err, out)
	}
	p.sh(t, "ip link set s1-eth1 alias ''; ovs-vsctl del-port near -- del-port far")
	_, err = p.Exec(t.Context(), "h1", "tc", "qdisc", "change", "dev", "h1-eth1", "root", "handle", "5:", "pfifo", "limit", "1000")
	check(t, err)
	p.awaitWarnings(t, "DOCTOR")
}

// playMeterlessSwitch answers one connection as Open vSwitch does on a kernel that has no meters.
func playMeterlessSwitch(t *testing.T, path string) (stop func()) {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "unix", path)
	check(t, err)
	var playing sync.WaitGroup
	playing.Go(func() {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		defer func() { _ = conn.Close() }()
		for err == nil {
			var envelope openflow.Envelope
			envelope, err = openflow.ReadEnvelope(conn)
			switch envelope.Message.(type) {
			case *openflow.FeaturesRequest:
				envelope.Message = &openflow.FeaturesReply{DatapathID: 1}
			case *openflow.BarrierRequest:
				envelope.Message = &openflow.BarrierReply{}
			case *openflow.Query[openflow.MeterFeatures]:
				envelope.Message = &openflow.Page[openflow.MeterFeatures]{Entries: make([]openflow.MeterFeatures, 1)}
			case *openflow.Query[openflow.FlowStats]:
				envelope.Message = &openflow.Page[openflow.FlowStats]{}
			}
			if err == nil {
				err = openflow.WriteEnvelope(conn, envelope)
			}
		}
	})
	return func() {
		_ = listener.Close()
		playing.Wait()
	}
}

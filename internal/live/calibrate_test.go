package live

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/cli/calibrate"
	"github.com/modacast/modacast/internal/cli/canary"
	"github.com/modacast/modacast/internal/cli/demo"
	"github.com/modacast/modacast/internal/cli/lab"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/topology"
)

// stall stops a process for a time.
func stall(t *testing.T, pid int, span time.Duration) {
	if err := syscall.Kill(pid, syscall.SIGSTOP); err != nil {
		t.Error(err)
	}
	time.Sleep(span)
	if err := syscall.Kill(pid, syscall.SIGCONT); err != nil {
		t.Error(err)
	}
}

// cue is a writer that calls act in the background, once for each write that has some text.
type cue struct {
	sync.WaitGroup
	text    string
	act     func()
	written strings.Builder
}

func (c *cue) Write(data []byte) (int, error) {
	if bytes.Contains(data, []byte(c.text)) {
		c.Go(c.act)
	}
	return c.written.Write(data)
}

// calibrate runs the command, and calls act when its progress has some text.
func (s *server) calibrate(t *testing.T, line, text string, act func()) (report calibrate.Report, status int, progress string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), s.binary, strings.Fields("calibrate --json "+line)...)
	var out bytes.Buffer
	stderr := &cue{text: text, act: act}
	cmd.Stdout = &out
	cmd.Stderr = stderr
	exited, err := s.network.Spawn(cmd)
	check(t, err)
	if <-exited == nil {
		check(t, json.Unmarshal(out.Bytes(), &report))
	}
	stderr.Wait()
	return report, cmd.ProcessState.ExitCode(), stderr.written.String()
}

// calibrationStall is how long the switch is stopped while it is calibrated.
const calibrationStall = 150 * ms

// wantCovered checks that the first switch's measurement and recommendation cover a stall.
func wantCovered(t *testing.T, report calibrate.Report, method calibrate.Method, m *calibrate.Measurement) {
	t.Helper()
	sw := report.Switches[0]
	t.Logf("%+v, %v", m, report.Flags)
	if sw.Method != method || m.Samples < 20 || m.Limit.Duration() < calibrationStall || sw.Recommended < m.Limit*3/2 || sw.Allowance.Duration() != allowance {
		t.Errorf("got %+v", sw)
	}
	given, err := time.ParseDuration(strings.TrimPrefix(report.Flags[1], sw.Name+"="))
	if err != nil || given != sw.Recommended.Duration() {
		t.Errorf("the flags are %v", report.Flags)
	}
}

func TestCalibrationCoversAStall(t *testing.T) {
	const stalled = calibrationStall
	f := startNetwork(t, twoSwitches(testenv.Link{A: "s1", B: "s2", Rate: 10 * mbit}))
	s, err := serve(t, f.Network, program(t))
	check(t, err)
	api := f.client(t, client.DefaultAddress)
	eventually(t, func() string {
		if network, err := api.Topology(t.Context()); err != nil || !network.Settled || len(network.Links) != 2 {
			return fmt.Sprint(network, err)
		}
		return ""
	})
	pid, err := lab.SwitchProcess(t.Context(), f.Network)
	check(t, err)
	stallSoon := func() {
		time.Sleep(200 * ms)
		stall(t, pid, stalled)
	}

	t.Run("frames", func(t *testing.T) {
		var cached string
		report, status, progress := s.calibrate(t, "--duration 600ms --load-cpu 1 --load-rate 10mbit", "again under", func() {
			cached, _ = f.Exec(t.Context(), "", "ovs-appctl", "dpctl/dump-flows")
			stallSoon()
		})
		if status != 0 || len(report.Switches) != 2 {
			t.Fatalf("status %d: %s", status, progress)
		}
		sw := report.Switches[0]
		wantCovered(t, report, calibrate.Frames, sw.Loaded)
		if sw.Idle.Limit.Duration() >= stalled || sw.Loaded.Worst.Duration() < stalled*2/3 || report.Load.Rate < 5*mbit {
			t.Errorf("idle %+v, loaded %+v, under %v", sw.Idle, sw.Loaded, report.Load)
		}
		if flows := strings.Count(cached, "0x88b6"); sw.Idle.Firsts == 0 || flows < sw.Idle.Firsts {
			t.Errorf("%d first packets made %d datapath flows", sw.Idle.Firsts, flows)
		}
		if bridges := f.sh(t, "ovs-vsctl list-br"); strings.Contains(bridges, canary.Name) {
			t.Errorf("it left its bridge behind: %s", bridges)
		}
	})
	t.Run("a new session ends the load", func(t *testing.T) {
		_, status, progress := s.calibrate(t, "--duration 30s --load-cpu 1", "Timing frames", func() {
			_, err := f.Exec(t.Context(), "", s.binary, strings.Fields(
				"session add talk --source 10.0.0.1 --group 239.1.1.1 --receiver 10.0.0.2 --rate 200kbit --burst 3000B --max-delay 1s")...)
			if err != nil {
				t.Error(err)
			}
		})
		if status != 3 || !strings.Contains(progress, "was stopped") {
			t.Errorf("status %d: %s", status, progress)
		}
	})
	t.Run("a load is refused beside a session", func(t *testing.T) {
		_, status, progress := s.calibrate(t, "--load-cpu 1", "Timing", func() { t.Error("it added its bridge") })
		if status != 3 || !strings.Contains(progress, `"talk"`) {
			t.Errorf("status %d: %s", status, progress)
		}
	})
	t.Run("probes beside a session", func(t *testing.T) {
		report, status, progress := s.calibrate(t, "--duration 600ms s2", "Probing", stallSoon)
		if status != 0 || len(report.Switches) != 1 || report.Switches[0].Name != "s2" {
			t.Fatalf("status %d: %s", status, progress)
		}
		wantCovered(t, report, calibrate.Probes, &report.Switches[0].Idle)
	})
}

// stallingListener calls a function before a probe is sent through a session's queue.
type stallingListener struct {
	net.Listener
	before func()
}

type stallingConn struct {
	net.Conn
	before func()
}

func (l stallingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return stallingConn{conn, l.before}, nil
}

func (c stallingConn) Write(data []byte) (int, error) {
	// A queue probe's source address ends with the queue's number, which is below 256. The probes' Ethernet type follows.
	source := topology.ProbeMAC(0)
	if _, rest, found := bytes.Cut(data, source[:5]); found && len(rest) > 2 && rest[1] == 0x88 && rest[2] == 0xb5 {
		c.before()
	}
	return c.Conn.Write(data)
}

func TestABrokenLinkSaysThatItsSwitchStalled(t *testing.T) {
	needLong(t)
	const stalled = 30 * ms
	f := startNetwork(t, twoSwitches(testenv.Link{A: "s1", B: "s2", Rate: 10 * mbit}))
	pid, err := lab.SwitchProcess(t.Context(), f.Network)
	check(t, err)
	var stalling atomic.Bool
	var stalls sync.WaitGroup
	t.Cleanup(stalls.Wait)
	f.attach(t, lab.Options{Allowance: 5 * ms, Listener: func(l net.Listener) net.Listener {
		return stallingListener{l, func() {
			if stalling.Load() {
				stalls.Go(func() { stall(t, pid, stalled) })
				time.Sleep(2 * ms)
			}
		}}
	}})
	session := steady(talk(1, "h1", "h2"))
	session.MaxDelay, session.MaxSkew = 40*ms, 0
	f.add(t, session)
	stalling.Store(true)
	f.awaitFault(t, session.Name, "or its control channel stalled for")
	f.awaitEventText(t, string(plugin.EventBroken))
	events := f.eventsSoFar()
	t.Log(events)
	wanted := regexp.MustCompile(`broken .*; switch s[12] or its control channel stalled for (\S+) in the last 10 s, over the allowance of 5ms`)
	found := wanted.FindStringSubmatch(events)
	if found == nil {
		t.Fatal("no broken event names the stall")
	}
	if length, err := time.ParseDuration(found[1]); err != nil || length < stalled/2 {
		t.Errorf("a stall of %v was reported as %s", stalled, found[1])
	}
}

// childCalled returns the id of a process's child that has a name.
func childCalled(parent int, name string) int {
	files, _ := filepath.Glob("/proc/[0-9]*/stat")
	for _, file := range files {
		text, _ := os.ReadFile(file)
		if fields := strings.Fields(string(text)); len(fields) > 3 && fields[1] == "("+name+")" && fields[3] == strconv.Itoa(parent) {
			pid, _ := strconv.Atoi(fields[0])
			return pid
		}
	}
	return 0
}

func TestTheDemoNamesTheStallThatBrokeIt(t *testing.T) {
	needLong(t)
	needNetwork(t)
	const stalled = 200 * ms
	cmd := exec.CommandContext(t.Context(), program(t), "demo", "--json", "--allowance", "12ms")
	progress := &cue{text: "Flooding", act: func() {
		time.Sleep(3 * time.Second)
		if pid := childCalled(cmd.Process.Pid, "ovs-vswitchd"); pid != 0 {
			stall(t, pid, stalled)
		}
	}}
	cmd.Stderr = progress
	out, _ := cmd.Output()
	progress.Wait()
	var report demo.Report
	if err := json.Unmarshal(out, &report); err != nil || report.Holds || cmd.ProcessState.ExitCode() != 1 {
		t.Fatalf("%v, status %d: %s", err, cmd.ProcessState.ExitCode(), progress.written.String())
	}
	t.Log(strings.Join(append(report.Causes, report.Advice...), "\n"))
	blamed := 0
	for _, miss := range report.Misses {
		if miss.Explained && miss.Stall.Of == demo.SwitchProcess && miss.Stall.Length.Duration() >= stalled {
			blamed++
		}
	}
	if blamed < len(report.Misses)/2 || blamed == 0 || !strings.Contains(strings.Join(report.Advice, " "), "--allowance") {
		t.Errorf("the stall is blamed for %d of %d packets", blamed, len(report.Misses))
	}
}

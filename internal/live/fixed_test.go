package live

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/cli/lab"
	"github.com/modacast/modacast/internal/testutil/need"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv"
)

const (
	// asNobody runs a program with no privilege. Only root may enter the folder of Open vSwitch's sockets.
	asNobody = "setpriv --reuid 65534 --regid 65534 --clear-groups --inh-caps -all --bounding-set -all "
	// fixedLink is the port of s1 that leads to s2.
	fixedLink = "s1-eth1"
)

var shellBlock = regexp.MustCompile("(?s)```sh\n(.*?)```")

// fixedManual returns the manual's recipe, and the flags that it gives serve.
func fixedManual(t *testing.T) (recipe, flags string) {
	t.Helper()
	page, err := os.ReadFile("/run/docs/fixed-queues.md")
	check(t, err)
	blocks := shellBlock.FindAllStringSubmatch(string(page), 2)
	flags, serves := strings.CutPrefix(strings.TrimSpace(blocks[1][1]), "modacast serve ")
	if !serves {
		t.Fatalf("the manual's second example is %q", flags)
	}
	return blocks[0][1], flags
}

// fixedLab is a network with fixed queues, and an unprivileged serve.
type fixedLab struct {
	patient
	flags, state string
	server       *server
	remote       *client.Client
	sessions     []lab.Session
	admitted     []client.Session
}

func newFixedLab(t *testing.T, f *fixture, flags string) *fixedLab {
	t.Helper()
	need.Programs(t, "setpriv")
	// Only its owner may enter the parent of t.TempDir.
	state, err := os.MkdirTemp("", "state") //nolint:usetesting // See above.
	check(t, err)
	t.Cleanup(func() { check(t, os.RemoveAll(state)) })
	check(t, os.Chown(state, 65534, 65534))
	return &fixedLab{patient: patient{f, program(t)}, flags: flags, state: state, remote: f.client(t, client.DefaultAddress)}
}

func (l *fixedLab) serve(t *testing.T, moreFlags string) {
	t.Helper()
	words := strings.Fields(asNobody + l.binary + " serve --state " + l.state + " " + l.flags + " " + moreFlags)
	cmd := exec.Command(words[0], words[1:]...) //nolint:noctx // The network ends it.
	cmd.Stderr = t.Output()
	exited, err := l.Spawn(cmd)
	check(t, err)
	l.server = &server{l.binary, l.Network, cmd.Process, exited}
}

func (l *fixedLab) admit(t *testing.T, session lab.Session) error {
	admitted, err := l.remote.Add(t.Context(), l.wire(session))
	if err == nil {
		l.sessions = append(l.sessions, session)
		l.admitted = append(l.admitted, admitted)
	}
	return err
}

// awaitPlan waits until a session would be admitted.
func (l *fixedLab) awaitPlan(t *testing.T, session lab.Session) (plan client.Session) {
	t.Helper()
	eventually(t, func() string {
		var err error
		if plan, err = l.remote.Preview(t.Context(), l.wire(session)); err != nil {
			return err.Error()
		}
		return ""
	})
	return plan
}

func (l *fixedLab) awaitActive(t *testing.T) {
	t.Helper()
	eventually(t, func() string {
		list, err := l.remote.Sessions(t.Context())
		if err != nil || len(list.Sessions) != len(l.sessions) {
			return fmt.Sprintf("serve has %d of %d sessions: %v", len(list.Sessions), len(l.sessions), err)
		}
		for _, session := range list.Sessions {
			if session.Status != "active" {
				return fmt.Sprintf("%s is %s: %s", session.Name, session.Status, session.Reason)
			}
		}
		return ""
	})
}

// breaches checks every packet of every session, and logs the worst delay in each class of a port.
func (l *fixedLab) breaches(t *testing.T, port string, traces []testenv.Trace) (breaches []string) {
	t.Helper()
	type tally struct {
		sessions, packets, lost int
		worst, budget           time.Duration
	}
	classes := map[qos.QueueID]tally{}
	for i, session := range l.sessions {
		promises := promisesOf(l.Network, session, l.admitted[i])
		breaches = append(breaches, session.Breaches(promises, traces[i])...)
		for j, link := range l.admitted[i].Links {
			if link.Interface == port {
				got, sum := traces[i].Between(promises[j].From, promises[j].To), classes[link.Queue]
				classes[link.Queue] = tally{sum.sessions + 1, sum.packets + got.Count, sum.lost + got.Lost, max(sum.worst, got.Max), promises[j].Bound}
			}
		}
	}
	for _, queue := range slices.Sorted(maps.Keys(classes)) {
		c := classes[queue]
		t.Logf("%s, queue %d: %d sessions, %d packets, %d lost, the worst in %v of a budget of %v", port, queue, c.sessions, c.packets, c.lost, c.worst, c.budget)
	}
	return breaches
}

func (l *fixedLab) wantAllKept(t *testing.T, port string, traces []testenv.Trace) {
	t.Helper()
	if breaches := l.breaches(t, port, traces); len(breaches) > 0 {
		t.Errorf("%d promises were broken, such as:\n%s", len(breaches), strings.Join(breaches[:min(len(breaches), 10)], "\n"))
	}
}

// fixedFloods overfill the link between the switches, and the link to h2.
func fixedFloods() []testenv.Flood {
	return []testenv.Flood{{From: "f1", To: "h2", Rate: 3 * mbit, Frame: 1514}, {From: "h4", To: "h2", Rate: mbit, Frame: 1514}}
}

func checkFixedQueues(t *testing.T) {
	f := startNetwork(t, testenv.Spec{
		KernelDatapath: true, Switches: []string{"s1", "s2"}, Hosts: []string{"h1", "h2", "h3", "h4", "f1"},
		Links: []testenv.Link{{A: "s1", B: "s2"}, {A: "s1", B: "h1"}, {A: "s2", B: "h2"}, {A: "s1", B: "h3"}, {A: "s2", B: "h4"}, {A: "s1", B: "f1"}},
	})
	recipe, flags := fixedManual(t)
	f.sh(t, recipe)
	l := newFixedLab(t, f, flags)
	wide := "--log-level warn --fixed-frame 1518B --allowance " + guestAllowance.String()
	l.serve(t, wide)
	l.awaitSettled(t, l.remote)
	t.Run("Doctor", l.checkDoctor)
	l.fill(t)

	// A receiver joins and serve is killed and restarted, while every source sends all that it may.
	l.wantAllKept(t, fixedLink, l.during(t, 3*time.Second, fixedFloods(), l.sessions, func() {
		joined, err := l.remote.Change(t.Context(), l.sessions[0].Name, client.Change{Add: []string{l.Addr("h4").String()}})
		check(t, err)
		if len(joined.Windows) != 3 {
			t.Errorf("after the join, the receivers are %+v", joined.Windows)
		}
		wantError(t, l.server.stop(t, syscall.SIGKILL), "killed")
		l.serve(t, wide)
		l.awaitActive(t)
		l.awaitOverflow(t, fixedLink)
	}))
	var err error
	l.admitted[0], err = l.remote.Session(t.Context(), l.sessions[0].Name)
	check(t, err)
	l.sessions[0].Receivers = []string{"h2", "h3", "h4"}
	l.wantAllKept(t, fixedLink, l.run(t, time.Second, fixedFloods(), l.sessions...))

	_, err = l.remote.TestPriorities(t.Context(), client.PriorityTestRequest{DatapathID: "0000000000000001", Port: 1})
	wantError(t, err, "sessions cross the port")
	t.Run("TCP", l.checkOffloadedFlood)

	// The control has the same rules, sources and floods, on a link of the same rate with no priorities.
	check(t, l.server.stop(t, syscall.SIGINT))
	l.sh(t, "ovs-vsctl remove qos "+fixedLink+" queues 1 2 3")
	breaches := l.breaches(t, fixedLink, l.run(t, 1500*ms, fixedFloods(), l.sessions...))
	if !slices.ContainsFunc(breaches, func(breach string) bool { return strings.Contains(breach, "h1 to h2 took") }) {
		t.Errorf("without priorities, the flood must break a session's delay bound: %q", breaches)
	}
}

// fill admits sessions until no class has room for another. It starts with the tightest bound that can be kept.
func (l *fixedLab) fill(t *testing.T) {
	t.Helper()
	next := func(bound time.Duration) lab.Session {
		session := talk(byte(1+len(l.sessions)), "h1", "h2", "h3")
		session.Rate, session.Burst, session.Frame, session.MaxDelay, session.MaxSkew = 24*kbit, 1514, 1514, bound, bound
		return session
	}
	// Each bound rules out the classes that the last one allowed. The margin covers the drift of the links' estimates.
	const margin = 10 * ms
	bounds := []time.Duration{time.Second}
	plan := l.awaitPlan(t, next(time.Second))
	for err := error(nil); err == nil; plan, err = l.remote.Preview(t.Context(), l.wire(next(plan.Delay.Duration()-margin))) {
		bounds = append(bounds, plan.Delay.Duration()+margin)
	}
	var err error
	for _, bound := range slices.Backward(bounds) {
		for err = nil; err == nil; {
			err = l.admit(t, next(bound))
		}
		if _, refused := errors.AsType[*client.Refusal](err); !refused {
			t.Fatal(err)
		}
	}
	t.Logf("after %d sessions within %v: %v", len(l.sessions), bounds, err)
	used := map[qos.QueueID]bool{}
	for _, session := range l.admitted {
		for _, link := range session.Links {
			used[link.Queue] = used[link.Queue] || link.Interface == fixedLink
		}
	}
	if !used[1] || !used[2] || !used[3] {
		t.Fatalf("the sessions use the queues %v of %s, want all three", used, fixedLink)
	}
}

// checkOffloadedFlood shows that the recipe's TBF is both needed and enough.
func (l *fixedLab) checkOffloadedFlood(t *testing.T) {
	needLong(t)
	// The test network turns its hosts' offloads off.
	_, err := l.Exec(t.Context(), "f1", "ethtool", "-K", l.Interface("f1"), "tx", "on", "tso", "on")
	check(t, err)
	stop := l.floodTCP(t, "f1", "h2")
	l.wantAllKept(t, fixedLink, l.run(t, 4*time.Second, nil, l.sessions...))
	stop()

	l.sh(t, "tc qdisc replace dev "+fixedLink+" parent 1:1 pfifo")
	sender := l.dialUDP(t, "f1", "h2")
	var worst time.Duration
	for _, trace := range l.during(t, 3*time.Second, nil, l.sessions, func() { sendOffloaded(t, sender) }) {
		worst = max(worst, trace.Between("s1", "s2").Max)
	}
	t.Logf("without the TBF, a packet took %v", worst)
	// A noisy guest has wide budgets, so this compares with the longest of the classes' limits.
	if worst < 161*ms {
		t.Error("offloaded packets must break a class's limit")
	}
	l.sh(t, "tc qdisc replace dev "+fixedLink+" parent 1:1 tbf rate 10gbit burst 2000 limit 200000")
	l.wantAllKept(t, fixedLink, l.during(t, 2*time.Second, nil, l.sessions, func() { sendOffloaded(t, sender) }))
}

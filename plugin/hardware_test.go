package plugin_test

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/testutil/apitest"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/topology"
)

// hardwareKind is a kind of network with hardware switches in it.
type hardwareKind struct {
	name string
	// mixed leaves every second switch with a queue for each session.
	mixed, noRewrite bool
}

var hardwareKinds = []hardwareKind{
	{"all", false, false}, {"mixed", true, false}, {"all without rewriting", false, true}, {"mixed without rewriting", true, true},
}

// of returns the kind's set-up for a network. The limits and the buffer are given, so that the proofs know them.
func (k hardwareKind) of(spec testenv.Spec) apitest.Hardware {
	h := apitest.TypicalHardware()
	for i, sw := range spec.Switches {
		if !k.mixed || i%2 == 0 {
			h.Switches = append(h.Switches, sw)
		}
	}
	h.Profile.NoRewrite = k.noRewrite
	h.Settings.Limits = []time.Duration{6 * ms, 15 * ms, 40 * ms}
	h.Settings.Buffer = 30_000
	return h
}

// useHardware must come before the plugin starts.
func (w *world) useHardware(h apitest.Hardware) {
	w.hardware = h
	h.Install(w.Network)
}

func (w *world) isHardware(id openflow.DatapathID) bool {
	return slices.ContainsFunc(w.hardware.Switches, func(sw string) bool { return w.ID(sw) == id })
}

// Queues returns a new back end for the switches, of whichever kinds they are.
func (w *world) Queues() qos.Queues {
	queues, err := w.hardware.Queues(w.Network)
	w.check(err)
	return queues
}

// onHardware runs a test on the square, and then audits what it has left. change may be nil.
func onHardware(t *testing.T, kind hardwareKind, change func(*apitest.Hardware), test func(w *world)) {
	t.Helper()
	inBubble(t, square(), func(w *world) {
		h := kind.of(w.spec)
		if change != nil {
			change(&h)
		}
		w.useHardware(h)
		w.run(plugin.Config{}, plugin.Embedded{Listener: w.Listener()})
		test(w)
		time.Sleep(2 * time.Second)
		w.check(w.audit())
	})
}

func onEveryKind(t *testing.T, test func(w *world, kind hardwareKind)) {
	for _, kind := range hardwareKinds {
		t.Run(kind.name, func(t *testing.T) { onHardware(t, kind, nil, func(w *world) { test(w, kind) }) })
	}
}

func (w *world) wantNothingRefused() {
	w.Helper()
	if refusals := w.Refusals(); len(refusals) > 0 {
		w.Errorf("the switches were sent what they lack:\n%s", strings.Join(refusals, "\n"))
	}
}

func TestAJoinOnHardwareDisturbsNobody(t *testing.T) {
	onEveryKind(t, func(w *world, _ hardwareKind) {
		r := w.request(1, "h1", "h2")
		r.Open = true
		w.add(r)
		wantAll := w.send(r.Stream(), 5*ms)
		w.Join("h3", r.Group, 0)
		w.awaitReach(2*time.Second, r.Stream(), "h2 h3")
		time.Sleep(time.Second)
		w.check(w.audit())
		w.Leave("h3", r.Group, 0)
		w.awaitReach(5*time.Second, r.Stream(), "h2")
		wantAll("h2")
		w.wantNothingRefused()
	})
}

func TestChangingClassesLosesNoPacket(t *testing.T) {
	onEveryKind(t, func(w *world, kind hardwareKind) {
		r := w.request(1, "h1", "h2", "h3")
		r.Traffic.Burst = 1500
		before := w.add(r)
		wantAll := w.send(r.Stream(), 5*ms)
		err := w.update(r.Name, func(r *controller.Request) { r.MaxDelay = 70 * ms })
		time.Sleep(time.Second)
		wantAll("h2", "h3")
		after := w.status(r.Name)
		if kind.noRewrite {
			if _, refused := errors.AsType[*controller.Refusal](err); !refused || !strings.Contains(err.Error(), "rewrit") || after.Delay != before.Delay {
				w.Errorf("got %v and a delay of %v, want a refusal that names rewriting", err, after.Delay)
			}
		} else if err != nil || after.Links[1].Hop.Class >= before.Links[1].Hop.Class {
			w.Errorf("got %v, and class %d after class %d", err, after.Links[1].Hop.Class, before.Links[1].Hop.Class)
		}
		w.wantNothingRefused()
	})
}

func TestARepairOnHardwareSparesTheOtherReceivers(t *testing.T) {
	onEveryKind(t, func(w *world, _ hardwareKind) {
		r := w.request(1, "h1", "h2", "h3")
		session := w.add(r)
		wantAll := w.send(r.Stream(), 5*ms)
		at := slices.IndexFunc(session.Links, func(link controller.Link) bool { return link.To == "s3" })
		w.SetPortUp(w.Port(session.Links[at].From, "s3"), false)
		w.awaitReach(time.Second, r.Stream(), "h2 h3")
		time.Sleep(time.Second)
		wantAll("h2")
		w.wantStanding(r.Name, "h3", controller.Served, "")
	})
}

// fill adds sessions from h1 to h2 until one is refused, and returns that request and the refusal.
func (w *world) fill(traffic qos.Traffic) (controller.Request, error) {
	w.Helper()
	for number := range 100 {
		r := w.request(number, "h1", "h2")
		r.Traffic = traffic
		if _, err := w.modacast.Add(w.Context(), r); err != nil {
			if _, refused := errors.AsType[*controller.Refusal](err); !refused || number == 0 {
				w.Fatalf("session %d got %v", number, err)
			}
			return r, err
		}
		w.check(w.proveClasses())
	}
	w.Fatal("no session was refused")
	return controller.Request{}, nil
}

func TestPreemptionFreesAClass(t *testing.T) {
	onEveryKind(t, func(w *world, _ hardwareKind) {
		r, _ := w.fill(qos.Traffic{Rate: 200 * kbit, Burst: 8000})
		r.Priority, r.Preempt = 1, true
		w.add(r)
		w.check(w.proveClasses())
		w.wantStanding(r.Name, "h2", controller.Served, "")
		w.wantNews("pre-empt")
	})
}

func TestRunningOutOfGroupsOrMetersIsARefusal(t *testing.T) {
	for _, c := range []struct {
		lack   string
		change func(*apitest.Hardware)
	}{
		{"group", func(h *apitest.Hardware) { h.Profile.Groups = 6 }},
		{"meter", func(h *apitest.Hardware) { h.Profile.Meters = 4 }},
	} {
		onHardware(t, hardwareKinds[0], c.change, func(w *world) {
			r, err := w.fill(qos.Traffic{Rate: 20 * kbit, Burst: 500})
			if !strings.Contains(err.Error(), c.lack) {
				t.Errorf("got %v, want a lack of %ss", err, c.lack)
			}
			// What one session frees must serve the next, however often that happens.
			for range 10 {
				_, err = w.modacast.Remove(w.modacast.Sessions()[0].Name)
				w.check(err)
				w.add(r)
				r.Name += "a"
				r.Group = r.Group.Next()
			}
			w.wantNothingRefused()
		})
	}
}

func TestSlowInstallationDoesNotTimeOut(t *testing.T) {
	slow := func(h *apitest.Hardware) { h.Profile.InstallTime = 25 * ms }
	onHardware(t, hardwareKinds[0], slow, func(w *world) {
		// While the forwarding rules are being installed, probes wait behind them and the links seem longer than they are.
		time.Sleep(15 * time.Second)
		results := make(chan error)
		for number := range 8 {
			r := w.request(number, "h1", "h2", "h3")
			r.Traffic = qos.Traffic{Rate: 20 * kbit, Burst: 1514}
			go func() {
				_, err := w.modacast.Add(w.Context(), r)
				results <- err
			}()
		}
		for range 8 {
			if err := <-results; err != nil {
				t.Error(err)
			}
		}
		time.Sleep(10 * time.Second)
		if news := w.news(); strings.Count(news, "admitted") != strings.Count(news, "\n") {
			t.Errorf("want only admissions, got:\n%s", news)
		}
	})
}

func TestASwitchThatIgnoresSetQueueIsRefused(t *testing.T) {
	ignoring := func(h *apitest.Hardware) { h.Profile.IgnoresSetQueue = true }
	onHardware(t, hardwareKinds[1], ignoring, func(w *world) {
		if _, err := w.modacast.Add(w.Context(), w.request(1, "h1", "h2")); err == nil || !strings.Contains(err.Error(), "set_queue") {
			t.Errorf("got %v, want a refusal that names set_queue", err)
		}
	})
}

func TestARestartOnHardwareTouchesNoRule(t *testing.T) {
	for _, kind := range hardwareKinds {
		folder := t.TempDir()
		inBubble(t, square(), func(w *world) {
			w.useHardware(kind.of(w.spec))
			l, end := w.begin(folder, plugin.Config{})
			r := w.request(1, "h1", "h2", "h3")
			w.add(r)
			w.add(w.request(2, "h1", "h4"))
			time.Sleep(5 * time.Second)
			loads := w.modacast.Snapshot().Loads
			rules := map[string]openflow.Rules{}
			for _, sw := range w.spec.Switches {
				rules[sw] = w.Rules(sw)
			}
			wantAll := w.send(r.Stream(), 20*ms)
			l.left.Store(-1)
			_ = end()

			w.begin(folder, plugin.Config{})
			time.Sleep(5 * time.Second)
			wantAll("h2", "h3")
			w.wantNews()
			w.check(w.audit())
			if now := w.modacast.Snapshot().Loads; len(now) == 0 || !maps.Equal(now, loads) {
				t.Errorf("%s: the loads were %v, and are %v", kind.name, loads, now)
			}
			for sw, before := range rules {
				// Flows are listed by age, so one that was installed again would have moved.
				if now := w.Rules(sw); !reflect.DeepEqual(now, before) {
					t.Errorf("%s: the rules of %s have changed", kind.name, sw)
				}
			}
		})
	}
}

func TestTheProofOfClassesCanFail(t *testing.T) {
	for _, c := range []struct {
		want  string
		spoil func(w *world)
	}{
		{"in class 3", func(w *world) { w.hardware.Settings.Buffer /= 2 }},
		{"can be reached after", func(w *world) {
			w.hardware.Settings.Limits = []time.Duration{200 * ms, 300 * ms, 400 * ms}
			w.hardware.Settings.Buffer *= 100
		}},
		{"no class", func(w *world) { w.hardware.Settings.Queues = []qos.QueueID{1, 2, 3} }},
		// Sessions of the lowest class are then in the highest.
		{"in class 1", func(w *world) { w.hardware.Settings.Queues = []qos.QueueID{5, 6, 7} }},
		{"in class", func(w *world) { w.SetRate(w.Port("s1", "s2"), 10*topology.Mbit/2) }},
	} {
		inBubble(t, square(), func(w *world) {
			w.useHardware(hardwareKinds[0].of(w.spec))
			w.run(plugin.Config{}, plugin.Embedded{Listener: w.Listener()})
			_, _ = w.fill(qos.Traffic{Rate: 200 * kbit, Burst: 8000})
			w.check(w.audit())
			c.spoil(w)
			if err := w.audit(); !strings.Contains(fmt.Sprint(err), c.want) {
				t.Errorf("got %v, want %q", err, c.want)
			}
		})
	}
}

package plugin_test

import (
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/topology"
)

// agents only keep their duties. The live tests have real ones.
type agents struct {
	lost  chan openflow.DatapathID
	ports map[openflow.DatapathID]openflow.PortNo

	mu     sync.Mutex
	dead   map[openflow.DatapathID]error
	duties map[openflow.DatapathID][]qos.Duty
}

// newAgents gives each switch a port for its agent.
func (w *world) newAgents() *agents {
	a := &agents{
		lost: make(chan openflow.DatapathID, 8), ports: map[openflow.DatapathID]openflow.PortNo{},
		dead: map[openflow.DatapathID]error{}, duties: map[openflow.DatapathID][]qos.Duty{},
	}
	for _, sw := range w.spec.Switches {
		a.ports[w.ID(sw)] = w.AddPort(sw).Number
	}
	return a
}

func withAgents(t *testing.T, test func(w *world, holders *agents)) {
	t.Helper()
	inBubble(t, fork(), func(w *world) {
		holders := w.newAgents()
		w.run(plugin.Config{Holders: holders}, plugin.Embedded{Listener: w.Listener()})
		test(w, holders)
	})
}

func (a *agents) Ensure(sw topology.Switch, _ []topology.Port, duties []qos.Duty) (qos.Holder, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.dead[sw.ID] != nil {
		return qos.Holder{}, a.dead[sw.ID]
	}
	a.duties[sw.ID] = duties
	return qos.Holder{Port: a.ports[sw.ID], Precision: ms, Buffer: 100_000, FramesPerSecond: 5000}, nil
}

func (*agents) Count(openflow.DatapathID) map[qos.Stream]qos.HoldCount { return nil }
func (a *agents) Lost() <-chan openflow.DatapathID                     { return a.lost }

func (a *agents) Release(sw openflow.DatapathID) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.duties, sw)
	return nil
}

func (a *agents) set(sw openflow.DatapathID, fault error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.dead[sw] = fault
	a.lost <- sw
}

func (a *agents) of(sw openflow.DatapathID) []qos.Duty {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.duties[sw]
}

// fork has h2 5 ms from the source, h3 45 ms and h4 20 ms.
func fork() testenv.Spec {
	spec := testenv.Spec{Switches: []string{"s1", "s2", "s3", "s4"}, Hosts: []string{"h1", "h2", "h3", "h4"}}
	for i, delay := range []time.Duration{5 * ms, 45 * ms, 20 * ms} {
		spec.Links = append(spec.Links, testenv.Link{A: "s1", B: spec.Switches[i+1], Rate: 10 * mbit, Delay: delay})
	}
	for i, host := range spec.Hosts {
		spec.Links = append(spec.Links, testenv.Link{A: spec.Switches[i], B: host, Rate: 100 * mbit})
	}
	return spec
}

func (w *world) together(number int, receivers ...string) controller.Request {
	r := w.request(number, "h1", receivers...)
	r.MaxDelay, r.MaxSkew = 100*ms, new(10*ms)
	return r
}

func TestWithoutAgentsARefusalSaysThatHoldingWouldWork(t *testing.T) {
	simulate(t, fork(), plugin.Config{}, func(w *world) {
		for bound, want := range map[time.Duration]bool{10 * ms: true, ms: false} {
			r := w.together(1, "h2", "h3")
			r.MaxSkew = &bound
			_, err := w.modacast.Add(w.Context(), r)
			if wantRefusal(t, err, controller.CauseSkew); strings.Contains(err.Error(), "holding would have worked") != want {
				t.Errorf("within %v: %v", bound, err)
			}
		}
	})
}

func TestPacketsAreHeldOnlyWhereNeededAndNoLonger(t *testing.T) {
	withAgents(t, func(w *world, holders *agents) {
		loose, asked, never := w.request(2, "h1", "h2", "h3"), w.request(3, "h1", "h2"), w.together(4, "h2", "h3")
		asked.Hold, never.Hold = controller.HoldAlways, controller.HoldNever
		_, err := w.modacast.Add(w.Context(), never)
		if wantRefusal(t, err, controller.CauseSkew); w.add(loose).Plan.Hold != nil || w.add(asked).Plan.Hold == nil {
			t.Error("holding does not go by the request")
		}
		_, err = w.modacast.Remove(asked.Name)
		w.check(err)

		held := w.add(w.together(1, "h2", "h3"))
		near, far := holders.of(2)[0].Releases[0].After, holders.of(3)[0].Releases[0].After
		slack := far - held.Links[2].Budget
		if near != far || slack < 0 || slack > allowance+2*ms || held.Skew > 10*ms || held.Delay > 100*ms || !holders.of(1)[0].Stamp {
			t.Errorf("they are released after %v and %v, with a skew of %v and a delay of %v", near, far, held.Skew, held.Delay)
		}

		// A receiver that fits within the same time moves nobody.
		w.check(w.update("n1", func(r *controller.Request) { r.Receivers = append(r.Receivers, w.Addr("h4")) }))
		if after := w.status("n1"); after.Plan.Labelled || holders.of(4)[0].Releases[0].After != far || holders.of(2)[0].Releases[0].After != near {
			t.Errorf("a join gave %+v", after.Windows)
		}
		w.check(w.update("n1", func(r *controller.Request) { r.Receivers = r.Receivers[:1] }))
		w.await(2*time.Second, "the end of holding", func() bool { return len(holders.of(1))+len(holders.of(2)) == 0 })
		w.awaitReach(0, held.Stream(), "h2")
	})
}

func TestAnAgentsRoomIsBooked(t *testing.T) {
	withAgents(t, func(w *world, _ *agents) {
		for want, traffic := range map[string]qos.Traffic{
			"can send 5000 more frames a second": {Rate: 2 * mbit, Burst: 1000}, "has 100000 B of buffer free": {Rate: mbit, Burst: 1000},
		} {
			r := w.together(1, "h2", "h3")
			if r.Traffic = traffic; traffic.Rate == mbit {
				// So slow a link needs a long hold.
				r.MaxDelay, r.Traffic.Burst, r.MaxSkew, r.Hold = 2*time.Second, 70_000, nil, controller.HoldAlways
			}
			if _, err := w.modacast.Add(w.Context(), r); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
	})
}

func TestADeadAgentDegradesOnlyItsOwnSessions(t *testing.T) {
	withAgents(t, func(w *world, holders *agents) {
		hit, spared := w.add(w.together(1, "h2", "h3")), w.add(w.together(2, "h2", "h4"))
		holders.set(3, errors.New("its agent has died"))
		w.awaitReach(20*ms, hit.Stream(), "h2 h3")
		time.Sleep(3 * time.Second)
		w.wantStanding("n1", "h2", controller.Degraded, "it is delivered unheld, with no bound on skew: switch s3: its agent has died")
		if status := w.status("n2"); status.Session != spared || status.Fault != nil || w.status("n1").Delay > 100*ms {
			t.Errorf("the other session is %+v", status)
		}
		holders.set(3, nil)
		w.await(time.Second, "holding again", func() bool { return w.status("n1").Fault == nil && len(holders.of(3)) == 1 })
		w.wantNews("degraded n1", "restored n1")
	})
}

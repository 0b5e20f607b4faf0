package plugin_test

import (
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/testenv/fakenet"
)

func TestFailuresAreRoutedAround(t *testing.T) {
	for name, c := range map[string]struct {
		fail   func(*world)
		within time.Duration
		spared []string
	}{
		"port down":   {func(w *world) { w.SetPortUp(w.Port("s2", "s3"), false) }, 10 * ms, []string{"h2"}},
		"silent loss": {func(w *world) { w.SetCut(w.Port("s2", "s3"), true) }, 3500 * ms, []string{"h2"}},
		"dead switch": {func(w *world) { w.SetAlive("s2", false) }, 10 * ms, nil},
		"host moves":  {func(w *world) { w.Move("h3", w.AddPort("s4")) }, 2 * time.Second, []string{"h2", "g3"}},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, square(), plugin.Config{}, func(w *world) {
				r := w.request(1, "h1", "h2", "h3", "g3")
				wantAll := w.send(w.add(r).Stream(), 4*ms)
				time.Sleep(100 * ms)
				c.fail(w)
				w.await(c.within, "the repair", func() bool {
					return strings.Contains(w.reached(r.Stream()), "g3") && strings.Contains(w.reached(r.Stream()), "h3")
				})
				time.Sleep(2 * time.Second)
				wantAll(c.spared...)
				w.wantStanding("n1", "h3", controller.Served, "")
				w.wantNews("degraded n1", "restored n1")
				w.wantProved(w.status("n1"))
			})
		})
	}
}

func TestASourceThatMovesIsFollowed(t *testing.T) {
	simulate(t, square(), plugin.Config{}, func(w *world) {
		r := w.request(1, "h1", "h2", "h3")
		w.add(r)
		w.Move("h1", w.AddPort("s4"))
		w.awaitReach(2*time.Second, r.Stream(), "h2 h3")
		time.Sleep(2 * time.Second)
		if w.wantProved(w.status("n1")); len(w.Rules("s1").Meters) != 0 {
			t.Error("the meter is still on the old switch")
		}
	})
}

func TestAReceiverThatMovesOutOfReachLeavesNoBranchBehind(t *testing.T) {
	simulate(t, square(), plugin.Config{}, func(w *world) {
		r, left, narrow := w.request(1, "h1", "h2", "h3"), w.HostPort("h3"), w.AddPort("s4")
		w.add(r)
		w.Move("h3", narrow)
		w.SetRate(narrow, 10*kbit)
		time.Sleep(4 * time.Second)
		if queues := w.QueuesOf(left); len(queues) > 0 || w.status("n1").Fault == nil {
			t.Errorf("its old port has %v, and the session's fault is %v", queues, w.status("n1").Fault)
		}
		w.SetRate(narrow, 10*mbit)
		w.awaitReach(5*time.Second, r.Stream(), "h2 h3")
	})
}

// The new way is the quicker, so packets on it overtake those on the old one.
func TestDriftIsSolvedAgainAndLosesNothing(t *testing.T) {
	simulate(t, square(), plugin.Config{}, func(w *world) {
		r := w.request(1, "h1", "h2", "h3")
		r.MaxDelay = 80 * ms
		before := w.add(r)
		w.news()
		wantAll := w.send(r.Stream(), 4*ms)
		link := w.Port("s2", "s3")

		for i := range 40 {
			w.SetDelay(link, 3*ms+time.Duration(i%2)*300*time.Microsecond)
			time.Sleep(500 * ms)
		}
		if w.wantNews(); w.status("n1").Session != before {
			t.Error("noise changed the session")
		}

		w.SetDelay(link, 15*ms)
		w.await(15*time.Second, "new budgets", func() bool { return w.status("n1").Links[2].Hop.Delay.Measured > 14*ms })
		if after := w.status("n1"); route(after.Session) != "s1->s2 s2->s3" || after.Links[1].Reserved <= before.Links[1].Reserved {
			t.Errorf("the tree is %s, with %v in place of %v", route(after.Session), after.Links[1].Reserved, before.Links[1].Reserved)
		}

		w.SetDelay(link, 90*ms)
		w.await(15*time.Second, "a new tree", func() bool { return route(w.status("n1").Session) == "s1->s2 s1->s4 s4->s3" })
		time.Sleep(5 * time.Second)
		wantAll("h2", "h3")
		w.wantNews("degraded n1 [10.0.0.3] link s2->s3: its delay has moved", "rerouted n1 [] it now takes s1->s4, s4->s3", "restored n1")
		w.wantProved(w.status("n1"))
	})
}

func TestScarceRoomGoesByPriority(t *testing.T) {
	spec := square()
	spec.Links[2].Rate = 3 * mbit
	simulate(t, spec, plugin.Config{}, func(w *world) {
		var requests []controller.Request
		for number, priority := range []int{1, 5, 3} {
			r := w.request(number, "h1", "h2", "h3")
			r.Traffic.Rate, r.Priority = 1200*kbit, priority
			requests = append(requests, w.add(r).Request)
		}
		link := w.Port("s2", "s3")
		w.SetPortUp(link, false)
		time.Sleep(time.Second)
		for i, want := range []string{"h2", "h2 h3", "h2 h3"} {
			w.awaitReach(0, requests[i].Stream(), want)
		}
		w.wantStanding("n0", "h3", controller.Degraded, "no path to 10.0.0.3 is open: link s4->s3 has 298 kbit/s free")
		w.wantStanding("n0", "h2", controller.Served, "")

		w.SetPortUp(link, true)
		w.await(3*time.Second, "the restoration", func() bool { return w.status("n0").Fault == nil })
		w.awaitReach(0, requests[0].Stream(), "h2 h3")

		// A link that shrinks keeps those that it can.
		w.SetRate(w.Port("s3", "h3"), 2*mbit)
		time.Sleep(2 * time.Second)
		for i, want := range []string{"h2", "h2 h3", "h2"} {
			w.awaitReach(0, requests[i].Stream(), want)
		}
	})
}

func TestOnlyASessionThatAsksPreempts(t *testing.T) {
	spec := square()
	spec.Links[6].Rate = 3 * mbit
	simulate(t, spec, plugin.Config{}, func(w *world) {
		request := func(number, priority int, preempt bool) controller.Request {
			r := w.request(number, "h1", "h2", "h3")
			r.Traffic.Rate, r.Priority, r.Preempt = 1200*kbit, priority, preempt
			return r
		}
		low, middle := w.add(request(1, 1, false)).Stream(), w.add(request(2, 2, false)).Stream()
		for _, r := range []controller.Request{request(3, 9, false), request(3, 1, true)} {
			_, err := w.modacast.Add(w.Context(), r)
			wantRefusal(t, err, controller.CauseCapacity)
		}
		wantAll := w.send(low, 5*ms)
		w.add(request(3, 9, true))
		time.Sleep(time.Second)
		w.awaitReach(0, low, "h2")
		w.awaitReach(0, middle, "h2 h3")
		w.wantStanding("n1", "h3", controller.Degraded, `pre-empted by "n3" on link s3->10.0.0.3`)

		_, err := w.modacast.Remove("n3")
		w.check(err)
		w.awaitReach(50*ms, low, "h2 h3")
		wantAll("h2")
	})
}

func TestASwitchThatOnlyLosesItsControllerKeepsItsReceivers(t *testing.T) {
	simulate(t, square(), plugin.Config{}, func(w *world) {
		r := w.request(1, "h1", "h2", "h3")
		r.Open = true
		w.add(r)
		w.Join("g3", r.Group, 0)
		w.awaitReach(time.Second, r.Stream(), "g3 h2 h3")
		wantAll := w.send(r.Stream(), 5*ms)
		w.SetConnected("s3", false)
		time.Sleep(5 * time.Second)
		w.wantStanding("n1", "h3", controller.Degraded, "link s2->s3: it is down")
		w.SetConnected("s3", true)
		time.Sleep(10 * time.Second)
		wantAll("h2", "h3", "g3")
		w.wantStanding("n1", "g3", controller.Served, "")
		w.wantProved(w.status("n1"))
	})
}

func TestARefusingSwitchIsAvoided(t *testing.T) {
	spec := square()
	spec.Links = append(spec.Links, spec.Links[0])
	spec.Links[len(spec.Links)-1].B, spec.Links[len(spec.Links)-1].Delay, spec.Links[len(spec.Links)-1].Rate = "s3", 40*ms, mbit
	simulate(t, spec, plugin.Config{}, func(w *world) {
		r := w.request(1, "h1", "h3")
		w.add(r)
		w.Refuse("s4", 1000)
		w.SetPortUp(w.Port("s2", "s3"), false)
		w.awaitReach(100*ms, r.Stream(), "h3")
		time.Sleep(time.Second)
		if got := route(w.status("n1").Session); got != "s1->s3" {
			t.Errorf("the tree is %s", got)
		}
		w.Refuse("s4", 0)
	})
}

func TestWipedRulesAreBackAtOnce(t *testing.T) {
	simulate(t, square(), plugin.Config{}, func(w *world) {
		stream := w.add(w.request(1, "h1", "h3")).Stream()
		for _, sw := range []string{"s1", "s2", "s3"} {
			w.Wipe(sw)
			w.awaitReach(20*ms, stream, "h3")
			time.Sleep(330 * ms)
		}
	})
}

func TestThePromiseIsWatched(t *testing.T) {
	inBubble(t, square(), func(w *world) {
		other := w.otherController()
		w.run(plugin.Config{}, plugin.Embedded{Listener: w.Listener()})
		r := w.request(1, "h1", "h3")
		session := w.add(r)
		w.news()
		defer w.Send("h1", fakenet.Traffic{Stream: r.Stream(), Interval: 50 * ms})()
		time.Sleep(8 * time.Second)
		w.wantNews()
		status := w.status("n1")
		for i, want := range []time.Duration{2 * ms, 3 * ms, ms} {
			if got := status.Readings[i+1]; (got.Delay-want).Abs() > ms/10 || got.Probes < 2 || got.Sent < 120 || status.Packets < 120 {
				t.Errorf("%s: got %+v", status.Links[i+1].Name(), got)
			}
		}

		w.Send("h1", fakenet.Traffic{Stream: r.Stream(), Count: 50, Frame: 1000})
		w.CountDrops(session.Links[2].Out, session.Plan.Branches[1].Queue.ID, 4)
		time.Sleep(3 * time.Second)
		w.wantNews("policed n1 [] the source exceeds 200 kbit/s", "dropped n1 s2->s3 [] it has lost 4")
		if status := w.status("n1"); status.Policed < 40 || status.Readings[2].Dropped != 4 || status.Fault != nil {
			t.Errorf("got %+v", status)
		}

		blackHole := openflow.Flow{Priority: 65000, Match: r.Stream().Match()}
		other("s2", &openflow.FlowMod{Flow: blackHole})
		time.Sleep(6 * time.Second)
		if w.wantNews("broken n1 s1->s2 [] packets enter it, and none are counted"); w.status("n1").Fault == nil {
			t.Error("a session that delivers nothing is not degraded")
		}
		other("s2", &openflow.FlowMod{Command: openflow.FlowDeleteStrict, Flow: blackHole})
		time.Sleep(3 * time.Second)
		w.wantNews("cleared n1 s1->s2")
	})
}

package controller_test

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// withClasses gives some ports, or with none named all ports, fixed queues 11, 12 and 13 with limits of 5, 20 and 80 ms.
func withClasses(n controller.Network, only ...topology.PortID) controller.Network {
	for _, p := range n.Graph.Ports {
		if len(only) > 0 && !slices.Contains(only, p.ID) {
			continue
		}
		changeEgress(n, p.ID, func(state *controller.PortState) {
			state.Egress.Blocking = 0
			state.Egress.MaxQueues = 1 << 20
			state.Egress.Classes = &qos.Classes{Service: p.Rate, Other: qos.Traffic{Burst: 1518}, List: []qos.Class{
				{Queue: 11, Limit: 5 * ms, Buffer: 1 << 20}, {Queue: 12, Limit: 20 * ms, Buffer: 1 << 20}, {Queue: 13, Limit: 80 * ms, Buffer: 1 << 20},
			}}
		})
	}
	return n
}

// line is a chain of switches with links of 10 Mbit/s and 1 ms.
func line(switches int) controller.Network {
	var cables []cable
	for sw := 1; sw < switches; sw++ {
		cables = append(cables, cable{sw, sw + 1, 10 * mbit, ms})
	}
	return network(switches, cables...)
}

func within(r controller.Request, maxDelay time.Duration) controller.Request {
	r.MaxDelay = maxDelay
	return r
}

func classesOf(s *controller.Session) (classes []int) {
	for _, link := range s.Links[1:] {
		classes = append(classes, link.Hop.Class)
	}
	return classes
}

func wantClasses(t *testing.T, s *controller.Session, want ...int) {
	t.Helper()
	if got := classesOf(s); !slices.Equal(got, want) || s.Delay > s.MaxDelay {
		t.Fatalf("the classes are %v and the delay is %v, want %v within %v", got, s.Delay, want, s.MaxDelay)
	}
}

func TestSlackGoesToTheClassesThatSaveMost(t *testing.T) {
	n := withClasses(line(3))
	wantClasses(t, admit(t, newController(), n, within(request(1, 1, 3), 30*ms)), 1, 1, 1)
	// The receiver's link is ten times as fast, so its first class is the cheapest to keep.
	session := admit(t, newController(), n, within(request(1, 1, 3), 60*ms))
	wantClasses(t, session, 2, 2, 1)
	if parts := session.Breakdown(); parts.Classes != 45*ms || parts.Total() != session.Delay {
		t.Errorf("the breakdown of %v is %v", session.Delay, parts)
	}
	first, second := session.Links[1], session.Links[2]
	if grown := second.Hop.Traffic.Burst - first.Hop.Traffic.Burst; grown != first.Reserved.Over(20*ms+allowance) || session.Plan.Branches[0].Queue.ID != 12 {
		t.Errorf("the burst grew by %v, and the first branch is %+v", grown, session.Plan.Branches[0])
	}
}

func TestTheSkewBoundChoosesFasterClassesBelowAFork(t *testing.T) {
	r := within(request(1, 1, 2, 3), 500*ms)
	r.MaxSkew = new(35 * ms)
	session := admit(t, newController(), withClasses(line(3)), r)
	if classes := classesOf(session); classes[0] != 3 || slices.Contains(classes[1:], 3) || session.Skew > 35*ms {
		t.Errorf("the classes are %v, and the skew is %v", classes, session.Skew)
	}
}

// fill admits sessions until one is refused.
func fill(t *testing.T, c *controller.Controller, n controller.Network, maxDelay time.Duration) (admitted []*controller.Session, refused *controller.Refusal) {
	t.Helper()
	for number := len(c.Names()) + 1; ; number++ {
		session, err := c.Admit(t.Context(), n, within(request(number, 1, 2), maxDelay))
		if errors.As(err, &refused) {
			return admitted, refused
		}
		if err != nil {
			t.Fatal(err)
		}
		putInForce(c, session)
		admitted = append(admitted, session)
	}
}

func TestFullClassesAreNamedAndKeepTheirLimits(t *testing.T) {
	n := withClasses(line(2))
	c := newController()
	_, refused := fill(t, c, n, 20*ms)
	if want := "the fastest class of link s1->s2 with room for it has a limit of 20 ms; the session there is n1 ("; !strings.Contains(refused.Reason, want) {
		t.Errorf("got %v, want %q", refused, want)
	}
	putInForce(c, admit(t, c, n, within(request(2, 1, 2), refused.LeastDelay)))
	_, refused = fill(t, c, n, time.Second)
	if refused.Cause != controller.CauseCapacity || !strings.Contains(refused.Reason, "the classes of link s1->s2 have room for a burst of") {
		t.Errorf("got %v", refused)
	}
	var rateAbove, bursts float64
	for class, limit := range []float64{0.005, 0.020, 0.080} {
		load := c.Totals().Loads(port(1, 2))[class]
		bursts += float64(load.Burst)
		if wait := 8 * (1518 + bursts) / (10e6 - rateAbove); wait > limit || class == 2 && wait < 0.9*limit {
			t.Errorf("class %d can wait %v s, and its limit is %v s", class+1, wait, limit)
		}
		rateAbove += float64(load.Rate)
	}
}

func TestFreedRoomDrainsBeforeItIsUsed(t *testing.T) {
	n := withClasses(line(2))
	c := newController()
	sessions, _ := fill(t, c, n, time.Second)
	last := sessions[len(sessions)-1]
	c.Remove(last)
	next := admit(t, c, n, last.Request)
	if lead := c.Lead(next); lead <= 200*ms || lead > 300*ms {
		t.Errorf("the new session waits for %v", lead)
	}
	now := time.Now()
	c.Due(now)
	c.Due(now.Add(time.Minute))
	if lead := c.Lead(next); lead != 0 {
		t.Errorf("a minute later it waits for %v", lead)
	}
}

func TestARunOfOwnQueuesBesideAClassPaysItsBurstOnce(t *testing.T) {
	n := withClasses(line(5), port(1, 2))
	session := admit(t, newController(), n, within(request(1, 1, 5), 100*ms))
	var budgets time.Duration
	for _, link := range session.Links {
		budgets += link.Budget
	}
	if classes := classesOf(session); classes[0] == 0 || slices.Max(classes[1:]) != 0 || session.Delay > 100*ms || budgets < 150*ms {
		t.Errorf("the classes are %v, the delay is %v, and the budgets add up to %v", classes, session.Delay, budgets)
	}
}

func TestAChangeOfClassTakesASecondTree(t *testing.T) {
	for _, canRewrite := range []bool{true, false} {
		n := withClasses(line(3))
		if state := n.Switches[1]; !canRewrite {
			state.RewriteFault = errors.New("it has no set_field")
			n.Switches[1] = state
		}
		c := newController()
		putInForce(c, admit(t, c, n, within(request(1, 1, 2), 200*ms)))
		joined, err := c.Revise(t.Context(), n, within(request(1, 1, 2, 3), 200*ms))
		if err != nil || joined.Plan.Labelled || joined.Links[1].Hop.Class != 3 {
			t.Fatalf("a join gave %+v and %v", joined, err)
		}
		change(c, joined)
		tighter, err := c.Revise(t.Context(), n, within(request(1, 1, 2, 3), 60*ms))
		if !canRewrite {
			if !refusedFor(err, controller.CauseUnenforceable) || !strings.Contains(err.Error(), "switch s1 cannot mark: it has no set_field") {
				t.Errorf("got %v", err)
			}
			continue
		}
		if loads := c.Totals().Loads(port(1, 2)); err != nil || !tighter.Plan.Labelled || loads[1].Burst == 0 || loads[2].Burst == 0 {
			t.Errorf("got %v, and the loads %v", err, loads)
		}
	}
}

func TestARepairDoesWithoutLabels(t *testing.T) {
	n := withClasses(network(3, cable{1, 2, 10 * mbit, ms}, cable{1, 3, 10 * mbit, ms}, cable{3, 2, 10 * mbit, ms}))
	for id, state := range n.Switches {
		state.RewriteFault = errors.New("it has no set_field")
		n.Switches[id] = state
	}
	c := newController()
	putInForce(c, admit(t, c, n, request(1, 1, 2)))
	repaired := c.Mend(t.Context(), withoutLink(n, port(1, 2)), "n1", time.Now())
	if repaired == nil || repaired.Plan.Labelled || !strings.Contains(linkNames(repaired), "s3->s2") {
		t.Errorf("got %+v", repaired)
	}
}

func TestPreemptionFreesRoomInAClass(t *testing.T) {
	n := withClasses(line(2))
	c := newController()
	sessions, _ := fill(t, c, n, time.Second)
	urgent := within(request(999, 1, 2), time.Second)
	urgent.Priority = 1
	urgent.Preempt = true
	admit(t, c, n, urgent)
	lost := slices.DeleteFunc(sessions, func(s *controller.Session) bool { return len(c.Named(s.Name).Windows) > 0 })
	egress, _ := n.Egress(port(1, 2))
	if loads := c.Totals().Loads(port(1, 2)); len(lost) == 0 || len(lost) > 2 || egress.Classes.Overloaded(&loads) >= 0 {
		t.Errorf("%d sessions were pre-empted, and the loads are %v", len(lost), loads)
	}
}

func TestHeldSessionsAvoidFixedQueues(t *testing.T) {
	refused := refusal(t, newController(), withClasses(nearAndFar()), held(2, 3))
	if refused.Cause != controller.CauseUnenforceable || !strings.Contains(refused.Reason, "carry no held session") {
		t.Errorf("got %v", refused)
	}
}

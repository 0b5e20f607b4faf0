package controller_test

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
)

func setAllowance(n controller.Network, sw openflow.DatapathID, allowance time.Duration) {
	state := n.Switches[sw]
	state.Allowance = allowance
	n.Switches[sw] = state
}

func allowances(s *controller.Session) (list []time.Duration) {
	for _, link := range s.Links {
		list = append(list, link.Hop.Allowance)
	}
	return list
}

func TestALinkHasTheAllowanceOfTheSwitchThatItLeaves(t *testing.T) {
	n := network(3, cable{1, 2, 100 * mbit, ms}, cable{2, 3, 100 * mbit, ms})
	setAllowance(n, 1, ms/2)
	setAllowance(n, 3, 9*ms)
	session := admit(t, newController(), n, request(1, 1, 3))
	if got, want := allowances(session), []time.Duration{ms / 2, ms / 2, allowance, 9 * ms}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}

	// This link can fill the receive buffer of s3 while s3 stalls.
	changeEgress(n, port(2, 3), func(p *controller.PortState) { p.Egress.Intake = 80_000 })
	session = admit(t, newController(), n, request(1, 1, 3))
	if hop := session.Links[2].Hop; hop.Allowance != 9*ms || hop.Unread() == 0 {
		t.Errorf("the link has the allowance %v and a backlog of %v", hop.Allowance, hop.Unread())
	}
}

func TestATightBoundGoesAroundANoisySwitch(t *testing.T) {
	n := network(4, cable{1, 2, 100 * mbit, ms}, cable{2, 4, 100 * mbit, ms}, cable{1, 3, 100 * mbit, 3 * ms}, cable{3, 4, 100 * mbit, 3 * ms})
	setAllowance(n, 2, 40*ms)
	r := request(1, 1, 4)
	r.MaxDelay = 30 * ms
	if got := linkNames(admit(t, newController(), n, r)); !strings.Contains(got, "s1->s3") {
		t.Errorf("the tree is %s", got)
	}
}

func TestARaisedAllowanceHasASessionPlannedAgain(t *testing.T) {
	n := twoSwitches()
	c := newController()
	session := admit(t, c, n, request(1, 1, 2))
	putInForce(c, session)
	setAllowance(n, 2, allowance/2)
	if err := c.Check(n, session); err != nil {
		t.Errorf("a lower allowance is a fault: %v", err)
	}
	setAllowance(n, 2, 10*ms)
	if err := c.Check(n, session); err == nil || !strings.Contains(err.Error(), "raised from 2 ms to 10 ms") {
		t.Fatalf("got %v", err)
	}
	repaired := c.Mend(t.Context(), n, session.Name, time.Now())
	if repaired == nil || repaired.Links[2].Hop.Allowance != 10*ms {
		t.Errorf("the repair gave %+v", repaired)
	}
}

func TestAHeldTreeThatLosesItsAgentsKeepsItsAllowance(t *testing.T) {
	n := nearAndFar()
	for id := range n.Switches {
		setAllowance(n, id, allowance)
	}
	c := newController()
	session := admit(t, c, n, held(2, 3))
	putInForce(c, session)
	state := n.Switches[3]
	state.HoldFault = errors.New("its agent has died")
	n.Switches[3] = state
	changeEgress(n, port(3, 1), func(p *controller.PortState) { p.Fault = state.HoldFault })
	bare := c.Mend(t.Context(), n, session.Name, time.Now())
	if bare == nil || !bare.Unbounded() {
		t.Fatalf("the repair gave %+v", bare)
	}
	changeEgress(n, port(3, 1), func(p *controller.PortState) { p.Fault = nil })
	if err := c.Check(n, bare); err != nil {
		t.Error(err)
	}
}

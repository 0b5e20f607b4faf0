package controller

import (
	"cmp"
	"fmt"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
)

// allowanceOf returns the time within which a switch handles a frame.
func (p *planner) allowanceOf(sw openflow.DatapathID) time.Duration {
	return cmp.Or(p.network.Switches[sw].Allowance, p.Allowance)
}

// linkAllowance returns the allowance of a link between two switches, given theirs. It is that of the switch which the
// link leaves. The exception is a link that can fill the far switch's receive buffer while that switch stalls: the
// backlog there is worked out from the link's allowance, which must then cover the far switch too.
func linkAllowance(egress *qos.Egress, near, far time.Duration) time.Duration {
	if far > near && egress.Intake > 0 && egress.Rate.Over(far) > egress.Intake {
		return far
	}
	return near
}

// checkAllowance reports a switch whose allowance has been raised since the link was planned. On a held
// session's last link the agent's precision stands in for a part of the allowance.
func checkAllowance(session *Session, link *Link, sw openflow.DatapathID, now time.Duration) error {
	planned := link.Hop.Allowance
	if hold := session.Plan.Hold; hold != nil && len(link.Hosts) > 0 && link.Out.Number != 0 {
		planned += hold.Agents[sw].Precision
	}
	// A tree that has lost its agents keeps its held links, and promises nothing.
	if now > planned && !session.Unbounded() {
		return fmt.Errorf("its switch's allowance has been raised from %s to %s", millis(planned), millis(now))
	}
	return nil
}

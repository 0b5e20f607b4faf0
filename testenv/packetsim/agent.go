package packetsim

import (
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

type agentKey struct {
	sw     openflow.DatapathID
	source int
}

// agent is one source's duty at one switch.
type agent struct {
	qos.Duty
	qos.Holder
	// ahead is how far its clock is from the truth.
	ahead time.Duration
	held  topology.Size
}

// hold has a switch's agent take a packet.
func (s *simulation) hold(sw openflow.DatapathID, plan *qos.Plan, p packet) {
	key, who := agentKey{sw, p.source}, uint64(sw)+1<<16
	a := s.agents[key]
	if a == nil {
		a = &agent{Holder: plan.Hold.Agents[sw], ahead: plan.Hold.Agents[sw].ClockError}
		if a.Duty, _ = plan.Duty(sw); s.coin(who) {
			a.ahead = -a.ahead
		}
		s.agents[key] = a
	}
	if a.Stamp {
		if p.stamp = s.now + a.ahead; a.Onward {
			s.arrive(topology.PortID{Switch: sw, Number: a.Port}, p, s.stalled(s.now, a.Precision, who))
		}
	}
	if len(a.Releases) == 0 || a.held+p.size > a.Duty.Buffer {
		return
	}
	a.held += p.size
	left := len(a.Releases)
	for _, release := range a.Releases {
		s.travelling++
		s.at(s.stalled(max(s.now, p.stamp+release.After-a.ahead), a.Precision, who), func() {
			if left--; left == 0 {
				a.held -= p.size
			}
			s.travelling--
			s.ports[topology.PortID{Switch: sw, Number: release.Port}].enqueue(release.Queue, p)
		})
	}
}

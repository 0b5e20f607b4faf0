package packetsim_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/planning/offline"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// scenario is a network that has been booked until it refuses.
type scenario struct {
	*network
	ctx        context.Context
	seed       uint64
	controller *controller.Controller
	// busiest is the port with the largest share of its reservable rate booked, and fullest that share.
	// On a network with fixed queues it is the port with the fullest class.
	busiest topology.PortID
	fullest float64
	// requests counts the requests so far, on a network with fixed queues.
	requests int
	// runs counts the runs so far.
	runs int
}

// newScenario gives a third of the networks agents.
func newScenario(ctx context.Context, seed uint64) *scenario {
	const mostRequests, mostRefusals = 80, 10
	rng := rand.New(rand.NewPCG(seed, 12))
	s := &scenario{network: randomNetwork(rng, seed%3 == 2), ctx: ctx, seed: seed}
	s.controller = controller.New(controller.Config{Allowance: s.allowance})
	refusals := 0
	for number := 0; number < mostRequests && (refusals < mostRefusals || s.fullest <= 0.98); number++ {
		// Advice books the last of a link, so the first dozen requests go without.
		if !s.admit(s.randomRequest(rng, number), number >= 12) {
			refusals++
		}
	}
	return s
}

func (s *scenario) randomRequest(rng *rand.Rand, number int) controller.Request {
	hosts := rng.Perm(len(s.Graph.Switches))
	r := controller.Request{
		Name: fmt.Sprint(number), Source: offline.Addr(hosts[0]), Group: netip.AddrFrom4([4]byte{239, 1, 1, byte(number)}), Open: true,
		Traffic:  qos.Traffic{Rate: topology.Rate(20_000 + rng.IntN(pick(rng, 300_000, 1_500_000))), Burst: topology.Size(200 + rng.IntN(pick(rng, 4000, 15_000)))},
		MaxDelay: time.Duration(20+rng.IntN(300)) * ms,
		Budgets:  pick(rng, "", "", "", controller.Additive),
	}
	for _, host := range hosts[1 : 2+rng.IntN(min(4, len(hosts)-1))] {
		r.Receivers = append(r.Receivers, offline.Addr(host))
	}
	skew := time.Duration(10+rng.IntN(150)) * ms
	if s.hasAgents {
		skew /= 3
		r.Hold = pick(rng, "", controller.HoldAlways)
	}
	r.MaxSkew = pick(rng, nil, &skew, &skew)
	return r
}

// admit reports whether the request was admitted as it stood. If not, it may try the refusal's advice.
func (s *scenario) admit(r controller.Request, takesAdvice bool) bool {
	session, err := s.controller.Admit(s.ctx, s.Network, r)
	admitted := err == nil
	if advised, has := withAdvice(r, err); has && takesAdvice {
		session, err = s.controller.Admit(s.ctx, s.Network, advised)
	}
	if err != nil {
		return false
	}
	s.controller.Advance(session, controller.Active)
	for _, link := range session.Links[1:] {
		if share := s.booked(link.Out); share > s.fullest {
			s.busiest = link.Out
			s.fullest = share
		}
	}
	return admitted
}

// withAdvice returns the request that a refusal suggests, if it suggests one.
func withAdvice(r controller.Request, err error) (controller.Request, bool) {
	refusal, refused := errors.AsType[*controller.Refusal](err)
	if !refused {
		return r, false
	}
	advised := r
	advised.Traffic.Rate = cmp.Or(refusal.MostRate, r.Traffic.Rate)
	advised.MaxDelay = cmp.Or(refusal.LeastDelay, r.MaxDelay)
	if refusal.LeastSkew > 0 {
		advised.MaxSkew = new(refusal.LeastSkew)
	}
	return advised, !advised.SameTerms(r)
}

// booked returns the share of a port's reservable rate that is booked.
func (s *scenario) booked(port topology.PortID) float64 {
	return float64(s.controller.Reserved(port)) / float64(s.links[port].Egress.Reservable)
}

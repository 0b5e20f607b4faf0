package simulate

import (
	"context"
	"errors"
	"time"

	"github.com/modacast/modacast/controller"
)

// These are the names of the policies that the summary of a simulation compares.
const (
	Ours      = "modacast"
	RFC2212   = "rfc2212"
	RatesOnly = "rates-only"
	OneClass  = "one-class"
	Greedy    = "greedy"
)

// Policy is an admission control algorithm.
type Policy struct {
	Name string
	// open starts the policy on an empty network, and returns its admission function.
	open func(controller.Network, Options) admission
}

// admission tries to admit a session. It returns a function that ends the session, or nil if the session is
// refused.
type admission func(context.Context, controller.Request) (end func(), err error)

// Policies lists the policies to simulate. First is modacast's own. Next are RFC 2212, for comparison, and
// admission by rate alone, as an upper limit. The rest are modacast with parts of its algorithm turned off.
func Policies() []Policy {
	return []Policy{
		{Ours, byController(0)},
		{RFC2212, newGuaranteedService},
		{RatesOnly, withoutBounds},
		{"spt-moda", byController(controller.ShortestPaths)},
		{"spt-equal-split", byController(controller.ShortestPaths | controller.EqualSplit)},
		{"tree-equal-split", byController(controller.EqualSplit)},
	}
}

// FixedPolicies lists the policies to simulate on fixed queues. The two baselines search for trees as modacast
// does, on the same queues with the same limits. They differ from it only in how they choose a tree's classes.
func FixedPolicies() []Policy {
	return []Policy{
		{Ours, byController(0)},
		{OneClass, byController(controller.OneClass)},
		{Greedy, byController(controller.GreedyClasses)},
	}
}

func byController(baseline controller.Baseline) func(controller.Network, Options) admission {
	return func(network controller.Network, options Options) admission {
		c := controller.New(controller.Config{Allowance: options.Allowance, Budgets: options.Budgets, Baseline: baseline})
		return func(ctx context.Context, request controller.Request) (func(), error) {
			session, err := c.Admit(ctx, network, request)
			if _, refused := errors.AsType[*controller.Refusal](err); refused {
				return nil, nil
			}
			return func() { c.Remove(session) }, err
		}
	}
}

// withoutBounds is modacast's policy with the delay and skew bounds removed from every request. It shows how
// much capacity the bounds cost.
func withoutBounds(network controller.Network, options Options) admission {
	admit := byController(0)(network, options)
	return func(ctx context.Context, request controller.Request) (func(), error) {
		request.MaxDelay = time.Hour
		request.MaxSkew = nil
		return admit(ctx, request)
	}
}

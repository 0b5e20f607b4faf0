package qos_test

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

func TestTheLinkModel(t *testing.T) {
	const ms = time.Millisecond
	hop := qos.Hop{
		Delay: topology.Delay{Least: 4 * ms, Most: 6 * ms}, Egress: qos.Egress{Blocking: ms, Jitter: 2 * ms}, Allowance: 5 * ms,
		Traffic: qos.Traffic{Rate: 200 * topology.Kbit, Burst: 3000},
	}
	// 3000 B take 24 ms at 1 Mbit/s, and 8 ms of 200 kbit/s are 200 B.
	if hop.Earliest() != 2*ms || hop.Budget(topology.Mbit) != 38*ms || hop.Onward().Burst != 3200 {
		t.Errorf("got %v to %v, and %+v onward", hop.Earliest(), hop.Budget(topology.Mbit), hop.Onward())
	}
	if got := hop.RateFor(time.Hour); got != hop.Traffic.Rate {
		t.Errorf("a loose budget reserves %v, less than the traffic", got)
	}
}

func TestRateForInvertsBudget(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 6))
	for range 10_000 {
		hop := qos.Hop{Traffic: qos.Traffic{Rate: topology.Kbit, Burst: 64 + topology.Size(rng.IntN(1<<rng.IntN(30)))}}
		rate := topology.Rate(1+rng.IntN(1<<rng.IntN(24))) * topology.Kbit
		budget := hop.Budget(rate)
		if got := hop.RateFor(budget); got > rate || hop.Budget(got) > budget {
			t.Fatalf("%+v: %v gives %v, which asks for %v", hop.Traffic, rate, budget, got)
		}
	}
}

package packetsim_test

import (
	"cmp"
	"context"
	"flag"
	"runtime"
	"slices"
	"sync"
	"testing"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/testenv/packetsim/internal/engine"
	"github.com/modacast/modacast/topology"
)

var (
	networks  = flag.Int("networks", 80, "how many random networks to simulate")
	firstSeed = flag.Uint64("seed", 0, "the seed of the first network")
)

// fewestForShares is how many networks it takes to judge their variety. With fewer, as
// when one seed is looked at, only the bounds are checked.
const fewestForShares = 50

// onNetworks books the networks side by side, and returns the results in the order of their seeds.
func onNetworks[T any](t *testing.T, simulate func(*scenario) T) []T {
	t.Helper()
	return onScenarios(t, newScenario, simulate)
}

func onScenarios[T any](t *testing.T, book func(context.Context, uint64) *scenario, simulate func(*scenario) T) []T {
	t.Helper()
	results := make([]T, *networks)
	workers := runtime.GOMAXPROCS(0)
	var group sync.WaitGroup
	for worker := range workers {
		group.Go(func() {
			for i := worker; i < len(results); i += workers {
				results[i] = simulate(book(t.Context(), *firstSeed+uint64(i)))
			}
		})
	}
	group.Wait()
	return results
}

// outcome is what one network's three runs showed.
type outcome struct {
	seed                      uint64
	slowWires                 bool
	booking, changes          tally
	steady, slowest, changing verdict
}

func simulateAll(s *scenario) outcome {
	o := outcome{seed: s.seed, slowWires: s.slowWires, booking: tally{}}
	for _, session := range s.controller.Sessions() {
		o.booking["sessions"]++
		o.booking.count("held", session.Plan.Hold != nil)
		o.booking.count("additive", session.Rule == controller.Additive)
		o.booking.count("over six or more switches", slices.Max(session.Depths()) >= 6)
	}
	for _, link := range s.Graph.Links {
		o.booking["links between switches"]++
		o.booking.count("links between switches over 90% booked", s.booked(link.From) > 0.9)
	}
	o.booking.count("networks with a link over 98% booked", s.fullest > 0.98)
	o.steady = s.newRun(setup{lending: lending(s.seed) % lendings}).burstTogether()
	o.slowest = s.newRun(setup{slowest: true}).burstTogether()
	// Borrowing hides a rate that is too low, so half of the networks change without it.
	o.changing, o.changes = s.changeUnderTraffic(setup{lending: lending(s.seed%2) * (1 + lending(s.seed/2)%(lendings-1))})
	return o
}

func TestNoPacketBreaksABound(t *testing.T) {
	outcomes := onNetworks(t, simulateAll)
	booking := tally{}
	changes := tally{}
	var packets int
	var budgetUsed float64
	for _, o := range outcomes {
		booking.add(o.booking)
		changes.add(o.changes)
		for i, v := range []verdict{o.steady, o.slowest, o.changing} {
			packets += v.packets
			budgetUsed = max(budgetUsed, v.budgetUsed)
			if len(v.breaches) > 0 {
				t.Errorf("seed %d, %s run: %v; first %s", o.seed, []string{"steady", "slowest", "changing"}[i], v.breaches, v.first)
			}
		}
	}
	t.Logf("%d packets in %d networks; at most %.4f of a budget was used", packets, *networks, budgetUsed)
	t.Logf("booked: %v", booking)
	t.Logf("changes: %v", changes)
	if *networks < fewestForShares {
		return
	}
	if booking["networks with a link over 98% booked"] < *networks*9/10 || budgetUsed < 0.9 || min(booking["held"], booking["additive"]) < *networks/2 {
		t.Error("the networks are too easy")
	}
	for _, kind := range []string{
		"join that raises a rate", "leave that lowers a rate", "tighter", "looser", "other rule", "other traffic", "shorter hold", "hold begun or ended",
		"waits for a lead", "trees meet again", "trees meet again between switches",
	} {
		if changes[kind] <= *networks/50 {
			t.Errorf("only %d changes were of the kind %q", changes[kind], kind)
		}
	}
	wantTight(t, outcomes)
}

// wantTight looks at how close the slowest runs came to the end-to-end bounds. Held sessions
// do not count, since an agent makes every packet nearly as late as its bound.
func wantTight(t *testing.T, outcomes []outcome) {
	t.Helper()
	var byNetwork, bySession []float64
	byWires := map[bool][]float64{}
	for _, o := range outcomes {
		if used := o.slowest.delayUsed; len(used) > 0 {
			bySession = append(bySession, used...)
			byNetwork = append(byNetwork, slices.Max(used))
			byWires[o.slowWires] = append(byWires[o.slowWires], slices.Max(used))
		}
	}
	report := func(what string, used []float64) float64 {
		if len(used) == 0 {
			return 0
		}
		slices.Sort(used)
		below, _ := slices.BinarySearch(used, 0.9)
		share := 1 - float64(below)/float64(len(used))
		t.Logf("in %.1f%% of %d %s the worst packet took 90%% of its bound or more; median %.3f, most %.3f",
			100*share, len(used), what, used[len(used)/2], used[len(used)-1])
		return share
	}
	report("sessions", bySession)
	report("networks with slow wires", byWires[true])
	onVeth := report("networks with fast wires", byWires[false])
	if report("networks", byNetwork) < 0.3 || onVeth < 0.7 {
		t.Error("the bounds are not tight")
	}
}

// broken counts the networks in which each kind of bound broke.
func broken(verdicts []verdict) tally {
	counts := tally{}
	for _, v := range verdicts {
		counts.count("any", len(v.breaches) > 0)
		for kind := range v.breaches {
			counts[kind]++
		}
	}
	return counts
}

// cutRates leaves every queue a percentage of its rate.
func cutRates(percent int64) func(*session, openflow.DatapathID, *engine.State) {
	return func(_ *session, _ openflow.DatapathID, state *engine.State) {
		for port, queue := range state.Queues {
			queue.Rate = queue.Rate * topology.Rate(percent) / 100
			state.Queues[port] = queue
		}
	}
}

func dropHolds(_ *session, _ openflow.DatapathID, state *engine.State) {
	for _, duty := range state.Duties {
		for i := range duty.Releases {
			duty.Releases[i].After = 0
		}
	}
}

// ownRates gives each queue the most that any of the session's trees reserves there, with nothing for their meeting.
func ownRates(s *session, sw openflow.DatapathID, state *engine.State) {
	for port, queue := range state.Queues {
		var most topology.Rate
		for _, v := range append([]version{{Session: cmp.Or(s.next, s.tree())}}, s.versions...) {
			for _, link := range v.Links {
				if link.Out == (topology.PortID{Switch: sw, Number: port}) {
					most = max(most, link.Reserved)
				}
			}
		}
		queue.Rate = min(queue.Rate, cmp.Or(most, queue.Rate))
		state.Queues[port] = queue
	}
}

// The simulation must notice when switches are given less than the controller asks for. Where
// rates are at fault there is no borrowing, since with it a session still gets what the others leave idle.
func TestLessThanTheControllerAsksBreaksBounds(t *testing.T) {
	type verdicts struct{ cut, halved, unheld, unwidened, hasty verdict }
	var cut, halved, unheld, unwidened, hasty []verdict
	for _, v := range onNetworks(t, func(s *scenario) (v verdicts) {
		v.cut = s.newRun(setup{slowest: true, tamper: cutRates(85)}).burstTogether()
		v.halved = s.newRun(setup{tamper: cutRates(50)}).burstTogether()
		if s.hasAgents {
			v.unheld = s.newRun(setup{lending: lendsOnSomePorts, tamper: dropHolds}).burstTogether()
		}
		v.unwidened, _ = s.changeUnderTraffic(setup{tamper: ownRates, kinds: []string{"detour"}})
		v.hasty, _ = newScenario(s.ctx, s.seed).changeUnderTraffic(setup{skipsLead: true, kinds: []string{"tighter", "other traffic"}})
		return v
	}) {
		cut = append(cut, v.cut)
		halved = append(halved, v.halved)
		unheld = append(unheld, v.unheld)
		hasty = append(hasty, v.hasty)
		unwidened = append(unwidened, v.unwidened)
	}
	wantBroken(t, "with rates cut by 15%", cut, tally{"deadline": 40, "delay": 40})
	wantBroken(t, "with half the rates", halved, tally{"budget": 84, "delay": 75, "skew": 20})
	wantBroken(t, "with no holding", unheld, tally{"skew": 9})
	wantBroken(t, "with no lead", hasty, tally{"any": 1})
	wantBroken(t, "with no more rate where trees meet", unwidened, tally{"any": 1})
}

// wantBroken checks that a fault breaks each kind of bound in at least a percentage of the networks.
func wantBroken(t *testing.T, fault string, verdicts []verdict, leastPercent tally) {
	t.Helper()
	counts := broken(verdicts)
	t.Logf("%s, of %d networks: %v", fault, *networks, counts)
	for kind, percent := range leastPercent {
		if 100*counts[kind] < percent**networks {
			t.Errorf("%s: the simulation finds %q broken in under %d%% of the networks", fault, kind, percent)
		}
	}
}

package controller_test

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// eachTree calls visit with every tree from a source to the receivers, as the
// links from the source's switch to each receiver's.
func eachTree(g *topology.Graph, r controller.Request, visit func(paths [][]topology.Link)) {
	switchOf := func(i int) openflow.DatapathID { return g.Locate(r.Hosts()[i], 0)[0].Port.Switch }
	pathTo := map[openflow.DatapathID][]topology.Link{switchOf(0): {}}
	var grow func(receiver int)
	var extend func(receiver int, at openflow.DatapathID)
	grow = func(receiver int) {
		switch {
		case receiver > len(r.Receivers):
			var paths [][]topology.Link
			for i := range r.Receivers {
				paths = append(paths, pathTo[switchOf(i+1)])
			}
			visit(paths)
		case pathTo[switchOf(receiver)] != nil:
			grow(receiver + 1)
		default:
			for _, sw := range g.Switches {
				if pathTo[sw.ID] != nil {
					extend(receiver, sw.ID)
				}
			}
		}
	}
	extend = func(receiver int, at openflow.DatapathID) {
		for _, link := range g.LinksFrom(at) {
			if next := link.To.Switch; pathTo[next] == nil {
				if pathTo[next] = append(slices.Clone(pathTo[at]), link); next == switchOf(receiver) {
					grow(receiver + 1)
				} else {
					extend(receiver, next)
				}
				delete(pathTo, next)
			}
		}
	}
	grow(1)
}

// leastBounds works out what a tree can keep on an empty network.
func leastBounds(n controller.Network, r controller.Request, paths [][]topology.Link) (delay, skew time.Duration, fits bool) {
	_, enforced := qos.Policer{}.Police(r.Traffic, 2*allowance)
	least := func(hop qos.Hop, rate topology.Rate) time.Duration {
		return (hop.Budget(rate) + time.Microsecond - 1).Truncate(time.Microsecond)
	}
	type timed struct {
		port             topology.PortID
		earliest, latest time.Duration
	}
	var timings [][]timed
	for i, path := range paths {
		timing, traffic := []timed{{}}, enforced.WithProbes()
		for _, link := range append(slices.Clone(path), topology.Link{From: n.Graph.Locate(r.Receivers[i], 0)[0].Port}) {
			egress, _ := n.Egress(link.From)
			if egress.Reservable < traffic.Rate {
				return 0, 0, false
			}
			hop, last := qos.Hop{Delay: link.Delay, Egress: egress, Allowance: allowance, Traffic: traffic}, timing[len(timing)-1]
			timing, traffic = append(timing, timed{link.From, last.earliest + hop.Earliest(), last.latest + least(hop, egress.Reservable)}), hop.Onward()
		}
		timings = append(timings, timing)
	}
	for i, u := range timings {
		delay = max(delay, u[len(u)-1].latest)
		for _, v := range slices.Concat(timings[:i], timings[i+1:]) {
			fork := 0
			for u[fork+1].port == v[fork+1].port {
				fork++
			}
			skew = max(skew, u[len(u)-1].latest-u[fork].latest-v[len(v)-1].earliest+v[fork].earliest)
		}
	}
	return delay + least(qos.Hop{Egress: qos.Egress{Blocking: ms / 2}, Allowance: allowance, Traffic: r.Traffic}, 100*mbit), skew, true
}

// Each request has the bounds of a tree that no other tree beats in both, so it is
// feasible with nothing to spare.
func TestAFeasibleSessionIsRarelyRefused(t *testing.T) {
	var asked, refused, refusedByShortestPaths int
	for seed := range uint64(300) {
		rng := rand.New(rand.NewPCG(seed, 11))
		switches := 5 + rng.IntN(6)
		n, r := randomNetwork(rng, switches), randomRequest(rng, 1, switches)
		var all [][2]time.Duration
		eachTree(n.Graph, r, func(paths [][]topology.Link) {
			if delay, skew, fits := leastBounds(n, r, paths); fits {
				all = append(all, [2]time.Duration{delay, skew})
			}
		})
		slices.SortFunc(all, func(a, b [2]time.Duration) int { return slices.Compare(a[:], b[:]) })
		leastSkew := time.Duration(math.MaxInt64)
		for _, bounds := range all {
			if bounds[1] >= leastSkew {
				continue
			}
			leastSkew, r.MaxDelay, r.MaxSkew = bounds[1], bounds[0], &bounds[1]
			asked++
			if _, err := newController().Admit(t.Context(), n, r); err != nil {
				refused++
			}
			if _, err := controller.New(controller.Config{Allowance: allowance, Baseline: controller.ShortestPaths}).Admit(t.Context(), n, r); err != nil {
				refusedByShortestPaths++
			}
		}
	}
	t.Logf("of %d feasible sessions, %d are refused, and %d by shortest paths", asked, refused, refusedByShortestPaths)
	if refused*100 >= asked || refusedByShortestPaths*10 < asked {
		t.Error("under 1% should be refused, of a sample that shortest paths find hard")
	}
}

// Package simulate offers random sessions to a network, and finds the load at which each
// admission policy refuses 1% of them.
//
// The package owns the workload and the policies that modacast is compared with. It builds the
// network with package offline, and modacast's policies call the real admission code in package
// controller. [Run] simulates each policy on its own goroutine, at most GOMAXPROCS at a time.
// It collects their results, and reports progress, on the caller's goroutine.
package simulate

import (
	"context"
	"errors"
	"math/rand/v2"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/algo/minheap"
	"github.com/modacast/modacast/internal/format/topofile"
	"github.com/modacast/modacast/internal/planning/offline"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// warmUp is the simulated time before arrivals are counted, in mean session durations.
const warmUp = 4

// Options set up a simulation.
type Options struct {
	Allowance time.Duration
	// Budgets is the budget rule for the policies that solve MODA.
	Budgets controller.BudgetRule
	// Share is the fraction of a link that sessions may reserve, for the links whose share the file does not
	// state.
	Share float64
	// MaxRate caps links' rates. A faster network takes far more sessions to fill.
	MaxRate topology.Rate
	// Fixed, unless nil, gives every port these strict-priority queues. The sessions that are offered stay the same.
	Fixed *offline.FixedQueues
	// Arrivals is how many sessions are counted at each load.
	Arrivals int
	Seed     uint64
	// Progress, unless nil, is called with each measured point and an estimate of the time left. It runs on the
	// goroutine that called [Run], so calls never overlap.
	Progress func(policy string, point Point, left time.Duration)
}

// Defaults returns the options that the published figures use.
func Defaults() Options {
	return Options{Allowance: qos.DefaultAllowance, Share: 1, MaxRate: 100 * topology.Mbit, Arrivals: 4000, Seed: 1}
}

// Point is the fraction of sessions that are refused at one offered load. The load is in erlangs: the mean
// number of sessions that would be present if none were refused.
type Point struct {
	Load     float64 `json:"load"`
	Blocking float64 `json:"blocking"`
	Arrivals int     `json:"arrivals"`
}

// Result holds the measurements. Its maps are keyed by the policy's name.
type Result struct {
	// Load is the load at 1% blocking. It is zero for a policy that refuses more than 1% even at the
	// lightest load. A policy whose search was interrupted has no entry.
	Load   map[string]float64 `json:"load_at_1pct_blocking"`
	Curves map[string][]Point `json:"blocking"`
	// Nodes is the number of nodes that sessions use, which is the size of the largest connected component.
	Nodes int `json:"nodes"`
}

// Gain returns modacast's load as a multiple of the better baseline's, after a run of [FixedPolicies]. It returns
// zero if a search is unfinished, or if neither baseline carries any load.
func (r Result) Gain() float64 {
	oneClass, oneClassDone := r.Load[OneClass]
	greedy, greedyDone := r.Load[Greedy]
	better := max(oneClass, greedy)
	if !oneClassDone || !greedyDone || better == 0 {
		return 0
	}
	return r.Load[Ours] / better
}

type simulation struct {
	Options
	network  controller.Network
	workload *Workload
}

func newSimulation(m *topofile.Map, options Options) (*simulation, error) {
	capped := *m
	capped.Cables = slices.Clone(m.Cables)
	for i := range capped.Cables {
		capped.Cables[i].Rate = min(capped.Cables[i].Rate, options.MaxRate)
	}
	nodes := slices.MaxFunc(m.Components(), func(a, b []int) int { return len(a) - len(b) })
	if len(nodes) < 2 {
		return nil, errors.New("the network has no link to carry a session")
	}
	network := offline.Network(&capped, options.Share)
	s := &simulation{options, network, NewWorkload(network, nodes, options.Allowance)}
	var err error
	if options.Fixed != nil {
		s.network, err = offline.WithFixedQueues(network, *options.Fixed)
	}
	return s, err
}

// Run measures each policy. At a given load, every policy is offered the same sessions. If ctx ends, Run
// returns the measurements so far, along with the error.
func Run(ctx context.Context, m *topofile.Map, policies []Policy, options Options) (Result, error) {
	s, err := newSimulation(m, options)
	if err != nil {
		return Result{}, err
	}
	t := &tracker{
		Result:   Result{Load: map[string]float64{}, Curves: map[string][]Point{}, Nodes: len(s.workload.nodes)},
		progress: options.Progress, workers: runtime.GOMAXPROCS(0), trials: make([]trial, len(policies)),
	}
	for i, policy := range policies {
		t.trials[i] = trial{Policy: policy, loadSearch: newLoadSearch()}
	}
	measurements := make(chan measurement)
	go func() {
		defer close(measurements)
		tasks, ctx := errgroup.WithContext(ctx)
		tasks.SetLimit(t.workers)
		for i := range t.trials {
			tasks.Go(func() error { return s.runTrial(ctx, &t.trials[i], measurements) })
		}
		err = tasks.Wait()
	}()
	for next := range measurements {
		t.record(next.trial, next.point, next.took)
		close(next.recorded)
	}
	return t.Result, err
}

// runTrial measures one load after another, until the trial's search is done.
func (s *simulation) runTrial(ctx context.Context, trial *trial, measurements chan<- measurement) error {
	for !trial.done {
		start := time.Now()
		point, err := s.offer(ctx, trial.Policy, trial.load)
		if err != nil {
			return err
		}
		recorded := make(chan struct{})
		measurements <- measurement{trial, point, time.Since(start), recorded}
		<-recorded
	}
	return nil
}

// offer measures a policy's blocking at one load. Sessions arrive as a Poisson process, and their durations
// are exponential with a mean of 1.
func (s *simulation) offer(ctx context.Context, policy Policy, load float64) (Point, error) {
	admit := policy.open(s.network, s.Options)
	rng := rand.New(rand.NewPCG(s.Seed, 0))
	var departures minheap.Heap[float64, func()]
	point := Point{Load: load}
	refused := 0
	// When the blocking is far from the target, fewer arrivals are enough to tell whether it is above or
	// below.
	decided := func() bool {
		expected := targetBlocking * float64(s.Arrivals)
		return point.Arrivals >= s.Arrivals || float64(refused) > 4*expected || refused == 0 && point.Arrivals > max(1000, s.Arrivals/4)
	}
	now := 0.0
	for number := 0; !decided(); number++ {
		now += rng.ExpFloat64() / load
		for departures.Len() > 0 && departures.Least() <= now {
			_, end := departures.Pop()
			end()
		}
		request := s.workload.Request(rng, number)
		stay := rng.ExpFloat64()
		end, err := admit(ctx, request)
		if err != nil {
			return point, err
		}
		if end != nil {
			departures.Push(now+stay, end)
		}
		if now >= warmUp {
			point.Arrivals++
		}
		if now >= warmUp && end == nil {
			refused++
		}
		if err := ctx.Err(); err != nil {
			return point, err
		}
	}
	point.Blocking = float64(refused) / float64(point.Arrivals)
	return point, nil
}

// Package simulate offers random sessions to the controller's own admission code,
// and finds the load at which each policy refuses one in a hundred.
package simulate

import (
	"cmp"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/minheap"
	"github.com/modacast/modacast/internal/offline"
	"github.com/modacast/modacast/internal/topofile"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

const (
	targetBlocking = 0.01
	// warmUp is how many holding times pass before anything is counted.
	warmUp = 4
	// The search for a load starts here, and stays between these.
	firstLoad, leastLoad, mostLoad = 32, 0.25, 20_000
	refinements                    = 3
)

// Policy is a way to admit sessions.
type Policy struct {
	Name     string
	Baseline controller.Baseline
}

// Policies lists modacast's own, and then the baselines.
func Policies() []Policy {
	return []Policy{
		{"modacast", 0},
		{"spt-equal-split", controller.ShortestPaths | controller.EqualSplit},
		{"spt-moda", controller.ShortestPaths},
		{"tree-equal-split", controller.EqualSplit},
	}
}

// Options set up a simulation.
type Options struct {
	Allowance time.Duration
	// Share is the most of a link that may be booked, where the file does not say.
	Share float64
	// MaxRate caps links' rates. A faster network takes far more sessions to fill.
	MaxRate topology.Rate
	// Arrivals is how many sessions are counted at each load.
	Arrivals int
	Seed     uint64
	// Progress, unless nil, gets each point as it is measured, one at a time.
	Progress func(policy string, point Point)
}

// Defaults returns the options that the published figures use.
func Defaults() Options {
	return Options{Allowance: qos.DefaultAllowance, Share: 1, MaxRate: 100 * topology.Mbit, Arrivals: 4000, Seed: 1}
}

// Point is the share of sessions that are refused at a load: the mean number
// that would be present if none were.
type Point struct {
	Load     float64 `json:"load"`
	Blocking float64 `json:"blocking"`
	Arrivals int     `json:"arrivals"`
}

// Result is by the name of the policy.
type Result struct {
	// Load is zero for a policy that refuses more even of the lightest load.
	Load   map[string]float64 `json:"load_at_1pct_blocking"`
	Curves map[string][]Point `json:"blocking"`
	// Nodes is how many take part: those of the largest connected part.
	Nodes int `json:"nodes"`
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
	return &simulation{options, network, NewWorkload(network, nodes, options.Allowance)}, nil
}

// Run measures each policy. Every policy meets the same sessions at the same load.
func Run(ctx context.Context, m *topofile.Map, policies []Policy, options Options) (Result, error) {
	s, err := newSimulation(m, options)
	if err != nil {
		return Result{}, err
	}
	result := Result{Load: map[string]float64{}, Curves: map[string][]Point{}, Nodes: len(s.workload.nodes)}
	var mu sync.Mutex
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.SetLimit(runtime.GOMAXPROCS(0))
	for _, policy := range policies {
		tasks.Go(func() error {
			load, err := findLoad(func(load float64) (Point, error) {
				point, err := s.offer(ctx, policy, load)
				mu.Lock()
				defer mu.Unlock()
				if result.Curves[policy.Name] = append(result.Curves[policy.Name], point); err == nil && s.Progress != nil {
					s.Progress(policy.Name, point)
				}
				return point, err
			})
			mu.Lock()
			defer mu.Unlock()
			result.Load[policy.Name] = load
			slices.SortFunc(result.Curves[policy.Name], func(a, b Point) int { return cmp.Compare(a.Load, b.Load) })
			return err
		})
	}
	return result, tasks.Wait()
}

// findLoad brackets the target by doubling, narrows the bracket, and interpolates.
func findLoad(measure func(load float64) (Point, error)) (float64, error) {
	var below, above Point
	for load, left := float64(firstLoad), refinements; left >= 0; {
		point, err := measure(load)
		if err != nil {
			return 0, err
		}
		if point.Blocking <= targetBlocking {
			below = point
		} else {
			above = point
		}
		switch {
		case above.Load == 0 && 2*load > mostLoad:
			return load, nil
		case above.Load == 0:
			load *= 2
		case below.Load == 0 && load/2 < leastLoad:
			return 0, nil
		case below.Load == 0:
			load /= 2
		default:
			load, left = math.Sqrt(below.Load*above.Load), left-1
		}
	}
	share := (targetBlocking - below.Blocking) / (above.Blocking - below.Blocking)
	return math.Round(10*(below.Load+share*(above.Load-below.Load))) / 10, nil
}

// offer has sessions arrive at random, and stay for a random time whose mean is one.
func (s *simulation) offer(ctx context.Context, policy Policy, load float64) (Point, error) {
	c := controller.New(controller.Config{Allowance: s.Allowance, Baseline: policy.Baseline})
	rng := rand.New(rand.NewPCG(s.Seed, 0))
	var departures minheap.Heap[float64, *controller.Session]
	point, refused := Point{Load: load}, 0
	// Far from the target, fewer arrivals settle which side a load is on.
	decided := func() bool {
		expected := targetBlocking * float64(s.Arrivals)
		return point.Arrivals >= s.Arrivals || float64(refused) > 4*expected || refused == 0 && point.Arrivals > max(1000, s.Arrivals/4)
	}
	for number, now := 0, 0.0; !decided(); number++ {
		for now += rng.ExpFloat64() / load; departures.Len() > 0 && departures.Least() <= now; {
			_, session := departures.Pop()
			c.Remove(session)
		}
		request, stay := s.workload.Request(rng, number), rng.ExpFloat64()
		session, err := c.Admit(ctx, s.network, request)
		_, isRefusal := errors.AsType[*controller.Refusal](err)
		if err == nil {
			departures.Push(now+stay, session)
		} else if !isRefusal {
			return point, err
		}
		if now >= warmUp {
			if point.Arrivals++; isRefusal {
				refused++
			}
		}
		if err := ctx.Err(); err != nil {
			return point, err
		}
	}
	point.Blocking = float64(refused) / float64(point.Arrivals)
	return point, nil
}

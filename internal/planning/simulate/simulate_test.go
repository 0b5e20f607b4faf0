package simulate

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/format/topofile"
	"github.com/modacast/modacast/internal/planning/offline"
	"github.com/modacast/modacast/internal/testutil/need"
	"github.com/modacast/modacast/topology"
)

var usual = Defaults()

func parse(tb testing.TB, text string) *topofile.Map {
	tb.Helper()
	m, err := topofile.Parse([]byte(text))
	if err != nil {
		tb.Fatal(err)
	}
	return m
}

func read(tb testing.TB, path string) *topofile.Map {
	tb.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		tb.Fatal(err)
	}
	return parse(tb, string(text))
}

// Where only ten groups limit the sessions, this is Erlang's loss system, which
// refuses 1% at a load of 4.46.
func TestAgreesWithErlang(t *testing.T) {
	m, options := parse(t, "nodes: [{name: a, groups: 10}, {name: b}]\nlinks: [{from: a, to: b, rate: 10Gbit}]"), usual
	options.MaxRate, options.Arrivals = 10*topology.Gbit, 30_000
	result, err := Run(t.Context(), m, named("spt-equal-split", RFC2212), options)
	if err != nil || math.Abs(result.Load["spt-equal-split"]-4.46) > 0.3 || math.Abs(result.Load[RFC2212]-4.46) > 0.3 {
		t.Errorf("got %+v, %v", result, err)
	}
}

func named(names ...string) []Policy {
	return slices.DeleteFunc(Policies(), func(p Policy) bool { return !slices.Contains(names, p.Name) })
}

// These are the first release's. Published loads can be compared only while they stay.
func TestTheBoundsAreFrozen(t *testing.T) {
	s, err := newSimulation(read(t, "../../../examples/backbone.yaml"), usual)
	if err != nil {
		t.Fatal(err)
	}
	if want := []time.Duration{35713369, 46984888, 40477839}; !slices.Equal(s.workload.diameters, want) {
		t.Errorf("the diameters are %d, want %d", s.workload.diameters, want)
	}
}

func TestFixedQueuesAreOfferedTheSameSessions(t *testing.T) {
	m := read(t, "../../../examples/backbone.yaml")
	shaped, _ := newSimulation(m, usual)
	fixed, err := newSimulation(m, withFixedQueues())
	if err != nil || !reflect.DeepEqual(shaped.workload, fixed.workload) {
		t.Errorf("the workloads are %v and %v: %v", shaped.workload, fixed.workload, err)
	}
}

func TestTheGainIsOverTheBetterBaseline(t *testing.T) {
	for _, test := range []struct {
		load map[string]float64
		want float64
	}{
		{map[string]float64{Ours: 60, OneClass: 40, Greedy: 30}, 1.5},
		{map[string]float64{Ours: 60, OneClass: 0, Greedy: 30}, 2},
		{map[string]float64{Ours: 60, OneClass: 40}, 0},
		{map[string]float64{Ours: 60, OneClass: 0, Greedy: 0}, 0},
	} {
		if got := (Result{Load: test.load}).Gain(); got != test.want {
			t.Errorf("the gain of %v is %v, want %v", test.load, got, test.want)
		}
	}
}

// The meter's burst is 16,500 B, and two links add a frame each. Three links take 16 ms and their
// blocking, so 63 ms are left of 80 ms. That needs about 2.5 Mbit/s, and 9 Mbit/s hold three.
func TestRFC2212ChargesAFrameOnEachLink(t *testing.T) {
	s, err := newSimulation(parse(t, "nodes: [{name: a}, {name: b}]\nlinks: [{from: a, to: b, rate: 10Mbit, delay: 1ms}]"), usual)
	if err != nil {
		t.Fatal(err)
	}
	for policy, want := range map[string]int{RFC2212: 3, Ours: 4, RatesOnly: 8} {
		admit := named(policy)[0].open(s.network, usual)
		admitted := 0
		for number := range 12 {
			request := s.workload.request(rand.New(rand.NewPCG(1, 1)), number, 2, 1)
			request.MaxDelay = 80 * time.Millisecond
			if end, _ := admit(t.Context(), request); end != nil {
				admitted++
			}
		}
		if admitted != want {
			t.Errorf("%s admits %d, want %d", policy, admitted, want)
		}
	}
}

func TestAnInterruptedRunKeepsItsPoints(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	options := usual
	options.Arrivals = 200
	var left time.Duration
	options.Progress = func(_ string, _ Point, estimate time.Duration) {
		left = estimate
		cancel()
	}
	result, err := Run(ctx, read(t, "../../../examples/backbone.yaml"), named(Ours), options)
	if !errors.Is(err, context.Canceled) || len(result.Curves[Ours]) != 1 || len(result.Load) != 0 || left <= 0 {
		t.Errorf("got %+v and %v, with %v left", result, err, left)
	}
}

func TestTheMixFitsAnEmptyNetworkUnderEveryPolicy(t *testing.T) {
	s, err := newSimulation(read(t, "../../../examples/backbone.yaml"), usual)
	if err != nil {
		t.Fatal(err)
	}
	rng := rand.New(rand.NewPCG(1, 1))
	for number := range 100 {
		request := s.workload.Request(rng, number)
		for _, policy := range Policies() {
			if end, err := policy.open(s.network, usual)(t.Context(), request); end == nil {
				t.Fatalf("%s refuses %+v: %v", policy.Name, request, err)
			}
		}
	}
}

func TestOurPolicyRefusesFewerAndRepeats(t *testing.T) {
	options := usual
	options.Arrivals = 1500
	s, err := newSimulation(read(t, "../../../examples/backbone.yaml"), options)
	if err != nil {
		t.Fatal(err)
	}
	var points []Point
	for _, policy := range []int{0, 0, 1} {
		point, err := s.offer(t.Context(), Policies()[policy], 80)
		if points = append(points, point); err != nil {
			t.Fatal(err)
		}
	}
	if !reflect.DeepEqual(points[0], points[1]) || points[0].Blocking*2 >= points[2].Blocking {
		t.Errorf("modacast twice, then the baseline: %+v", points)
	}
}

// withoutSkew is modacast on sessions with no bound on skew. Pacing could gain no more than that does.
func withoutSkew(network controller.Network, options Options) admission {
	admit := byController(0)(network, options)
	return func(ctx context.Context, request controller.Request) (func(), error) {
		request.MaxSkew = nil
		return admit(ctx, request)
	}
}

// BenchmarkZoo reports the load at 1% blocking on each network.
func BenchmarkZoo(b *testing.B) {
	policies := append(named(Ours, RFC2212, RatesOnly, "spt-moda"), Policy{"no-skew", withoutSkew})
	for _, path := range need.Data(b, "zoo/*.graphml") {
		b.Run(filepath.Base(path), func(b *testing.B) {
			result, err := Run(b.Context(), read(b, path), policies, usual)
			if err != nil {
				b.Fatal(err)
			}
			for name, load := range result.Load {
				b.ReportMetric(load, name)
			}
		})
	}
}

// BenchmarkFixedZoo reports the load at 1% blocking on each network with fixed queues, and our gain over the better baseline.
func BenchmarkFixedZoo(b *testing.B) {
	for _, path := range need.Data(b, "zoo/*.graphml") {
		b.Run(filepath.Base(path), func(b *testing.B) {
			result, err := Run(b.Context(), read(b, path), FixedPolicies(), withFixedQueues())
			if err != nil {
				b.Fatal(err)
			}
			for name, load := range result.Load {
				b.ReportMetric(load, name)
			}
			b.ReportMetric(result.Gain(), "gain")
		})
	}
}

func withFixedQueues() Options {
	options := usual
	options.Fixed = new(offline.DefaultFixedQueues())
	return options
}

// BenchmarkDecision times admissions and refusals of 20 receivers, on a network
// that is kept so full that about one in twenty is refused.
func BenchmarkDecision(b *testing.B) { timeDecisions(b, usual) }

// BenchmarkFixedDecision does the same with fixed queues.
func BenchmarkFixedDecision(b *testing.B) { timeDecisions(b, withFixedQueues()) }

func timeDecisions(b *testing.B, options Options) {
	for _, file := range []string{"zoo/Cogentco.graphml", "brite/brite-as.brite"} {
		b.Run(filepath.Base(file), func(b *testing.B) {
			m := read(b, need.Data(b, file)[0])
			for i := range m.Cables {
				m.Cables[i].Rate = usual.MaxRate
			}
			s, _ := newSimulation(m, options)
			c, rng := controller.New(controller.Config{Allowance: s.Allowance}), rand.New(rand.NewPCG(1, 1))
			var times []time.Duration
			refused := 0
			for number := range 3000 {
				request := s.workload.request(rng, number, rng.IntN(len(mix)), 20)
				start := time.Now()
				_, err := c.Admit(b.Context(), s.network, request)
				if times = append(times, time.Since(start)); err != nil {
					refused++
					sessions := c.Sessions()
					for _, i := range rng.Perm(len(sessions))[:min(19, len(sessions))] {
						c.Remove(sessions[i])
					}
				}
			}
			slices.Sort(times)
			b.ReportMetric(times[len(times)/2].Seconds()*1e3, "median-ms")
			b.ReportMetric(times[len(times)*99/100].Seconds()*1e3, "p99-ms")
			b.ReportMetric(100*float64(refused)/float64(len(times)), "refused-%")
		})
	}
}

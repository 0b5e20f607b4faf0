package simulate

import (
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/need"
	"github.com/modacast/modacast/internal/topofile"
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
	result, err := Run(t.Context(), m, Policies()[1:2], options)
	if load := result.Load["spt-equal-split"]; err != nil || math.Abs(load-4.46) > 0.3 {
		t.Errorf("got %+v, %v", result, err)
	}
}

func TestTheMixFitsAnEmptyNetworkUnderEveryPolicy(t *testing.T) {
	s, err := newSimulation(read(t, "../../examples/backbone.yaml"), usual)
	if err != nil {
		t.Fatal(err)
	}
	rng := rand.New(rand.NewPCG(1, 1))
	for number := range 100 {
		request := s.workload.Request(rng, number)
		for _, policy := range Policies() {
			if _, err := controller.New(controller.Config{Allowance: s.Allowance, Baseline: policy.Baseline}).Admit(t.Context(), s.network, request); err != nil {
				t.Fatalf("%s: %v", policy.Name, err)
			}
		}
	}
}

func TestOurPolicyRefusesFewerAndRepeats(t *testing.T) {
	options := usual
	options.Arrivals = 1500
	s, err := newSimulation(read(t, "../../examples/backbone.yaml"), options)
	if err != nil {
		t.Fatal(err)
	}
	var points []Point
	for _, policy := range []int{0, 0, 1} {
		point, err := s.offer(t.Context(), Policies()[policy], 24)
		if points = append(points, point); err != nil {
			t.Fatal(err)
		}
	}
	if !reflect.DeepEqual(points[0], points[1]) || points[0].Blocking*2 >= points[2].Blocking {
		t.Errorf("modacast twice, then the baseline: %+v", points)
	}
}

// BenchmarkZoo reports each policy's load at 1% blocking over the first baseline's.
func BenchmarkZoo(b *testing.B) {
	ratios := map[string][]float64{}
	for _, path := range need.Data(b, "zoo/*.graphml") {
		start := time.Now()
		result, err := Run(b.Context(), read(b, path), Policies(), usual)
		if err != nil {
			b.Fatal(err)
		}
		fmt.Printf("%s: %d nodes, %v, %v\n", filepath.Base(path), result.Nodes, result.Load, time.Since(start).Round(time.Second))
		for name, load := range result.Load {
			ratios[name] = append(ratios[name], load/result.Load["spt-equal-split"])
		}
	}
	for name, values := range ratios {
		slices.Sort(values)
		b.ReportMetric((values[len(values)/2]+values[(len(values)-1)/2])/2, name)
	}
}

// BenchmarkDecision times admissions and refusals of 20 receivers, on a network
// that is kept so full that about one in twenty is refused.
func BenchmarkDecision(b *testing.B) {
	for _, file := range []string{"zoo/Cogentco.graphml", "brite/brite-as.brite"} {
		b.Run(filepath.Base(file), func(b *testing.B) {
			m := read(b, need.Data(b, file)[0])
			for i := range m.Cables {
				m.Cables[i].Rate = usual.MaxRate
			}
			s, _ := newSimulation(m, usual)
			c, rng := controller.New(controller.Config{Allowance: s.Allowance}), rand.New(rand.NewPCG(1, 1))
			var times []time.Duration
			for number := range 3000 {
				request := s.workload.request(rng, number, rng.IntN(len(mix)), 20)
				start := time.Now()
				_, err := c.Admit(b.Context(), s.network, request)
				if times = append(times, time.Since(start)); err != nil {
					sessions := c.Sessions()
					for _, i := range rng.Perm(len(sessions))[:min(19, len(sessions))] {
						c.Remove(sessions[i])
					}
				}
			}
			slices.Sort(times)
			b.ReportMetric(times[len(times)/2].Seconds()*1e3, "median-ms")
			b.ReportMetric(times[len(times)*99/100].Seconds()*1e3, "p99-ms")
		})
	}
}

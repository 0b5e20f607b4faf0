package main

import (
	"context"
	"encoding/json"
	"slices"
	"strings"
	"testing"
)

const (
	backbone = "../../examples/backbone.yaml"
	planLine = "plan --topology " + backbone + " --source London --receiver Vienna --receiver Milan --rate 4Mbit --burst 30kB "
	// The cheapest tree goes through node 4, which no shortest path does.
	star = "SECTION Graph\nNodes 5\nE 1 2 5\nE 1 3 5\nE 1 4 3\nE 2 4 3\nE 3 4 3\nEND\nSECTION Terminals\nT 1\nT 2\nT 3\nEND\n"
)

func decode[T any](t *testing.T, stdin, line string) (result T) {
	t.Helper()
	status, out, errs := execute(t, stdin, line+" --json")
	if err := json.Unmarshal([]byte(out), &result); err != nil || status != 0 {
		t.Fatalf("%s: status %d, %v: %s", line, status, err, errs)
	}
	return result
}

func TestTopo(t *testing.T) {
	// London to Paris is 343 km.
	if got := decode[topoResult](t, "", "topo "+backbone); len(got.Nodes) != 8 || len(got.Links) != 12 || got.Links[1].Delay/10 != 171 {
		t.Errorf("got %+v", got)
	}
}

func TestTree(t *testing.T) {
	got := decode[treeResult](t, star, "tree -")
	if *got.Cost != 9 || !slices.Equal(got.Edges, [][2]int32{{1, 4}, {2, 4}, {3, 4}}) {
		t.Errorf("got %v, %v", *got.Cost, got.Edges)
	}
}

func TestPlan(t *testing.T) {
	got := decode[planResult](t, "", planLine+"--max-delay 120ms --max-skew 60ms")
	if got.Links[0].From != "host@London" || got.Windows[1].Receiver != "host@Milan" || got.Delay > 120_000 || got.Skew > 60_000 || got.Links[1].Reserved < 4e6 {
		t.Errorf("got %+v", got)
	}
}

func TestSimulate(t *testing.T) {
	got := decode[simulateResult](t, "links: [{from: a, to: b}, {from: b, to: c}, {from: c, to: a}, {from: x, to: y}]", "simulate --topology - --arrivals 300")
	if got.Nodes != 3 || len(got.Load) != 6 || got.Load["modacast"] <= got.Load["rfc2212"] || got.Load["modacast"] >= got.Load["rates-only"] ||
		got.Load["spt-equal-split"] <= 0 || got.Load["modacast"] <= got.Load["spt-equal-split"] {
		t.Errorf("got %+v", got)
	}
}

func TestPlanOnFixedQueues(t *testing.T) {
	// In the higher class a burst of 30 kB does not fit.
	got := decode[planResult](t, "", planLine+"--max-delay 1s --queues fixed --fixed-queues 2,1 --fixed-limits 1ms,40ms")
	if budget := got.Links[1].Budget - got.Links[1].Delay; budget < 45_000 || budget > 45_010 {
		t.Errorf("the budget is not the allowance and the lower class's limit: %+v", got.Links[1])
	}
}

func TestSimulateOnFixedQueues(t *testing.T) {
	got := decode[simulateResult](t, "links: [{from: a, to: b}, {from: b, to: c}, {from: c, to: a}]", "simulate --topology - --arrivals 300 --queues fixed")
	if len(got.Load) != 3 || got.Gain <= 0 || got.Gain != got.Load["modacast"]/max(got.Load["one-class"], got.Load["greedy"]) {
		t.Errorf("got %+v", got)
	}
}

// cancelling ends a context at the first line of progress.
type cancelling func()

func (cancel cancelling) Write(text []byte) (int, error) {
	cancel()
	return len(text), nil
}

func TestAnInterruptedSimulationPrintsWhatItHas(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var out strings.Builder
	status := run(ctx, []string{"simulate", "--topology", backbone, "--arrivals", "300"}, nil, &out, cancelling(cancel))
	if status != exitFailed || !strings.Contains(out.String(), "unfinished") || !strings.Contains(out.String(), "32.0: ") {
		t.Errorf("status %d, printed %s", status, &out)
	}
}

func TestOfflineExitStatuses(t *testing.T) {
	wantExits(t, []exitCase{
		{"", planLine + "--max-delay 20ms", exitRefused, "the largest part is the allowance: --allowance sets it"},
		{"", planLine + "--max-delay 20ms --json", exitRefused, `"receiver": "host@Vienna"`},
		{"", planLine + "--max-delay 120ms", 0, "to host@Milan that is distance 9.7 ms + allowance 30.0 ms + blocking 2.3 ms + burst 73.2 ms"},
		{"", planLine + "--max-delay 120ms --budgets additive", 0, "budgets add up"},
		{"", planLine + "--max-delay 120ms --budgets twice", exitUsage, "not one of default, burst-once, additive"},
		{"", planLine + "--max-delay 1s --reservable 3%", exitRefused, "a rate of 2.999 Mbit/s would fit"},
		{"", planLine + "--max-delay 1s --reservable 95%", exitUsage, "at most 90%"},
		{"", planLine + "--max-delay 1s --receiver london", exitUsage, "do you mean London?"},
		{"", planLine + "--max-delay 1s --receiver London", exitUsage, "receiver host@London is the source"},
		{"", planLine + "--max-delay 1s --fixed-buffer 20kB", exitUsage, "need --queues fixed"},
		{"", planLine + "--max-delay 1s --queues fixed --fixed-queues eth0=1,2", exitUsage, "every port"},
		{"", planLine + "--max-delay 1s --queues fixed --fixed-queues 1,0", exitUsage, "queue 0"},
		{"", planLine + "--max-delay 1s --queues fixed --fixed-queues 1,2 --fixed-limits 5ms,2ms", exitUsage, "rise"},
		{"", "simulate --topology " + backbone + " --queues fixed --fixed-queues 1 --fixed-limits 10us", exitUsage, "other traffic alone"},
		{strings.Replace(star, "T 3", "T 5", 1), "tree -", exitRefused, "not all connected"},
		{"", "tree " + backbone, exitUsage, "no terminals"},
		{"nodes: [{name: a}]", "simulate --topology -", exitUsage, "no link"},
		{"nodes: [{name: a}]", "demo --topology -", exitUsage, "2 to 16 nodes"},
	})
}

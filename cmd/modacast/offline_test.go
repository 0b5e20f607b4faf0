package main

import (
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
	if got.Nodes != 3 || len(got.Load) != 4 || got.Load["spt-equal-split"] <= 0 || got.Load["modacast"] <= got.Load["spt-equal-split"] {
		t.Errorf("got %+v", got)
	}
}

func TestOfflineExitStatuses(t *testing.T) {
	wantExits(t, []exitCase{
		{"", planLine + "--max-delay 20ms", exitRefused, "receiver host@Vienna is"},
		{"", planLine + "--max-delay 1s --reservable 3%", exitRefused, "a rate of 2.999 Mbit/s would fit"},
		{"", planLine + "--max-delay 1s --reservable 95%", exitUsage, "at most 90%"},
		{"", planLine + "--max-delay 1s --receiver london", exitUsage, "do you mean London?"},
		{"", planLine + "--max-delay 1s --receiver London", exitUsage, "receiver host@London is the source"},
		{strings.Replace(star, "T 3", "T 5", 1), "tree -", exitRefused, "not all connected"},
		{"", "tree " + backbone, exitUsage, "no terminals"},
		{"nodes: [{name: a}]", "simulate --topology -", exitUsage, "no link"},
		{"nodes: [{name: a}]", "demo --topology -", exitUsage, "2 to 16 nodes"},
	})
}

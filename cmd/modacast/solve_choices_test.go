package main

import (
	"os"
	"strings"
	"testing"
)

func TestCommandsTakeAProblemWithChoices(t *testing.T) {
	const file = "../../examples/choices.json"
	text, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	changed := func(old, replacement string) string { return strings.Replace(string(text), old, replacement, 1) }
	_, answer, _ := execute(t, "", "solve --json "+file)
	const worse = `{"status": "optimal", "cost": 14, "budgets": {"hub": 620, "near": 2070, "far": 3920}}`
	for _, c := range []struct {
		stdin, line string
		status      int
		printed     string
	}{
		{"", "solve " + file, 0, "optimal: cost 8.452784504"},
		{answer, "verify " + file + " -", 0, "proved optimal"},
		{worse, "verify " + file + " -", exitFailed, "other budgets keep the bounds and cost 8.45278"},
		{strings.Replace(worse, "620", "621", 1), "verify " + file + " -", exitFailed, "621 is not among the choices of link studio->hub"},
		{changed("9000", "1500"), "solve -", exitRefused, "the least max_delay that would work is 1620"},
		{changed(`"propagation": 50`, `"propagation": 8500`), "solve -", exitRefused, "hub->near needs a budget of at least 8520, and has no such choice"},
		{"", "solve --algorithm greedy " + file, exitUsage, "studio->hub has choices"},
		{"", "lp " + file, 0, "Binary\n c1_1\n"},
	} {
		status, out, errs := execute(t, c.stdin, c.line)
		if status != c.status || !strings.Contains(out+errs, c.printed) {
			t.Errorf("%s: status %d, printed %s%s; want %d and %q", c.line, status, out, errs, c.status, c.printed)
		}
	}
}

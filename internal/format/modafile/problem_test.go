package modafile_test

import (
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/modacast/modacast/internal/format/modafile"
	"github.com/modacast/modacast/solver"
)

const sample = `{"source": "s", "destinations": ["a"], "max_delay": 3e2, "max_skew": 0,
 "links": [{"from": "s", "to": "a", "propagation": 2.0, "variation": 5, "cost": {"kind": "power", "scale": 10}}]}`

func TestDefaultsAndWholeFloats(t *testing.T) {
	got, err := modafile.Parse([]byte(sample))
	if err != nil {
		t.Fatal(err)
	}
	want := solver.Problem{
		Source: "s", Destinations: []string{"a"}, MaxDelay: 300, MaxSkew: new(int64(0)), Model: solver.Held,
		Links: []solver.Link{{From: "s", To: "a", Propagation: 2, Variation: 5, Cost: solver.Power{Scale: 10, Exponent: 1}}},
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestNamesMatchInAnyFormAndKeepTheirSpelling(t *testing.T) {
	const decomposed = "Zu\u0308rich"
	text := strings.NewReplacer(`["a"]`, `["Zürich "]`, `"a"`, `"`+decomposed+`"`, `"from": "s"`, `"from": " s"`, "power", "Power ").Replace(sample)
	p, err := modafile.Parse([]byte(text))
	if err != nil || p.Validate() != nil || p.Destinations[0] != decomposed || p.Links[0].To != decomposed || p.Links[0].From != "s" {
		t.Fatalf("got %+v, %v", p, err)
	}
	s, err := modafile.ParseAnswer(p, []byte(`{"status": "optimal", "cost": 1, "budgets": {"Zürich": 300},
		"certificate": {"delay": [{"destination": "Z\u00fcrich", "price": 1}]}}`))
	if err != nil || s.Budgets[0] != 300 || s.Certificate.Delay[0].Destination != decomposed {
		t.Errorf("got %+v, %v", s, err)
	}
}

func TestBadFilesNameTheirFault(t *testing.T) {
	for _, c := range []struct{ old, replacement, want string }{
		{sample, " ", "empty"},
		{sample, "[]", "the file must be an object, but is array"},
		{"}]}", "}]", "ends in the middle"},
		{"}]}", "}]} {}", "line 2, column 115: more text"},
		{"}]}", "},]}", "line 2, column 113: not valid JSON"},
		{`"max_skew": 0`, `"max_delay" : 1`, `line 1, column 58: the key "max_delay" is given twice`},
		{`"s"`, "“s”", "line 1, column 12: not valid JSON: U+201C '“' is out of place"},
		{`["a"]`, strings.Repeat("[", 1e6), "line 1, column 132: nested deeper than the limit of 100"},
		{"max_skew", "maxskew", `line 1, column 58: unknown key "maxskew"`},
		{`"max_delay": 3e2,`, "", `"max_delay" is missing`},
		{`"variation": 5,`, "", `link 1: "variation" is missing`},
		{"2.0", "2.5", `line 2, column 37: "links.propagation" must be a whole number up to 2^40, but is 2.5`},
		{"10}", `"x"}`, `line 2, column 110: "links.cost.scale" must be a finite number`},
		{"3e2", `"300"`, `"max_delay" must be a whole number`},
		{`"max_skew": 0`, `"model": "lazy"`, `model "lazy"`},
		{`"variation": 5`, `"joins_run": "yes"`, `"links.joins_run" must be true or false, but is string`},
		{"power", "cubic", `cost of s->a: kind "cubic"`},
		{"power", "exponential", `takes "scale" and "decay"`},
		{`"power", "scale": 10`, `"piecewise", "points": [[1, null]]`, "point 1 is not a pair"},
		{`"power", "scale": 10`, `"choices", "choices": [[9, 1], [8]]`, "cost of s->a: choice 2 is not a pair"},
		{`"power", "scale": 10`, `"choices", "choices": [[9.5, 1]]`, "choice 1 must be a whole number from 0 to 2^40, but is 9.5"},
		{`"power", "scale": 10`, `"choices", "choices": [[1e30, 1]]`, "but is 1e+30"},
		{`"power", "scale": 10`, `"choices", "choices": [9, 1]`, "must be a list, but is number"},
		{`"power", "scale": 10`, `"choices", "points": [[9, 1]]`, `takes "choices", a list of [budget, cost]`},
		{`"scale": 10`, `"scale": 10, "choices": [[9, 1]]`, `the key "choices" needs the kind "choices", not "power"`},
	} {
		_, err := modafile.Parse([]byte(strings.Replace(sample, c.old, c.replacement, 1)))
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}

package api_test

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/modacast/modacast/internal/testutil/need"
)

var long = flag.Bool("long", false, "also have Prometheus's promtool evaluate the dashboard's queries")

type query struct {
	Expr   string `json:"expr"`
	Legend string `json:"legendFormat"`
}

// dashboardQueries returns the queries of the panels and of the variables, with the variables filled in.
func dashboardQueries(t *testing.T) (queries []query) {
	var dashboard struct {
		Panels []struct {
			Title   string  `json:"title"`
			Targets []query `json:"targets"`
		} `json:"panels"`
		Templating struct {
			List []struct{ Type, Query string } `json:"list"`
		} `json:"templating"`
	}
	text := strings.NewReplacer("$session", ".*", "$__rate_interval", "5m").Replace(string(must(os.ReadFile("../../../packaging/dashboard.json"))))
	must(0, json.Unmarshal([]byte(text), &dashboard))
	for _, panel := range dashboard.Panels {
		if len(panel.Targets) == 0 {
			t.Errorf("the panel %q has no query", panel.Title)
		}
		queries = append(queries, panel.Targets...)
	}
	for _, variable := range dashboard.Templating.List {
		if variable.Type == "query" {
			parts := regexp.MustCompile(`^label_values\((.*), (\w+)\)$`).FindStringSubmatch(variable.Query)
			queries = append(queries, query{parts[1], "{{" + parts[2] + "}}"})
		}
	}
	if len(queries) == 0 {
		t.Fatal("the dashboard has no queries")
	}
	return queries
}

var (
	selectorPattern = regexp.MustCompile(`(rate\()?\b(modacast_\w+)(?:\{(.*?)\})?(\[\w+\])?`)
	matcherPattern  = regexp.MustCompile(`(\w+)(=~?)"(.*?)"`)
	groupingPattern = regexp.MustCompile(`\b(?:sum|max) (?:by \((.*?)\) )?\(|\b(?:sum|max)\(`)
	legendPattern   = regexp.MustCompile(`\{\{(\w+)\}\}`)
	// otherPattern matches all that a query may have beside selectors and groupings.
	otherPattern = regexp.MustCompile(`topk\(|[\d\s(),*/>]`)
)

// faults says why a query would show nothing, or the wrong thing, with the metrics of a scrape.
func (q query) faults(scraped string) (faults []string) {
	rest := groupingPattern.ReplaceAllString(selectorPattern.ReplaceAllString(q.Expr, ""), "")
	if rest = otherPattern.ReplaceAllString(rest, ""); rest != "" || strings.Count(q.Expr, "(") != strings.Count(q.Expr, ")") {
		faults = append(faults, fmt.Sprintf("its brackets do not match, or %q is not understood", rest))
	}
	var labels []string
	for _, label := range legendPattern.FindAllStringSubmatch(q.Legend, -1) {
		labels = append(labels, label[1])
	}
	inLegend := slices.Clone(labels)
	for _, grouping := range groupingPattern.FindAllStringSubmatch(q.Expr, -1) {
		kept := strings.Fields(strings.ReplaceAll(grouping[1], ",", " "))
		if slices.ContainsFunc(inLegend, func(label string) bool { return !slices.Contains(kept, label) }) {
			faults = append(faults, "a grouping loses a label of the legend")
		}
		labels = append(labels, kept...)
	}
	for _, selector := range selectorPattern.FindAllStringSubmatch(q.Expr, -1) {
		underRate, name, matchers, span := selector[1] != "", selector[2], selector[3], selector[4]
		if counter := strings.Contains(scraped, "# TYPE "+name+" counter\n"); counter != underRate || underRate != (span != "") {
			faults = append(faults, name+": counters, and only they, belong under rate() with a range")
		}
		for _, label := range labels {
			matchers += fmt.Sprintf(`,%s=~".+"`, label)
		}
		if !hasSeries(scraped, name, matchers) {
			faults = append(faults, fmt.Sprintf("no series matches %s{%s}", name, matchers))
		}
	}
	return faults
}

func hasSeries(scraped, name, matchers string) bool {
	if strings.Trim(matcherPattern.ReplaceAllString(matchers, ""), ", ") != "" {
		return false
	}
	series := regexp.MustCompile(`(?m)^`+name+`[{ ].*`).FindAllString(scraped, -1)
	for _, matcher := range matcherPattern.FindAllStringSubmatch(matchers, -1) {
		value := matcher[3]
		if matcher[2] == "=" {
			value = regexp.QuoteMeta(value)
		}
		wanted := regexp.MustCompile(`[{,]` + matcher[1] + `="(?:` + value + `)"`)
		series = slices.DeleteFunc(series, func(line string) bool { return !wanted.MatchString(line) })
	}
	return len(series) > 0
}

func TestTheDashboardQueriesRealMetrics(t *testing.T) {
	scraped, _ := busyScrape(t)
	for _, q := range dashboardQueries(t) {
		if faults := q.faults(scraped); len(faults) > 0 {
			t.Errorf("%s: %q", q.Expr, faults)
		}
	}
	for _, wrong := range []query{
		{Expr: "modacast_session"},
		{Expr: "other_sessions"},
		{Expr: `modacast_sessions{state="active"}`},
		{Expr: `modacast_sessions{status="well"}`},
		{Expr: "sum by (kind) (modacast_sessions)"},
		{Expr: "sum(modacast_sessions"},
		{Expr: "modacast_events_total"},
		{Expr: "rate(modacast_events_total)"},
		{Expr: "rate(modacast_sessions[5m])"},
		{Expr: "modacast_sessions", Legend: "{{kind}}"},
		{Expr: "sum(modacast_sessions)", Legend: "{{status}}"},
	} {
		if len(wrong.faults(scraped)) == 0 {
			t.Errorf("the check accepts %+v", wrong)
		}
	}
}

// Each scraped series grows from its real value, and every query must then give a result.
func TestPrometheusEvaluatesTheDashboard(t *testing.T) {
	if !*long {
		t.Skip("it runs only with -long")
	}
	t.Setenv("PATH", must(filepath.Abs("../../../bin/unpacked"))+":"+os.Getenv("PATH"))
	need.Programs(t, "promtool")
	type object = map[string]any
	scraped, _ := busyScrape(t)
	var series, checks []object
	for _, line := range regexp.MustCompile(`(?m)^(modacast_.*) (\S+)$`).FindAllStringSubmatch(scraped, -1) {
		series = append(series, object{"series": line[1], "values": fmt.Sprintf("%f+1x10", must(strconv.ParseFloat(line[2], 64)))})
	}
	for _, q := range dashboardQueries(t) {
		checks = append(checks, object{"expr": "count(" + q.Expr + ") > bool 0", "eval_time": "10m", "exp_samples": []object{{"labels": "{}", "value": 1}}})
	}
	file := filepath.Join(t.TempDir(), "test.yaml")
	must(0, os.WriteFile(file, must(yaml.Marshal(object{
		"rule_files": []string{must(filepath.Abs("../../../packaging/alerts.yaml"))},
		"tests":      []object{{"interval": "1m", "input_series": series, "promql_expr_test": checks}},
	})), 0o600))
	if out, err := exec.CommandContext(t.Context(), "promtool", "test", "rules", file).CombinedOutput(); err != nil {
		t.Errorf("%v: %s", err, out)
	}
}

package api_test

import (
	"net/netip"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	"go.yaml.in/yaml/v3"

	"github.com/modacast/modacast/internal/server/api"
	"github.com/modacast/modacast/internal/testutil/apitest"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv/fakenet"
)

var scrape = exchange{"GET /metrics", "", "", 200, ""}

// busyScrape is of a ring where z is over its rate, b ranks below it, and one request was refused.
func busyScrape(t *testing.T) (text string, sessions []plugin.Status) {
	synctest.Test(t, func(t *testing.T) {
		ring, limits := apitest.NewRing(t, plugin.Config{}), api.DefaultLimits()
		limits.SessionMetrics = 1
		handler := api.Server{Leader: api.Sole(ring.Plugin), Limits: limits, Version: "v1"}.Handler()
		exchange{"POST /v1/sessions", with(`"a"`, `"z", "priority": 1`), "", 201, ""}.check(t, handler)
		exchange{"POST /v1/sessions", with(`"a"`, `"b"`, "239.1.1.1", "239.1.1.2", "10.0.0.2", "10.0.0.4"), "", 201, ""}.check(t, handler)
		exchange{"PATCH /v1/sessions/b", `{"max_delay_us": 1000}`, "", 409, ""}.check(t, handler)
		ring.Send("h1", fakenet.Traffic{Stream: qos.Stream{Source: ring.Addr("h1"), Group: netip.MustParseAddr("239.1.1.1")}, Count: 20, Frame: 1000})
		time.Sleep(15 * time.Second)
		synctest.Wait()
		text, sessions = scrape.check(t, handler), ring.Plugin.Sessions()
	})
	return text, sessions
}

func TestMetricsShowWhatHappened(t *testing.T) {
	text, sessions := busyScrape(t)
	z := sessions[1]
	const port = `datapath_id="0000000000000001",interface="s1-eth2",port="2",switch="s1"`
	share := max(float64(z.Readings[1].Delay)/float64(z.Links[1].Budget), float64(z.Readings[2].Delay)/float64(z.Links[2].Budget))
	for series, want := range map[string]float64{
		`build_info{version="v1"}`:                             1,
		`sessions{status="active"}`:                            2,
		`sessions{status="degraded"}`:                          0,
		`receivers{standing="active"}`:                         2,
		`refusals_total{cause="delay"}`:                        1,
		`events_total{kind="admitted"}`:                        2,
		`events_total{kind="policed"}`:                         2,
		`session_offered_bytes_total{session="z"}`:             20_000,
		`session_declared_bytes_per_second{session="z"}`:       25_000,
		`session_delay_seconds{session="z"}`:                   (z.Links[0].Hop.Delay.Measured + z.Readings[1].Delay + z.Readings[2].Delay).Seconds(),
		`session_delay_bound_seconds{session="z"}`:             0.15,
		`switches{state="usable"}`:                             4,
		`session_packets_total{session="z"}`:                   20,
		`session_policed_packets_total{session="z"}`:           17,
		`session_budget_used_ratio{session="z"}`:               share,
		`sessions_without_metrics`:                             1,
		`http_responses_total{code="201"}`:                     2,
		`port_reserved_bytes_per_second{` + port + `}`:         float64(z.Links[1].Reserved) / 8,
		`port_reservable_bytes_per_second{` + port + `}`:       9e6 / 8,
		`link_delay_seconds{` + port + `,to="s2",to_port="1"}`: 0.002,
	} {
		_, rest, _ := strings.Cut(text, "\nmodacast_"+series+" ")
		value, _, _ := strings.Cut(rest, "\n")
		if got, err := strconv.ParseFloat(value, 64); err != nil || got < 0.95*want || got > 1.05*want {
			t.Errorf("%s is %q; want %v", series, value, want)
		}
	}
	if share == 0 || strings.Contains(text, `session="b"`) {
		t.Errorf("the share is %v, or b has metrics beyond the limit", share)
	}
	if problems := must(promlint.New(strings.NewReader(text)).Lint()); len(problems) > 0 {
		t.Errorf("against Prometheus's conventions: %v", problems)
	}
}

func TestTheAlertsAndTheManualNameRealMetrics(t *testing.T) {
	text, _ := busyScrape(t)
	var alerts struct {
		Groups []struct {
			Rules []struct{ Alert, Expr string }
		}
	}
	must(0, yaml.Unmarshal(must(os.ReadFile("../../../packaging/alerts.yaml")), &alerts))
	selector := regexp.MustCompile(`modacast_\w+(\{.*?\})?`)
	for _, rule := range alerts.Groups[0].Rules {
		selectors := selector.FindAllString(rule.Expr, -1)
		if len(selectors) == 0 {
			t.Errorf("%s names no metric", rule.Alert)
		}
		for _, name := range selectors {
			if !strings.Contains(text, "\n"+name+" ") && !strings.Contains(text, "\n"+name+"{") {
				t.Errorf("%s names %s, which is not exported", rule.Alert, name)
			}
		}
	}
	manual := string(must(os.ReadFile("../../../docs/api.md")))
	for _, exported := range regexp.MustCompile(`# TYPE (modacast_\w+)`).FindAllStringSubmatch(text, -1) {
		if !strings.Contains(manual, "`"+exported[1]+"`") {
			t.Errorf("the manual lacks %s", exported[1])
		}
	}
}

func TestEventsAreCountedAcrossTerms(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var leader api.Leader
		handler := api.Handler(func() (*plugin.Plugin, error) { return leader() })
		for _, total := range []string{"1", "2"} {
			leader = idle()
			exchange{"POST /v1/sessions", good, "", 409, ""}.check(t, handler)
			counted := exchange{"GET /metrics", "", "", 200, `modacast_events_total{kind="refused"} ` + total + "\n"}
			counted.check(t, handler)
			counted.check(t, handler)
			leader = standby
			counted.check(t, handler)
		}
	})
}

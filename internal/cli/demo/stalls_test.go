package demo

import (
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/internal/cli/canary"
	"github.com/modacast/modacast/internal/cli/lab"
	"github.com/modacast/modacast/testenv"
)

func TestOnlyAStallInFlightExplainsAMiss(t *testing.T) {
	start := time.Unix(1000, 0)
	at := func(millis int) time.Time { return start.Add(time.Duration(millis) * ms) }
	session := lab.Session{Name: "talk", MaxDelay: 10 * ms, Stream: testenv.Stream{Source: "h1", Receivers: []string{"h2"}}}
	// The packets are: on time, late in a stall, lost in it, later than the stall was long, and late after it.
	trace := testenv.Trace{Stream: session.Stream, Times: map[string][]time.Time{
		"h1": {at(0), at(99), at(105), at(110), at(500)},
		"h2": {at(10), at(122), {}, at(300), at(511)},
	}}
	stalls := []canary.Stall{{From: at(100), To: at(120), Machine: true}}
	report := Report{Allowance: 5000, Stalls: []Stall{describeStall(stalls[0], start)}}
	report.addMisses(session.Name, session.Misses(nil, trace), stalls, start)
	report.explain(false)

	text := strings.Join(append(report.Causes, report.Advice...), "\n")
	for _, want := range []string{
		"The machine stalled for 20.0 ms at 0.10 s, over the allowance of 5.0 ms. In flight then: 1 late and 1 lost packets.",
		"No stall explains 2 late and 0 lost packets", "--allowance 21ms", "modacast calibrate",
	} {
		if !strings.Contains(text, want) {
			t.Errorf("%q is not in:\n%s", want, text)
		}
	}
	if len(report.Misses) != 4 || report.Misses[2].Stall == nil || report.Misses[3].Stall != nil || strings.Contains(text, "--realtime") {
		t.Errorf("got %+v and:\n%s", report.Misses, text)
	}
}

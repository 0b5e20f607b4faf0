package calibrate

import (
	"strings"
	"testing"

	"github.com/modacast/modacast/client"
)

func TestRecommendations(t *testing.T) {
	idle := Measurement{Samples: 100, Limit: 1010}
	report := Report{Margin: 50, Switches: []*Switch{
		{Name: "s1", Idle: idle},
		{Name: "loaded", Idle: idle, Loaded: &Measurement{Samples: 100, Limit: 8000}},
		{Name: "br0", Idle: idle},
		{Name: "br0", Idle: idle},
		{Name: "a;b", Idle: idle},
		{Name: "lossy", Method: Frames, Idle: Measurement{Samples: 99, Lost: 1, Limit: 1000}},
		{Name: "slow", Idle: Measurement{Samples: 1, Limit: 900_000}},
	}}
	var all []client.Switch
	for i, sw := range report.Switches {
		sw.DatapathID = string(rune('1' + i))
		all = append(all, client.Switch{Name: sw.Name, DatapathID: sw.DatapathID})
	}
	report.recommend(all)
	const want = "--allowance s1=1.6ms --allowance loaded=12ms --allowance 0x3=1.6ms --allowance 0x4=1.6ms --allowance 0x5=1.6ms"
	if got := strings.Join(report.Flags, " "); got != want {
		t.Errorf("got %s", got)
	}
	notes := strings.Join(report.Notes, "\n")
	if !strings.Contains(notes, "lossy: it returned 99 of 100 frames") || !strings.Contains(notes, "slow: it would need 1.35s") {
		t.Errorf("got %s", notes)
	}
}

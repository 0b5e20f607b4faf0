package measure

import (
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// steady has 1,000 frames of 100 bytes, a millisecond apart.
func steady() *tally {
	var t tally
	for i := range 1000 {
		t.see(time.Duration(i)*time.Millisecond, 100)
	}
	return &t
}

func TestLostPacketsWidenEveryBurstOrFailTheMeasurement(t *testing.T) {
	var result Result
	seen := steady()
	seen.lost = 30
	if err := seen.conclude(&result, time.Second); err != nil {
		t.Fatal(err)
	}
	if result.Missed != 30 || result.Summary.Packets != 1030 || len(result.Notes) != 1 || !strings.Contains(result.Notes[0], "30 of 1030 packets were missed") {
		t.Errorf("got %+v", result)
	}
	if burst := result.Summary.BurstAt(1e9); burst != 31*100 {
		t.Errorf("a burst of %d bytes is not room for one frame and the 30 lost ones", burst)
	}

	seen.lost = 100
	if err := seen.conclude(&result, time.Second); err == nil || !strings.Contains(err.Error(), "100 of 1100 packets were missed") {
		t.Errorf("got %v", err)
	}
}

func TestCoarseTimesWidenEveryBurst(t *testing.T) {
	var result Result
	seen := steady()
	seen.lag = 10 * time.Millisecond
	if err := seen.conclude(&result, time.Second); err != nil {
		t.Fatal(err)
	}
	// Eleven frames that were recorded within 10 ms may have come at once.
	if burst := result.Summary.BurstAt(1e9); burst < 1100 || burst > 1150 {
		t.Errorf("got a burst of %d bytes, want about 1,100", burst)
	}
}

func TestADeclarationFitsTheReceiveBuffer(t *testing.T) {
	// Each second begins with 100 kB, spread over 100 ms.
	var seen tally
	for i := range 1000 {
		seen.see(time.Duration(i/100)*time.Second+time.Duration(i%100)*time.Millisecond, 1000)
	}
	for _, c := range []struct {
		intake      topology.Size
		least, most int64
		note        string
	}{{0, 100000, 125000, ""}, {83000, 50000, 75000, "Declare --rate"}, {1000, 100000, 125000, "pace its packets"}} {
		result := Result{Summary: seen.envelope.Summary()}
		result.declare(qos.Hop{Egress: qos.Egress{Rate: 10000 * topology.Mbit, Intake: c.intake}, Allowance: 5 * time.Millisecond})
		got := result.Declared
		if got.Burst < c.least || got.Burst > c.most || got.Burst < result.Summary.BurstAt(got.Rate) || !strings.Contains(strings.Join(result.Notes, ""), c.note) {
			t.Errorf("a buffer of %v gave %+v and %q", c.intake, got, result.Notes)
		}
	}
}

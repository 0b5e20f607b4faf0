package canary

import (
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
)

func at(micros int) time.Time { return time.UnixMicro(1e9 + int64(micros)) }

func TestStallsOfTheSwitchAndOfTheMachine(t *testing.T) {
	record := Record{Frames: []Frame{
		{at(0), at(100)},
		// The switch stops for 8 ms, while frames keep coming.
		{at(500), at(8000)}, {at(1000), at(8100)}, {at(4000), at(8200)}, {at(8500), at(8600)},
		{Entered: at(9000)},
		{at(9500), at(9600)},
		// Nothing is sent for 20 ms.
		{at(29_500), at(29_600)},
	}}
	want := []Stall{{From: at(0), To: at(8200)}, {From: at(9500), To: at(29_600), Machine: true}}
	if diff := cmp.Diff(want, record.Stalls(5*time.Millisecond)); diff != "" {
		t.Error(diff)
	}
	if stalls := record.Stalls(21 * time.Millisecond); len(stalls) > 0 {
		t.Errorf("within the limit: %v", stalls)
	}
	const us = time.Microsecond
	summary := Summary{Frames: 7, Lost: 1, Median: 100 * us, Worst: 7500 * us, Pause: 19_500 * us, Silence: 20_100 * us}
	if diff := cmp.Diff(summary, record.Summary()); diff != "" {
		t.Error(diff)
	}
}

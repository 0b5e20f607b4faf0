package demo

import (
	"fmt"
	"slices"
	"time"

	"github.com/modacast/modacast/internal/cli/canary"
	"github.com/modacast/modacast/internal/cli/lab"
	"github.com/modacast/modacast/internal/format/quantity"
)

// Stalled names what stood still.
type Stalled string

// What can stall.
const (
	Machine       Stalled = "machine"
	SwitchProcess Stalled = "switch process"
)

// Stall is a time, longer than the allowance, for which the switch may have forwarded nothing.
type Stall struct {
	Of Stalled `json:"of"`
	// At counts from the start of the flood.
	At     quantity.Micros `json:"at_us"`
	Length quantity.Micros `json:"length_us"`
}

// Miss is a packet of an admitted session that was lost or late.
type Miss struct {
	Session string `json:"session"`
	Packet  int    `json:"packet"`
	Lost    bool   `json:"lost,omitempty"`
	// Excess is the most by which it broke a bound.
	Excess quantity.Micros `json:"excess_us,omitempty"`
	// Stall is the longest that overlapped its flight, if any did.
	Stall *Stall `json:"stall,omitempty"`
	// Explained says that stalls overlapped its flight, and together were at least as long as its excess.
	Explained bool `json:"explained"`
}

// addMisses adds a session's misses, each with the stall that overlapped its flight.
func (r *Report) addMisses(session string, misses []lab.Miss, stalls []canary.Stall, start time.Time) {
	for _, miss := range misses {
		entry := Miss{Session: session, Packet: miss.Packet, Lost: miss.Lost, Excess: quantity.InMicros(miss.Excess)}
		var total time.Duration
		for _, stall := range stalls {
			if stall.To.Before(miss.Sent) || stall.From.After(miss.Until) {
				continue
			}
			total += stall.Length()
			if described := describeStall(stall, start); entry.Stall == nil || described.Length > entry.Stall.Length {
				entry.Stall = &described
			}
		}
		entry.Explained = entry.Stall != nil && total >= miss.Excess
		r.Misses = append(r.Misses, entry)
	}
}

func describeStall(stall canary.Stall, start time.Time) Stall {
	described := Stall{Of: SwitchProcess, At: quantity.InMicros(stall.From.Sub(start)), Length: quantity.InMicros(stall.Length())}
	if stall.Machine {
		described.Of = Machine
	}
	return described
}

// explain sums the misses up in sentences, and says what to do.
func (r *Report) explain(realTime bool) {
	explained := 0
	for _, stall := range r.Stalls {
		overlapped := slices.DeleteFunc(slices.Clone(r.Misses), func(m Miss) bool { return !m.Explained || *m.Stall != stall })
		if len(overlapped) > 0 {
			r.Causes = append(r.Causes, fmt.Sprintf("The %s stalled for %v at %.2f s, over the allowance of %v. In flight then: %s.",
				stall.Of, stall.Length, stall.At.Duration().Seconds(), r.Allowance, countMisses(overlapped)))
		}
		explained += len(overlapped)
	}
	if explained > 0 {
		r.advise(realTime)
	}
	if rest := slices.DeleteFunc(slices.Clone(r.Misses), func(m Miss) bool { return m.Explained }); len(rest) > 0 {
		r.Causes = append(r.Causes, fmt.Sprintf("No stall explains %s: none over the allowance of %v overlapped their flight for long enough. "+
			"That may be a fault in modacast.", countMisses(rest), r.Allowance))
	}
	if len(r.Misses) == 0 && len(r.Breaches) > 0 {
		r.Causes = append(r.Causes, "No stall explains this, since no packet was late or lost. That may be a fault in modacast.")
	}
}

func (r *Report) advise(realTime bool) {
	var longest time.Duration
	ofSwitch := false
	for _, stall := range r.Stalls {
		longest = max(longest, stall.Length.Duration())
		ofSwitch = ofSwitch || stall.Of == SwitchProcess
	}
	covering := longest.Truncate(time.Millisecond) + time.Millisecond
	r.Advice = append(r.Advice, fmt.Sprintf("Bounds hold only while a switch handles each frame within the allowance. "+
		"Run the demo on a quieter machine, or with --allowance %v, which covers this run's stalls.", covering))
	if ofSwitch && !realTime {
		r.Advice = append(r.Advice, "With --realtime, other programs cannot keep the switch process waiting.")
	}
	r.Advice = append(r.Advice, "On your own network, `modacast calibrate` measures the allowance that each switch needs.")
}

func countMisses(misses []Miss) string {
	lost := 0
	for _, miss := range misses {
		if miss.Lost {
			lost++
		}
	}
	return fmt.Sprintf("%d late and %d lost packets", len(misses)-lost, lost)
}

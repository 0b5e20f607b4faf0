package calibrate

import (
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/cli/canary"
	"github.com/modacast/modacast/internal/format/quantity"
)

const (
	// step is what a recommendation is rounded up to.
	step = 100 * time.Microsecond
	// greatestAllowance is the most that serve accepts.
	greatestAllowance = time.Second
)

// Method says how a switch was timed.
type Method string

// The methods.
const (
	// Frames are real frames through the switch's datapath, with the kernel's timestamps.
	Frames Method = "frames"
	// Probes are round trips from serve, which give only an upper limit.
	Probes Method = "probes"
)

// Report is the result of a calibration.
type Report struct {
	Duration quantity.Micros `json:"duration_us"`
	Margin   int             `json:"margin_percent"`
	// Load is the load that was really made, if any was asked for.
	Load     *Load     `json:"load,omitempty"`
	Switches []*Switch `json:"switches"`
	// Flags are the arguments that give serve the recommended allowances.
	Flags []string `json:"flags"`
	// Notes say what the measurements can and cannot show.
	Notes []string `json:"notes"`
}

// Switch is one switch's measurements.
type Switch struct {
	Name       string `json:"name"`
	DatapathID string `json:"datapath_id"`
	Method     Method `json:"method"`
	// Idle is measured with no load added. The machine's own work goes on.
	Idle   Measurement  `json:"idle"`
	Loaded *Measurement `json:"loaded,omitempty"`
	// Allowance is the one in force. Recommended is zero if no allowance would cover what was measured.
	Allowance   quantity.Micros `json:"allowance_us"`
	Recommended quantity.Micros `json:"recommended_us,omitempty"`
}

// Measurement summarises the frames or probes of one run.
type Measurement struct {
	Samples int             `json:"samples"`
	Lost    int             `json:"lost"`
	Worst   quantity.Micros `json:"worst_us"`
	// Limit is the longest that a frame could have waited, had it come at the worst moment between two samples.
	Limit quantity.Micros `json:"limit_us"`

	// Only frames show these. Pause is the longest stall of the whole machine.
	Median     quantity.Micros `json:"median_us,omitempty"`
	Firsts     int             `json:"first_packets,omitempty"`
	WorstFirst quantity.Micros `json:"worst_first_packet_us,omitempty"`
	Pause      quantity.Micros `json:"machine_pause_us,omitempty"`
}

func fromFrames(record canary.Record) Measurement {
	s := record.Summary()
	return Measurement{
		Samples: s.Frames, Lost: s.Lost, Worst: quantity.InMicros(s.Worst), Limit: quantity.InMicros(s.Silence),
		Median: quantity.InMicros(s.Median), Firsts: s.Firsts, WorstFirst: quantity.InMicros(s.WorstFirst), Pause: quantity.InMicros(s.Pause),
	}
}

func (m *Measurement) addProbes(timing client.Timing) {
	m.Samples += timing.Probes
	m.Lost += timing.Lost
	m.Worst = max(m.Worst, timing.Worst)
	m.Limit = max(m.Limit, timing.Silence)
}

// recommend works out the allowances, their flags and the notes. all lists every switch that serve has.
func (r *Report) recommend(all []client.Switch) {
	r.Flags = []string{}
	for _, sw := range r.Switches {
		allowance, err := sw.covering(r.Margin)
		if err != nil {
			r.Notes = append(r.Notes, fmt.Sprintf("No allowance is recommended for %s: %v.", sw.Name, err))
			continue
		}
		sw.Recommended = quantity.InMicros(allowance)
		r.Flags = append(r.Flags, "--allowance", fmt.Sprintf("%s=%v", sw.flagName(all), allowanceText(allowance)))
	}
	r.Notes = append(r.Notes, fmt.Sprintf("Each recommendation is the switch's greatest limit plus %d%%. A run of %v cannot show a stall that is rarer "+
		"than that, or one under another load. Measure for longer, at the busiest time, before you lower an allowance.", r.Margin, r.Duration.Duration()))
	if r.uses(Frames) {
		r.Notes = append(r.Notes, "Frames time the datapath that this machine's switches share, but not their network cards or the size of their flow tables.")
	}
	if r.uses(Probes) {
		r.Notes = append(r.Notes, "Probes give an upper limit on stalls, which includes the control channel, serve's own delays and the 2 ms between probes. "+
			"They do not pass through a port, and no load was added for them. Run calibrate on the switch's machine to time real frames.")
	}
}

func (r *Report) uses(method Method) bool {
	return slices.ContainsFunc(r.Switches, func(sw *Switch) bool { return sw.Method == method })
}

// covering returns the allowance that covers the switch's measurements with a margin in percent.
func (s *Switch) covering(margin int) (time.Duration, error) {
	var limit time.Duration
	for _, m := range []*Measurement{&s.Idle, s.Loaded} {
		if m == nil {
			continue
		}
		if m.Lost > 0 || m.Samples == 0 {
			return 0, fmt.Errorf("it returned %d of %d %s, and no allowance covers a loss", m.Samples, m.Samples+m.Lost, s.Method)
		}
		limit = max(limit, m.Limit.Duration())
	}
	allowance := (limit*time.Duration(100+margin)/100 + step - 1).Truncate(step)
	if allowance > greatestAllowance {
		return 0, fmt.Errorf("it would need %v, and the greatest allowance is %v", allowance, greatestAllowance)
	}
	return allowance, nil
}

var plainName = regexp.MustCompile(`^\w[\w.-]*$`)

// flagName returns the switch's name if that is safe in a shell and means no other switch, and otherwise its datapath id.
func (s *Switch) flagName(all []client.Switch) string {
	shared := slices.ContainsFunc(all, func(other client.Switch) bool { return other.DatapathID != s.DatapathID && isCalled(other, s.Name) })
	if shared || !plainName.MatchString(s.Name) {
		return "0x" + s.DatapathID
	}
	return s.Name
}

func allowanceText(allowance time.Duration) string {
	return fmt.Sprintf("%gms", float64(allowance.Microseconds())/1000)
}

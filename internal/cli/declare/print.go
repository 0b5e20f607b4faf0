package declare

import (
	"cmp"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/algo/envelope"
	"github.com/modacast/modacast/topology"
)

const (
	// pathDelay is what the suggested bound leaves for the path, beyond the time of the burst.
	pathDelay = 100 * time.Millisecond
	// delayStep rounds the suggested bound, and longestSuggestion caps it.
	delayStep         = 50 * time.Millisecond
	longestSuggestion = time.Second
)

// tableRates are the rates in the table, as multiples of the mean.
var tableRates = []float64{1, 1.1, 1.25, 1.5, 2, 3, 5, 10}

// Print writes a measurement that [Choose] has completed, with tabs between columns. serverFlags is added to
// the `session add` line.
func Print(w io.Writer, m client.Measurement, serverFlags string) {
	printStream(w, m)
	printTable(w, summary(m))

	fmt.Fprintf(w, "\nDeclare %v and %v. That has a margin of %s on the rate and the burst", m.Rate, m.Burst, Percent(m.Margin))
	if m.Margin > 0 {
		fmt.Fprintf(w, ", and room for a sender that is %v late", envelope.Lateness)
	}
	fmt.Fprintf(w, ".\n\n  modacast session add stream --source %s --group %s", Quote(m.Source), Quote(m.Group))
	if m.VLAN != 0 {
		fmt.Fprintf(w, " --vlan %d", m.VLAN)
	}
	delay := min((m.Rate.TimeFor(m.Burst) + pathDelay + delayStep - 1).Truncate(delayStep), longestSuggestion)
	fmt.Fprintf(w, " --rate %s --burst %dB --max-delay %dms%s\n\n", rateFlag(m.Rate), m.Burst, delay.Milliseconds(), serverFlags)
	fmt.Fprintln(w, "The name and --max-delay are yours to choose; a lower bound reserves more. Hosts join by IGMP or MLD, unless you add --receiver.")
	fmt.Fprintln(w, "If the stream has a session already, give --rate and --burst to `session set`.")
	for _, note := range m.Notes {
		fmt.Fprintln(w, "Note:", note)
	}
}

func printStream(w io.Writer, m client.Measurement) {
	fmt.Fprintf(w, "%s to %s", m.Source, m.Group)
	if m.VLAN != 0 {
		fmt.Fprintf(w, " on VLAN %d", m.VLAN)
	}
	if m.Switch != "" {
		fmt.Fprintf(w, ", watched on port %s of switch %s (%s)", m.Port, m.Switch, m.Method)
	}
	missed := strconv.FormatInt(m.Missed, 10)
	if m.Missed == 0 && m.Method == methodCapture {
		missed = "none that the file records"
	}
	fmt.Fprintf(w, "\n%d packets in %v, with a mean of %v, in frames of %d to %d B. Missed packets: %s.\n",
		m.Packets, m.Span.Duration().Round(time.Millisecond), m.MeanRate, m.Smallest, m.Largest, missed)
}

// printTable shows a few of the ladder's rates, and the knee.
func printTable(w io.Writer, s envelope.Summary) {
	knee := s.Knee()
	rows := []envelope.Point{knee}
	for _, multiple := range tableRates {
		place := slices.IndexFunc(s.Points, func(p envelope.Point) bool { return float64(p.Rate) >= multiple*float64(s.MeanRate) })
		if place < 0 && len(s.Points) > 0 {
			place = len(s.Points) - 1
		}
		if place >= 0 && s.Points[place].Rate >= s.MeanRate {
			rows = append(rows, s.Points[place])
		}
	}
	slices.SortFunc(rows, func(a, b envelope.Point) int { return cmp.Compare(a.Rate, b.Rate) })

	fmt.Fprintln(w, "\nRATE\tNEEDS A BURST OF\tWHICH TAKES")
	for _, row := range slices.Compact(rows) {
		rate := topology.Rate(row.Rate)
		burst := topology.Size(row.Burst)
		fmt.Fprintf(w, "%v\t%v\t%.1f ms", rate, burst, rate.TimeFor(burst).Seconds()*1000)
		if row == knee {
			fmt.Fprintf(w, "  <- the knee: more rate saves little burst")
		}
		fmt.Fprintln(w)
	}
}

// rateFlag spells a rate exactly, and without a space.
func rateFlag(rate topology.Rate) string {
	if rate >= topology.Mbit {
		return strconv.FormatFloat(float64(rate)/float64(topology.Mbit), 'f', -1, 64) + "Mbit"
	}
	return strconv.FormatFloat(float64(rate)/float64(topology.Kbit), 'f', -1, 64) + "kbit"
}

// Percent spells a share, such as 0.25, in percent.
func Percent(share float64) string { return fmt.Sprintf("%.4g%%", share*100) }

var plainWord = regexp.MustCompile(`^[\w./:,-]+$`)

// Quote makes a text one word for a POSIX shell.
func Quote(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

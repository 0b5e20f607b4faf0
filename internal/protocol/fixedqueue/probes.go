package fixedqueue

import (
	"time"

	"github.com/modacast/modacast/topology"
)

const (
	// Discovery gets probeShare percent of a port, within these limits. The least is what a new link's probes need.
	probeShare                    = 2
	leastProbeRate, mostProbeRate = 64 * topology.Kbit, 2 * topology.Mbit
	// On the slowest ports it gets no more than slowProbeShare percent.
	slowProbeShare = 20
	// Its burst is probeSpan at its rate, and at least leastProbeBurst.
	probeSpan                     = 20 * time.Millisecond
	leastProbeBurst topology.Size = 1024
)

// ProbeBudget returns the token bucket to which discovery keeps in the highest class of a port with this rate.
// It covers link probes, ARP and NDP requests, and IGMP and MLD queries.
func ProbeBudget(port topology.Rate) (rate topology.Rate, burst topology.Size) {
	rate = min(max(port*probeShare/100, leastProbeRate), mostProbeRate, port*slowProbeShare/100)
	return rate, max(rate.Over(probeSpan), leastProbeBurst)
}

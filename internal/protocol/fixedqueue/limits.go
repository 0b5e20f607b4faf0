// Package fixedqueue chooses the default delay limits of a port's fixed priority queues. The server and the offline
// planner share it. It has no state and does no I/O.
package fixedqueue

import (
	"math"
	"time"

	"github.com/modacast/modacast/topology"
)

const (
	// On a fast port the limits rise geometrically from shortestLimit to longestLimit.
	shortestLimit = 3 * time.Millisecond
	longestLimit  = 60 * time.Millisecond
	// On a slow port they are longer, so that the highest class has room for a burst of leastRoom, and each further class for twice as much.
	leastRoom topology.Size = 6000
)

// DefaultLimits returns rising limits for count classes. service is the rate at which the port sends, and unbooked is
// the burst that can be sent ahead of every class.
func DefaultLimits(count int, service topology.Rate, unbooked topology.Size) []time.Duration {
	limits := make([]time.Duration, count)
	for i := range limits {
		position := 0.5
		if count > 1 {
			position = float64(i) / float64(count-1)
		}
		limit := time.Duration(float64(shortestLimit) * math.Pow(float64(longestLimit)/float64(shortestLimit), position))
		limit = max(limit, service.TimeFor(unbooked+leastRoom<<i))
		limits[i] = (limit + time.Millisecond - 1).Truncate(time.Millisecond)
		if i > 0 {
			limits[i] = max(limits[i], limits[i-1]+time.Millisecond)
		}
	}
	return limits
}

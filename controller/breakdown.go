package controller

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"
)

// Breakdown splits a bound into its causes, on the path to the receiver that sets it.
type Breakdown struct {
	// Receiver is zero for a tree that has none.
	Receiver netip.Addr
	// Links is the number of links on that path. For skew, the path starts where the tree forks.
	Links int
	// Distance is the links' propagation delay, plus its measurement error and any jitter. For skew, the distance
	// to the nearest other receiver is subtracted, so the value can be negative.
	Distance time.Duration
	// Allowance is the time that is set aside for the switches' scheduling noise.
	Allowance time.Duration
	// Blocking is the wait for other queues' frames that are already on the wire.
	Blocking time.Duration
	// Burst is the wait for the session's own burst, at its reserved rates.
	Burst time.Duration
	// Classes is the sum of the limits of the fixed queues that the session shares with others.
	Classes time.Duration
	// Hold is what agents add to the slowest path of a held session.
	Hold time.Duration
}

// Breakdown splits the session's Delay into its causes.
func (s *Session) Breakdown() Breakdown {
	parts := worstDelay(s.Links)
	if s.Plan.Hold != nil {
		parts.Hold = s.Delay - parts.Total()
	}
	return parts
}

// addFixed adds the parts of a link's delay that no reservation changes. Their sum is a whole number of microseconds.
func (b *Breakdown) addFixed(link *Link) {
	allowance := link.Hop.Allowance.Truncate(time.Microsecond)
	blocking := link.Hop.Egress.Blocking.Truncate(time.Microsecond)
	b.Links++
	b.Allowance += allowance
	b.Blocking += blocking
	b.Distance += link.fixed() - allowance - blocking
	if link.inClass() {
		b.Classes += link.wait()
	}
}

// Total returns the bound.
func (b Breakdown) Total() time.Duration {
	return b.Distance + b.Allowance + b.Blocking + b.Burst + b.Classes + b.Hold
}

// part is one cause in a breakdown, with the setting that would change it.
type part struct {
	name   string
	time   time.Duration
	remedy string
}

func (b Breakdown) parts() []part {
	parts := []part{
		{"distance", b.Distance, "no setting changes it, only a shorter path"},
		{"allowance", b.Allowance, fmt.Sprintf("--allowance sets it for each of the path's %d links", b.Links)},
		{"blocking", b.Blocking, "faster wires shorten it, and so does a rate limit on a virtual link that has none"},
		{"burst", b.Burst, "a smaller --burst shortens it, and so does a higher reserved rate where links have room"},
	}
	if b.Classes > 0 {
		parts = append(parts, part{"classes", b.Classes, "a tighter --max-delay takes faster ones where they have room, and --fixed-limits sets their limits"})
	}
	if b.Hold > 0 {
		parts = append(parts, part{"hold", b.Hold, "--hold-precision and the agents' clock errors set it"})
	}
	return parts
}

// Largest names the largest part: distance, allowance, blocking, burst, classes or hold. The sentence names that
// part too, and says which setting changes it.
func (b Breakdown) Largest() (name, sentence string) {
	largest := slices.MaxFunc(b.parts(), func(x, y part) int { return cmp.Compare(x.time, y.time) })
	return largest.name, fmt.Sprintf("the largest part is the %s: %s", largest.name, largest.remedy)
}

// String lists the parts, as in "distance 5 ms, allowance 15 ms, blocking 0.9 ms, burst 28 ms".
func (b Breakdown) String() string {
	var texts []string
	for _, p := range b.parts() {
		texts = append(texts, p.name+" "+millis(p.time))
	}
	return strings.Join(texts, ", ")
}

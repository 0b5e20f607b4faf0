package packetsim_test

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/testenv/packetsim/internal/engine"
)

// tally counts things by name.
type tally map[string]int

func (t tally) count(name string, happened bool) {
	if happened {
		t[name]++
	}
}

func (t tally) add(other tally) {
	for name, count := range other {
		t[name] += count
	}
}

// verdict is what the packets of a run did.
type verdict struct {
	packets int
	// breaches counts what broke, by kind, and first describes the first.
	breaches tally
	first    string
	// budgetUsed is the largest share of a link's budget that a packet used.
	budgetUsed float64
	// limitUsed is the largest share of a class's limit that a packet spent in its queue, and bufferUsed that of its buffer.
	limitUsed, bufferUsed float64
	// delayUsed has the largest share of its Delay that a packet used, for each
	// session that pays its burst once, is not held and keeps its declaration.
	delayUsed []float64
}

// trial judges one packet by the tree that it took.
type trial struct {
	*verdict
	*packet
	session *session
	tree    *controller.Session
	// grace is how much later the packet may be, because it waits behind packets with a longer hold.
	grace time.Duration
	// former is how much later it may be from its sending, because it was sent under a tree with a longer Delay.
	former time.Duration
	// skew is its bound on skew.
	skew time.Duration
}

func (r *run) judge() verdict {
	v := verdict{breaches: tally{}}
	v.breaches.count("a rewrite on a switch that cannot", r.rewritesRefused > 0)
	for _, s := range r.sessions {
		var worst time.Duration
		for _, p := range s.source.packets {
			t := newTrial(&v, s, p)
			worst = max(worst, t.check())
		}
		if tree := s.tree(); tree.Rule == controller.BurstOnce && tree.Plan.Hold == nil && s.source.conduct == declared {
			v.delayUsed = append(v.delayUsed, float64(worst)/float64(tree.Delay))
		}
	}
	return v
}

func newTrial(v *verdict, s *session, p *packet) trial {
	took := s.versions[p.Version]
	t := trial{verdict: v, packet: p, session: s, tree: took.Session, skew: took.Skew}
	if took.MaxSkew != nil {
		t.skew = min(t.skew, *took.MaxSkew)
	}
	if took.longer != nil && took.Plan.Hold != nil && p.reached < took.longerUntil {
		t.grace = max(0, took.longer.Delay-took.Delay, took.longer.Plan.Hold.Target-took.Plan.Hold.Target)
		t.skew = max(t.skew, took.longer.Skew)
	}
	// A packet that was on the source's link at Opening may queue behind others that waited at the old rates.
	for v := p.Version; v > 0 && p.sent < s.versions[v].since; v-- {
		t.former = max(t.former, s.versions[v-1].Delay-took.Delay)
	}
	return t
}

func (t *trial) breach(kind, detail string) {
	t.breaches[kind]++
	if t.first == "" {
		t.first = fmt.Sprintf("session %s, tree %d, packet %d, sent at %v: %s %s", t.tree.Name, t.Version, t.Number, t.sent, kind, detail)
	}
}

func (t *trial) limit(kind, where string, took, bound time.Duration) {
	if took > bound {
		t.breach(kind, fmt.Sprintf("at %s: %v is more than %v", where, took, bound))
	}
}

// check returns the packet's delay to its last receiver. Bounds that count from
// the sending hold for a source that keeps its declaration, and the rest for any source.
func (t *trial) check() time.Duration {
	keepsDeclaration := t.session.source.conduct == declared
	if !t.Metered {
		if keepsDeclaration {
			t.breach("loss", "at the meter")
		}
		return 0
	}
	t.packets++
	arrivals := t.checkLinks(keepsDeclaration)
	if len(arrivals) == 0 {
		return 0
	}
	delay := slices.Max(arrivals) - t.sent
	t.limit("skew", "the receivers", slices.Max(arrivals)-slices.Min(arrivals), t.skew)
	if keepsDeclaration {
		t.limit("budget", "the source's link", t.reached-t.sent, t.tree.Links[0].Budget)
		t.limit("deadline", "the source's link", t.reached-t.sent, t.tree.Links[0].Deadline)
		t.limit("delay", "the last receiver", delay, min(t.tree.Delay, t.tree.MaxDelay)+max(t.grace, t.former))
	}
	return delay
}

// isPromised reports whether a receiver had its promise from the packet's sending until the packet was due.
func (t *trial) isPromised(receiver netip.Addr) bool {
	due := t.reached + t.tree.Delay + t.grace
	return slices.ContainsFunc(t.session.promises[receiver], func(s span) bool { return s.from <= t.sent && due < s.until })
}

// promisedLinks returns the links that lead to a receiver with a promise, in the tree's order.
func (t *trial) promisedLinks() (links []*controller.Link) {
	for i := len(t.tree.Links) - 1; i > 0; i-- {
		link := &t.tree.Links[i]
		feeds := func(next *controller.Link) bool { return next.Out.Switch == link.In.Switch }
		if slices.ContainsFunc(link.Hosts, t.isPromised) || slices.ContainsFunc(links, feeds) {
			links = append(links, link)
		}
	}
	slices.Reverse(links)
	return links
}

// checkLinks returns when the packet reached its receivers.
func (t *trial) checkLinks(keepsDeclaration bool) (arrivals []time.Duration) {
	reached := map[openflow.DatapathID]time.Duration{t.tree.Plan.Ingress.Switch: t.reached}
	for _, link := range t.promisedLinks() {
		crosses := func(c engine.Crossing) bool { return c.Out == link.Out }
		at := slices.IndexFunc(t.Crossings, crosses)
		if at < 0 {
			t.breach("loss", fmt.Sprint("at ", link.Out))
			return nil
		}
		if slices.ContainsFunc(t.Crossings[at+1:], crosses) {
			t.breach("duplicate", fmt.Sprint("at ", link.Out))
		}
		arrival := t.Crossings[at].Arrival
		reached[link.In.Switch] = arrival
		took := arrival - reached[link.Out.Switch]
		budget := link.Budget + link.Held
		deadline := link.Deadline + t.former
		if len(link.Hosts) > 0 {
			budget += t.grace
			deadline = max(deadline, link.Deadline+t.grace)
			arrivals = append(arrivals, arrival)
		}
		t.budgetUsed = max(t.budgetUsed, float64(took)/float64(budget))
		if link.Hop.Class > 0 {
			t.checkClass(link, t.Crossings[at])
		}
		t.limit("budget", link.Name(), took, budget)
		if keepsDeclaration {
			t.limit("deadline", link.Name(), arrival-t.sent, deadline)
			t.checkWindows(link, arrival-t.sent)
		}
	}
	return arrivals
}

func (t *trial) checkClass(link *controller.Link, crossing engine.Crossing) {
	t.limitUsed = max(t.limitUsed, float64(crossing.Queued)/float64(link.Hop.Limit))
	t.bufferUsed = max(t.bufferUsed, crossing.Fill)
	if crossing.Queued > link.Hop.Limit {
		t.limit("limit", fmt.Sprintf("%v in class %d", link.Out, link.Hop.Class), crossing.Queued, link.Hop.Limit)
	}
}

func (t *trial) checkWindows(link *controller.Link, delay time.Duration) {
	for _, window := range t.tree.Windows {
		if slices.Contains(link.Hosts, window.Receiver) {
			t.limit("window", link.To, delay, window.Latest+max(t.grace, t.former))
			t.limit("window", "the earliest for "+link.To, window.Earliest, delay)
		}
	}
}

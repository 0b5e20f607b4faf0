package packetsim_test

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/testenv/packetsim/internal/engine"
	"github.com/modacast/modacast/topology"
)

// setup chooses the adversary of a run.
type setup struct {
	lending lending
	// slowest stalls every packet everywhere, and has every source keep its declaration.
	slowest bool
	// tamper, unless nil, changes what a switch is given for a session.
	tamper func(*session, openflow.DatapathID, *engine.State)
	// kinds, unless nil, are the only kinds of change that are tried.
	kinds []string
	// skipsLead lets packets take a new tree without waiting for [controller.Controller.Lead].
	skipsLead bool
	// lingers lets a class keep the packets that are stalled for its whole limit.
	lingers bool
	// pressed, unless zero, is the port at which the sessions' largest bursts are aimed.
	pressed topology.PortID
	// ports, unless nil, changes every port that has fixed queues.
	ports portChange
}

// run is traffic on a scenario. Its switches hold what the scenario's controller wants.
type run struct {
	*scenario
	setup
	// epoch is the time on the controller's clock at which the run starts.
	epoch     time.Time
	rng       *rand.Rand
	sim       *engine.Simulation
	adversary *adversary
	sessions  []*session
	byID      map[uint32]*session
	// changes counts the changes that were made, by kind.
	changes tally
	// rewritesRefused counts the groups that were given to a switch which cannot carry them out.
	rewritesRefused int
}

// session is the history of one session in a run.
type session struct {
	index    int
	source   *source
	stalling stalling
	// versions are the trees that the source's packets have been sent down, the newest last.
	versions []version
	// next is the latest tree that has been prepared, or nil.
	next *controller.Session
	// promises are the spans of time for which each receiver has been promised packets.
	promises map[netip.Addr][]span
}

// version is a tree as it stood for a time.
type version struct {
	*controller.Session
	// since is when the tree was opened.
	since time.Duration
	// longer, unless nil, is an earlier tree with a longer hold. Its times may apply to packets sent before longerUntil.
	longer      *controller.Session
	longerUntil time.Duration
}

type span struct{ from, until time.Duration }

func (s *session) tree() *controller.Session { return s.versions[len(s.versions)-1].Session }

// take makes a tree the one that new packets take.
func (s *session) take(tree *controller.Session, now time.Duration) {
	next := s.versions[len(s.versions)-1]
	next.Session = tree
	next.since = now
	s.versions = append(s.versions, next)
}

// promiseAll starts a promise to each receiver on the tree that has none.
func (s *session) promiseAll(now time.Duration) {
	for _, window := range s.tree().Windows {
		spans := s.promises[window.Receiver]
		if len(spans) == 0 || spans[len(spans)-1].until != engine.Forever {
			s.promises[window.Receiver] = append(spans, span{now, engine.Forever})
		}
	}
}

// endPromise ends the promise to a receiver that leaves.
func (s *session) endPromise(receiver netip.Addr, now time.Duration) {
	spans := s.promises[receiver]
	spans[len(spans)-1].until = now
}

func (s *scenario) newRun(with setup) *run {
	r := &run{scenario: s, setup: with, rng: rand.New(rand.NewPCG(s.seed, 13)), byID: map[uint32]*session{}, changes: tally{}}
	r.adversary = &adversary{Chance: engine.Chance{Seed: s.seed}, run: r, lending: with.lending, spell: ms + upTo(r.rng, 40*ms)}
	r.sim = engine.New(s.linksWith(with.ports), s.allowance, r.adversary)
	s.runs++
	r.epoch = time.Unix(0, 0).Add(time.Duration(s.runs) * time.Hour)
	r.tick()
	for _, tree := range s.controller.Sessions() {
		r.add(tree)
	}
	for _, sw := range s.Graph.Switches {
		r.sim.SetAllowance(sw.ID, s.allowanceOf(sw.ID))
		r.reconcile(sw.ID, true)
	}
	return r
}

// add gives a session's first tree a source.
func (r *run) add(tree *controller.Session) *session {
	added := &session{index: len(r.sessions), versions: []version{{Session: tree}}, promises: map[netip.Addr][]span{}}
	added.stalling = stalling(r.rng.IntN(int(stallings)))
	switch {
	case r.slowest:
		added.stalling = stallsAll
	case r.presses():
		added.stalling = stallsFirst
	}
	added.source = newSource(r, added)
	added.promiseAll(0)
	r.sessions = append(r.sessions, added)
	r.byID[tree.Plan.ID] = added
	return added
}

func (s setup) presses() bool { return s.pressed != topology.PortID{} }

// reconcile brings a switch up to date with the controller.
func (r *run) reconcile(sw openflow.DatapathID, all bool) {
	recipes := r.controller.Changes(sw, all)
	for _, id := range slices.Sorted(maps.Keys(recipes)) {
		recipe := recipes[id]
		session := r.byID[id]
		state := engine.State{
			Rules: recipe.Rules(), Queues: maps.Collect(recipe.Queues), Duties: recipe.Duties(),
			Agent: r.Switches[sw].Holder, Version: len(session.versions) - 1,
		}
		if r.Switches[sw].RewriteFault != nil && rewrites(state.Rules) {
			r.rewritesRefused++
		}
		if r.tamper != nil {
			r.tamper(session, sw, &state)
		}
		r.sim.Install(sw, session.index, state)
	}
}

// distance returns the links' delay from a tree's source to a port's switch.
func (r *run) distance(tree *controller.Session, port topology.PortID) time.Duration {
	for _, link := range tree.Links[1:] {
		if link.In.Switch == port.Switch {
			return r.links[link.Out].Delay + r.distance(tree, link.Out)
		}
	}
	return r.links[tree.Plan.Ingress].Delay
}

// burstTogether times the sources' first bursts to meet at the busiest port, and judges all that they send.
func (r *run) burstTogether() verdict {
	const meeting, duration = 200 * ms, 150 * ms
	for _, s := range r.sessions {
		s.source.restUntil(meeting - r.distance(s.tree(), r.busiest))
		s.source.sendUntil(meeting + duration)
	}
	r.sim.Run()
	return r.judge()
}

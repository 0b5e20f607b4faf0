package packetsim_test

import (
	"maps"
	"slices"
	"sort"
	"testing"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv/packetsim/internal/engine"
	"github.com/modacast/modacast/topology"
)

// portChange makes a fixed port differ from what the controller was told. It is given a copy of the port's classes.
type portChange func(port topology.PortID, link *engine.Link, classes *qos.Classes)

// linksWith returns the real links after a change to every fixed port.
func (s *scenario) linksWith(change portChange) map[topology.PortID]engine.Link {
	links := maps.Clone(s.links)
	for port, link := range links {
		if link.Egress.Classes != nil && change != nil {
			classes := *link.Egress.Classes
			classes.List = slices.Clone(classes.List)
			link.Egress.Classes = &classes
			change(port, &link, &classes)
			links[port] = link
		}
	}
	return links
}

// shrinkTo leaves each port the least service rate and buffers with which the admission test accepts its load under a model.
func (s *scenario) shrinkTo(model arrivalModel) portChange {
	all := s.loads(model)
	return func(port topology.PortID, link *engine.Link, classes *qos.Classes) {
		loads := all[port]
		if loads == nil {
			return
		}
		use := classes.Use(loads)
		least := classes.Other.Rate + 1
		for i := range classes.List {
			classes.List[i].Buffer = use[i].Backlog
			least += loads[i].Rate
		}
		least += topology.Rate(sort.Search(int(classes.Service-least), func(more int) bool {
			classes.Service = least + topology.Rate(more)
			return classes.Overloaded(loads) < 0
		}))
		link.Wire = least
	}
}

var fixedRuns = []string{"steady", "slowest", "pressed", "shrunk", "replacing", "changing"}

// fixedOutcome is what the runs of one network showed. Its verdicts are in the order of fixedRuns.
type fixedOutcome struct {
	seed             uint64
	booking, changes tally
	verdicts         []verdict
}

func (s *scenario) countClasses() tally {
	counts := tally{}
	for _, tree := range s.controller.Sessions() {
		classes := map[int]bool{}
		for _, link := range tree.Links[1:] {
			classes[link.Hop.Class] = true
		}
		counts["sessions"]++
		counts.count("over both kinds of port", classes[0] && len(classes) > 1)
		delete(classes, 0)
		counts.count("in several classes", len(classes) > 1)
	}
	all := s.loads(asBooked)
	for port, loads := range all {
		counts.count("overbooked ports", s.links[port].Egress.Classes.Overloaded(loads) >= 0)
	}
	counts.count("networks with a class over 90% booked", s.fullness(s.busiest, all[s.busiest]) > 0.9)
	counts.count("networks with a class over 98% booked", s.fullness(s.busiest, all[s.busiest]) > 0.98)
	return counts
}

// deepestPort returns the fixed port at which bursts have grown the most in earlier classes, relative to their size.
func (s *scenario) deepestPort() (deepest topology.PortID) {
	grown, ungrown := s.loads(asBooked), s.loads(withoutGrowth)
	var most float64
	for _, port := range s.portsByFullness() {
		if growth := s.fullness(port, grown[port]) - s.fullness(port, ungrown[port]); growth >= most {
			deepest, most = port, growth
		}
	}
	return deepest
}

func simulateFixed(s *scenario) fixedOutcome {
	o := fixedOutcome{seed: s.seed, booking: s.countClasses()}
	lends := lending(s.seed/2) % lendings
	o.verdicts = []verdict{
		s.newRun(setup{lending: lends}).burstTogether(),
		s.newRun(setup{slowest: true, lingers: true}).burstTogether(),
		s.newRun(setup{lending: lendsAlways, lingers: true, pressed: s.busiest}).press(),
		s.newRun(setup{lending: lendsAlways, lingers: true, pressed: s.deepestPort(), ports: s.shrinkTo(asBooked)}).press(),
	}
	replacing, successors := s.newRun(setup{lending: lendsAlways, lingers: true, pressed: s.turnoverPort()}).pressAndReplace()
	changing, changes := s.changeUnderTraffic(setup{lending: lends, lingers: s.seed/8%2 == 0})
	o.verdicts = append(o.verdicts, replacing, changing)
	o.changes = changes
	o.changes.add(successors)
	return o
}

func TestNoPacketBreaksABoundOnFixedQueues(t *testing.T) {
	outcomes := onScenarios(t, newFixedScenario, simulateFixed)
	booking, changes := tally{}, tally{}
	limitUsed, bufferUsed := map[string][]float64{}, map[string][]float64{}
	packets := 0
	for _, o := range outcomes {
		booking.add(o.booking)
		changes.add(o.changes)
		if o.booking["overbooked ports"] > 0 {
			t.Errorf("seed %d: the sessions' loads add up to more than a class can take", o.seed)
		}
		for i, v := range o.verdicts {
			name := fixedRuns[i]
			packets += v.packets
			limitUsed[name] = append(limitUsed[name], v.limitUsed)
			bufferUsed[name] = append(bufferUsed[name], v.bufferUsed)
			if len(v.breaches) > 0 {
				t.Errorf("seed %d, %s run: %v; first %s", o.seed, name, v.breaches, v.first)
			}
		}
	}
	t.Logf("%d packets in %d networks", packets, *networks)
	t.Logf("booked: %v", booking)
	t.Logf("changes: %v", changes)
	for _, name := range fixedRuns {
		t.Logf("%s run, worst packet of a network: median %.3f and most %.4f of a class's limit, median %.3f and most %.4f of its buffer",
			name, median(limitUsed[name]), slices.Max(limitUsed[name]), median(bufferUsed[name]), slices.Max(bufferUsed[name]))
	}
	if *networks < fewestForShares {
		return
	}
	if booking["networks with a class over 90% booked"] < *networks*3/4 || median(limitUsed["pressed"]) < 0.75 ||
		min(booking["over both kinds of port"], booking["in several classes"]) < *networks/2 {
		t.Error("the networks are too easy")
	}
	for _, kind := range []string{"join", "leave", "other traffic", "other class", "second tree", "successor that waits for a drain"} {
		if changes[kind] <= *networks/50 {
			t.Errorf("only %d changes were of the kind %q", changes[kind], kind)
		}
	}
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

func invertPriorities(_ topology.PortID, _ *engine.Link, classes *qos.Classes) {
	slices.Reverse(classes.List)
}

func cutService(_ topology.PortID, link *engine.Link, _ *qos.Classes) {
	link.Wire = link.Wire * 85 / 100
}

func halveBuffers(_ topology.PortID, _ *engine.Link, classes *qos.Classes) {
	for i := range classes.List {
		classes.List[i].Buffer /= 2
	}
}

// The simulation must notice a port that is not as the controller was told, and a part of the model that is left out.
func TestLessThanTheClassesNeedBreaksBounds(t *testing.T) {
	pressWith := func(change portChange) func(*scenario) verdict {
		return func(s *scenario) verdict {
			return s.newRun(setup{lending: lendsAlways, lingers: true, pressed: s.busiest, ports: change}).press()
		}
	}
	// Few networks have a session that can come and go within another's limit, so it takes many to be sure of one.
	rarePercent := min(1, *networks/500)
	faults := []struct {
		name         string
		simulate     func(*scenario) verdict
		leastPercent tally
	}{
		{"with priorities inverted", func(s *scenario) verdict { return s.newRun(setup{ports: invertPriorities}).burstTogether() }, tally{"limit": 20}},
		{"with service rates cut by 15%", pressWith(cutService), tally{"limit": 30}},
		{"with half the buffers", pressWith(halveBuffers), tally{"loss": 10}},
		{"with no room for a burst's growth", func(s *scenario) verdict {
			return s.newRun(setup{lending: lendsAlways, lingers: true, pressed: s.deepestPort(), ports: s.shrinkTo(withoutGrowth)}).press()
		}, tally{"any": 30}},
		// This one changes the scenario's sessions, so it comes last.
		{"with no wait for a drain", func(s *scenario) verdict {
			v, _ := s.newRun(setup{lending: lendsAlways, lingers: true, pressed: s.turnoverPort(), skipsLead: true}).pressAndReplace()
			return v
		}, tally{"limit": rarePercent}},
	}
	byNetwork := onScenarios(t, newFixedScenario, func(s *scenario) (verdicts []verdict) {
		for _, fault := range faults {
			verdicts = append(verdicts, fault.simulate(s))
		}
		return verdicts
	})
	for i, fault := range faults {
		var verdicts []verdict
		for _, all := range byNetwork {
			verdicts = append(verdicts, all[i])
		}
		wantBroken(t, fault.name, verdicts, fault.leastPercent)
	}
}

// rewrites reports whether any group sets a MAC address.
func rewrites(rules openflow.Rules) bool {
	for _, group := range rules.Groups {
		for _, bucket := range group.Buckets {
			for _, action := range bucket.Actions {
				if _, is := action.(openflow.SetEthDst); is {
					return true
				}
			}
		}
	}
	return false
}

// changesClass reports whether two trees have different classes on a port that both use.
func changesClass(old, next *controller.Session) bool {
	return slices.ContainsFunc(next.Links, func(link controller.Link) bool {
		before := linkOut(old, link.Out)
		return before != nil && before.Hop.Class != link.Hop.Class
	})
}

package plugin_test

import (
	"errors"
	"fmt"
	"slices"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv/fakenet"
	"github.com/modacast/modacast/topology"
)

var errOverloaded = errors.New("a class is overloaded")

// rankOf returns the index of the class that a hop uses, or -1 on a switch that has a queue for each session.
func (w *world) rankOf(hop fakenet.Hop) (int, error) {
	if !w.isHardware(hop.Port.Switch) {
		return -1, nil
	}
	rank := slices.Index(w.hardware.Settings.Queues, hop.Queue.ID)
	if rank < 0 {
		return 0, fmt.Errorf("it leaves port %v by queue %d, which is no class", hop.Port, hop.Queue.ID)
	}
	return rank, nil
}

// fixedPort is what the installed rules send into the classes of one port.
type fixedPort struct {
	rate  topology.Rate
	loads qos.ClassLoads
	// promised has the classes on the path to a receiver that is said to be served.
	promised [qos.MaxClasses]bool
}

// traceClasses follows every session through the installed rules, and adds up what enters each class.
func (w *world) traceClasses() (map[topology.PortID]*fixedPort, error) {
	ports := map[topology.PortID]*fixedPort{}
	for _, status := range w.modacast.Sessions() {
		copies, err := w.Trace(w.hostOf(status.Source), status.Stream())
		if err != nil {
			return nil, err
		}
		counted := map[topology.PortID]bool{}
		for _, c := range copies {
			served := slices.ContainsFunc(status.Receptions, func(r controller.Reception) bool {
				return r.Standing == controller.Served && w.hostOf(r.Receiver) == c.Host
			})
			// The proof of the session itself reports a path that cannot be followed, if its receiver is served.
			hops, _ := w.spans(c)
			for i, hop := range hops {
				at := c.Hops[i]
				if hop.limit == 0 {
					continue
				}
				if ports[at.Port] == nil {
					ports[at.Port] = &fixedPort{rate: at.Egress.Rate}
				}
				port := ports[at.Port]
				port.promised[hop.rank] = port.promised[hop.rank] || served
				if !counted[at.Port] {
					port.loads[hop.rank].Rate += hop.rate
					port.loads[hop.rank].Burst += hop.burst
				}
				counted[at.Port] = true
			}
		}
	}
	return ports, nil
}

// proveClasses checks that every class on which a promise rests keeps its limit and loses no frame.
func (w *world) proveClasses() error {
	if len(w.hardware.Switches) == 0 {
		return nil
	}
	ports, err := w.traceClasses()
	if err != nil {
		return err
	}
	settings := w.hardware.Settings
	for id, port := range ports {
		// A wire spends 84 bytes on a frame of 60. A full frame of other traffic and a probe may be ahead of every class.
		left := float64(port.rate) * 60 / 84 / 8
		ahead := float64(1518 + topology.ProbeSize)
		for rank, limit := range settings.Limits {
			rate := float64(port.loads[rank].Rate) / 8
			burst := float64(port.loads[rank].Burst)
			ahead += burst
			wait := ahead / left
			backlog := burst + rate*wait
			if port.promised[rank] && (rate > left || wait > limit.Seconds() || backlog > float64(settings.Buffer)) {
				return fmt.Errorf("%w: in class %d of %v, a frame can wait %.1f ms behind a backlog of %.0f bytes, under %v",
					errOverloaded, rank+1, id, 1000*wait, backlog, port.loads)
			}
			left -= rate
		}
	}
	return nil
}

// installedClasses adds up the rates of the sessions whose rules on a switch name each port and queue.
func (w *world) installedClasses(sw string, sessions []plugin.Status) map[topology.PortID][qos.MaxClasses]topology.Rate {
	rules := w.Rules(sw)
	rates := map[topology.PortID][qos.MaxClasses]topology.Rate{}
	for _, status := range sessions {
		type exit struct {
			port openflow.PortNo
			rank int
		}
		exits := map[exit]bool{}
		var follow func(actions []openflow.Action)
		follow = func(actions []openflow.Action) {
			rank := -1
			for _, action := range actions {
				switch action := action.(type) {
				case openflow.SetQueue:
					rank = slices.Index(w.hardware.Settings.Queues, qos.QueueID(action))
				case openflow.Output:
					exits[exit{action.Port, rank}] = rank >= 0
				case openflow.ToGroup:
					at := slices.IndexFunc(rules.Groups, func(g openflow.Group) bool { return g.ID == openflow.GroupID(action) })
					for _, bucket := range rules.Groups[at].Buckets {
						follow(bucket.Actions)
					}
				}
			}
		}
		for _, flow := range rules.Flows {
			if flow.Cookie == qos.DefaultLayout().CookieOf(status.Plan.ID) {
				follow(flow.Instructions.Apply)
			}
		}
		for out, inClass := range exits {
			if id := (topology.PortID{Switch: w.ID(sw), Number: out.port}); inClass {
				sums := rates[id]
				// A booking has one more kbit/s than the meter passes, for the probes.
				sums[out.rank] += status.Plan.Meter.Rate + kbit
				rates[id] = sums
			}
		}
	}
	return rates
}

// auditClasses checks that each class has the rate booked that the rules send into it, and at least their bursts.
func (w *world) auditClasses() error {
	found := w.modacast.Snapshot()
	sessions := w.modacast.Sessions()
	traced, err := w.traceClasses()
	for _, sw := range w.hardware.Switches {
		installed := w.installedClasses(sw, sessions)
		for _, port := range found.Graph.PortsOf(w.ID(sw)) {
			for rank, booked := range found.Loads[port.ID] {
				if rate := installed[port.ID][rank]; booked.Rate != rate {
					return fmt.Errorf("%w: class %d of %s has %v, and %v is booked", errUnlikeLedger, rank+1, port.Name, rate, booked.Rate)
				}
				if seen := traced[port.ID]; seen != nil && seen.loads[rank].Burst > booked.Burst {
					return fmt.Errorf("%w: class %d of %s gets bursts of %v, and %v is booked", errUnlikeLedger, rank+1, port.Name, seen.loads[rank].Burst, booked.Burst)
				}
			}
		}
	}
	return err
}

// Package switchcheck finds out, over OpenFlow alone, whether a switch can carry sessions in fixed queues.
//
// A [Checker] owns what it has learned over one connection. It reads the switch's features once, proves that set_queue
// selects each queue, and then watches that the queues stay. It calls only that switch, and runs on its caller's goroutine.
package switchcheck

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/reconcile"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// checkTimeout limits one check, so that a slow switch still has time for its rules in the same round.
const checkTimeout = 2 * time.Second

// Port is a port with fixed queues, as its back end describes it.
type Port struct {
	topology.Port
	Egress qos.Egress
}

// Checker checks one connection's switch. It is not safe for concurrent use.
type Checker struct {
	sw     openflow.Exchanger
	layout qos.Layout
	// table and groups are nil until the switch has answered for them.
	table  *tableVerdict
	groups *groupVerdict
	ports  map[openflow.PortNo]*portCheck
}

// New returns a checker that has asked the switch nothing yet.
func New(sw openflow.Exchanger, layout qos.Layout) *Checker {
	return &Checker{sw: sw, layout: layout, ports: map[openflow.PortNo]*portCheck{}}
}

// Check takes the next step for each of these ports, and forgets all others. Unless audit is set, it asks
// nothing about a port that has its verdict. A switch that does not answer keeps the verdicts that it had.
func (c *Checker) Check(ctx context.Context, ports []Port, audit bool, now time.Time) {
	due := c.track(ports, audit)
	if len(due) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	before, err := c.readCounters(ctx)
	if err != nil {
		return
	}
	due = slices.DeleteFunc(due, func(p *portCheck) bool { return !p.hasQueues(before[p.ID.Number]) })
	if len(due) == 0 || c.readFeatures(ctx, due[0].Port, audit) != nil || c.readConfigs(ctx, due, now) != nil {
		return
	}
	c.prove(ctx, due, before, now)
}

// track records the ports, and returns those about which to ask the switch now.
func (c *Checker) track(ports []Port, audit bool) (due []*portCheck) {
	for _, port := range ports {
		p := c.ports[port.ID.Number]
		if p == nil || p.Egress.Classes != port.Egress.Classes || p.MAC != port.MAC {
			p = &portCheck{Port: port}
			c.ports[port.ID.Number] = p
		}
		if audit || p.pending() {
			due = append(due, p)
		}
	}
	if len(c.ports) > len(ports) {
		maps.DeleteFunc(c.ports, func(number openflow.PortNo, _ *portCheck) bool {
			return !slices.ContainsFunc(ports, func(port Port) bool { return port.ID.Number == number })
		})
	}
	return due
}

// readFeatures reads what is still unknown of the switch. An audit tries its groups again if they have failed.
func (c *Checker) readFeatures(ctx context.Context, sample Port, audit bool) error {
	if err := c.readTable(ctx, sample.Software); err != nil {
		return err
	}
	if c.groups != nil && (c.groups.fault == nil || !audit) {
		return nil
	}
	groups, err := judgeGroups(ctx, c.sw, c.layout, sample)
	if err == nil {
		c.groups = &groups
	}
	return err
}

func (c *Checker) readTable(ctx context.Context, software bool) error {
	if c.table != nil {
		return nil
	}
	if software {
		// Open vSwitch has all that we need, and takes over a megabyte to describe its 254 tables.
		c.table = &tableVerdict{}
		return nil
	}
	table, err := judgeTable(ctx, c.sw, c.layout.Table)
	if err == nil {
		c.table = &table
	}
	return err
}

// Verdict returns a port's risks, and why no session may use it. That is [qos.ErrSettling] while the check goes on.
func (c *Checker) Verdict(number openflow.PortNo) (warnings []string, fault error) {
	p := c.ports[number]
	switch {
	case p == nil:
		return nil, qos.ErrSettling
	case c.table != nil && c.table.fault != nil:
		fault = c.table.fault
	case p.missing != nil:
		fault = p.missing
	case c.groups != nil && c.groups.fault != nil:
		fault = c.groups.fault
	case p.misconfigured != nil:
		fault = p.misconfigured
	case p.unselected != nil:
		fault = p.unselected
	case !p.proven:
		return nil, qos.ErrSettling
	default:
		return p.warnings, nil
	}
	return nil, fmt.Errorf("%s: %w", p.Name, fault)
}

// Limits are what a switch's features take away, short of ruling it out.
type Limits struct {
	// RewriteFault and MeterFault are as in [controller.SwitchState].
	RewriteFault, MeterFault error
	// Trees is how many trees the flow table has room for. Zero means that no limit is known.
	Trees int
}

// Limits returns what is known so far.
func (c *Checker) Limits() (limits Limits) {
	if c.table != nil {
		limits.MeterFault = c.table.meterFault
		limits.Trees = c.table.trees
	}
	if c.groups != nil {
		limits.RewriteFault = c.groups.rewriteFault
	}
	return limits
}

// Explain adds to a switch's refusal of our standing flows what its flow table lacks, if anything.
func (c *Checker) Explain(ctx context.Context, refusal error, software bool) error {
	if !reconcile.Refused(refusal) || c.readTable(ctx, software) != nil || c.table.fault == nil {
		return refusal
	}
	return fmt.Errorf("%w: %w", c.table.fault, refusal)
}

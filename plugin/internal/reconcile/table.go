// Package reconcile is the one place that orders and sends rule updates. It
// compares the rules that are wanted on a switch with those that are there, and
// sends the difference, so that installing, removing and repairing are one path.
package reconcile

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/modacast/modacast/openflow"
)

// Scope says which rules are ours. No other rule is changed.
type Scope struct {
	Cookie, CookieMask uint64
	OwnsMeter          func(openflow.MeterID) bool
	OwnsGroup          func(openflow.GroupID) bool
}

// Table keeps one switch's rules within a scope. It is not safe for concurrent use.
type Table struct {
	sw    openflow.Exchanger
	scope Scope
	// have is nil when the switch must be asked.
	have *index
	// packets has the flows' counters as of the last read.
	packets map[openflow.Match]uint64
}

// New returns a table that knows nothing of the switch yet.
func New(sw openflow.Exchanger, scope Scope) *Table { return &Table{sw: sw, scope: scope} }

// Forget makes the next Apply read the switch again.
func (t *Table) Forget() { t.have = nil }

// Lost takes the switch's word that a flow has gone. Unless we removed it, more may
// have gone with it, and the next Apply reads the switch again.
func (t *Table) Lost(flow openflow.Flow) {
	if t.have != nil {
		if _, expected := t.have.flows[keyOf(flow)]; expected {
			t.Forget()
		}
	}
}

// Glance asks for one of our meters, and forgets all if it has gone. OpenFlow 1.3 has
// no report for the flows that go with a meter, so a wipe of them shows no other way.
func (t *Table) Glance(ctx context.Context) (changed bool) {
	if t.have == nil {
		return false
	}
	for id := range t.have.meters {
		meters, err := openflow.Read(ctx, t.sw, openflow.Query[openflow.Meter]{ID: uint32(id)})
		if changed = err != nil || len(meters) == 0; changed {
			t.Forget()
		}
		break
	}
	return changed
}

// Packets gives what each flow had matched when the switch was last read.
func (t *Table) Packets() map[openflow.Match]uint64 { return t.packets }

// Holds reports whether the switch is known to have all of these rules.
func (t *Table) Holds(rules openflow.Rules) bool {
	return t.have != nil && len(t.have.targetChanges(rules)) == 0 && len(t.have.flowChanges(rules.Flows)) == 0
}

// Apply makes the switch's rules those in want, and waits for its word. If the
// switch refuses some, the rest are still applied and the error wraps an
// [*openflow.Error]. No flow is installed without its meter and group.
func (t *Table) Apply(ctx context.Context, want openflow.Rules) error {
	if t.have == nil {
		if err := t.read(ctx); err != nil {
			return err
		}
	}
	wanted := newIndex(want)
	var refusals []error
	for _, step := range []func() []openflow.Message{
		func() []openflow.Message { return t.have.targetChanges(want) },
		func() []openflow.Message {
			// Old flows go first, in case the table is full.
			ready := slices.DeleteFunc(slices.Clone(want.Flows), func(f openflow.Flow) bool { return !t.have.backs(f, wanted) })
			return append(t.have.staleFlows(wanted), t.have.flowChanges(ready)...)
		},
		func() []openflow.Message { return t.have.staleTargets(wanted) },
	} {
		changes := step()
		if len(changes) == 0 {
			continue
		}
		_, err := t.sw.Exchange(ctx, changes...)
		if err == nil {
			t.have.record(changes)
			continue
		}
		t.have = nil
		if !Refused(err) {
			return err
		}
		refusals = append(refusals, err)
		if err := t.read(ctx); err != nil {
			return err
		}
	}
	return errors.Join(refusals...)
}

// Refused reports whether an error is the switch's own answer, as opposed to a
// failure to get one.
func Refused(err error) bool {
	_, refused := errors.AsType[*openflow.Error](err)
	return refused
}

func (t *Table) read(ctx context.Context) error {
	flows, err := openflow.Read(ctx, t.sw, openflow.Query[openflow.FlowStats]{Cookie: t.scope.Cookie, CookieMask: t.scope.CookieMask})
	if err != nil {
		return fmt.Errorf("read flows: %w", err)
	}
	// A switch that has no groups or no meters refuses to list them.
	groups, err := openflow.Read(ctx, t.sw, openflow.Query[openflow.Group]{})
	if err != nil && !Refused(err) {
		return fmt.Errorf("read groups: %w", err)
	}
	meters, err := openflow.Read(ctx, t.sw, openflow.Query[openflow.Meter]{})
	if err != nil && !Refused(err) {
		return fmt.Errorf("read meters: %w", err)
	}
	rules := openflow.Rules{
		Groups: slices.DeleteFunc(groups, func(g openflow.Group) bool { return !t.scope.OwnsGroup(g.ID) }),
		Meters: slices.DeleteFunc(meters, func(m openflow.Meter) bool { return !t.scope.OwnsMeter(m.ID) }),
	}
	t.packets = make(map[openflow.Match]uint64, len(flows))
	for _, stats := range flows {
		t.packets[stats.Flow.Match] += stats.Packets
		rules.Flows = append(rules.Flows, stats.Flow)
	}
	t.have = newIndex(rules)
	return nil
}

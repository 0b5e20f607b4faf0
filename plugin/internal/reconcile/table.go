// Package reconcile is the one place that orders and sends rule updates. It
// compares the rules that are wanted on a switch with those that are there, and
// sends the difference, so that installing, removing and repairing are one path.
//
// A [Table] owns what was last read of one switch. It calls only that switch, and runs on its caller's goroutine.
package reconcile

import (
	"cmp"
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
	// Exempt, unless nil, selects cookies whose flows are to be left alone for now.
	Exempt func(cookie uint64) bool
	// Seen, unless nil, is shown our flows each time that they are read.
	Seen func(pages [][]openflow.FlowStats)
}

// Table keeps one switch's rules within a scope. It is not safe for concurrent use.
type Table struct {
	sw    openflow.Exchanger
	scope Scope
	// have is nil when the switch must be asked.
	have *index
}

// New returns a table that knows nothing of the switch yet.
func New(sw openflow.Exchanger, scope Scope) *Table { return &Table{sw: sw, scope: scope} }

// Forget makes the next Apply read the switch again.
func (t *Table) Forget() { t.have = nil }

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
	var refusals []error
	for _, step := range steps(want) {
		changes := step(t.have)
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

// steps gives the changes in an order that is safe, each step as of when it is taken.
func steps(want openflow.Rules) []func(*index) []openflow.Message {
	wanted := newIndex(want)
	return []func(*index) []openflow.Message{
		func(have *index) []openflow.Message { return have.targetChanges(want) },
		func(have *index) []openflow.Message {
			// Old flows go first, in case the table is full.
			unready := func(mod openflow.Message) bool { return !have.backs(mod.(*openflow.FlowMod).Flow, wanted) }
			return append(have.staleFlows(wanted), slices.DeleteFunc(have.flowChanges(want.Flows), unready)...)
		},
		func(have *index) []openflow.Message { return have.staleTargets(wanted) },
	}
}

// Refused reports whether an error is the switch's own answer, as opposed to a
// failure to get one.
func Refused(err error) bool {
	_, refused := errors.AsType[*openflow.Error](err)
	return refused
}

// Verify reads the switch. It sets apart the flows whose cookies isStanding accepts, and
// reports whether all other rules have this digest. If they do not, the next [Table.Apply] need not read them again.
func (t *Table) Verify(ctx context.Context, want Digest, isStanding func(cookie uint64) bool) (standing []openflow.Flow, same bool, err error) {
	t.Forget()
	found, err := t.fetch(ctx)
	if err != nil {
		return nil, false, err
	}
	digest := DigestOf(found.targets)
	for flow := range found.allFlows {
		if isStanding(flow.Cookie) {
			standing = append(standing, *flow)
		} else {
			digest += flowDigest(flow)
		}
	}
	if digest != want {
		t.have = found.index()
	}
	return standing, digest == want, nil
}

func (t *Table) read(ctx context.Context) error {
	found, err := t.fetch(ctx)
	if err == nil {
		t.have = found.index()
	}
	return err
}

// reading is our rules as a switch listed them. targets has the meters and groups.
type reading struct {
	targets openflow.Rules
	// flows are left in their pages, since they are many and large.
	flows [][]openflow.FlowStats
}

func (r reading) allFlows(yield func(*openflow.Flow) bool) {
	for _, page := range r.flows {
		for i := range page {
			if !yield(&page[i].Flow) {
				return
			}
		}
	}
}

func (r reading) index() *index {
	x := newIndex(r.targets)
	for flow := range r.allFlows {
		x.flows[keyOf(*flow)] = flow
	}
	return x
}

func (t *Table) fetch(ctx context.Context) (reading, error) {
	replies, err := t.sw.Exchange(ctx, &openflow.Query[openflow.FlowStats]{Cookie: t.scope.Cookie, CookieMask: t.scope.CookieMask},
		&openflow.Query[openflow.Group]{}, &openflow.Query[openflow.Meter]{})
	flows, allFlows := pagesOf[openflow.FlowStats](replies)
	groups, allGroups := pagesOf[openflow.Group](replies)
	meters, allMeters := pagesOf[openflow.Meter](replies)
	// A switch that has no groups or no meters refuses to list them.
	if !allFlows || !Refused(err) && (err != nil || !allGroups || !allMeters) {
		return reading{}, fmt.Errorf("read the rules: %w", cmp.Or(err, errIncomplete))
	}
	if t.scope.Exempt != nil {
		for i := range flows {
			flows[i] = slices.DeleteFunc(flows[i], func(f openflow.FlowStats) bool { return t.scope.Exempt(f.Flow.Cookie) })
		}
	}
	if t.scope.Seen != nil {
		t.scope.Seen(flows)
	}
	return reading{flows: flows, targets: openflow.Rules{
		Groups: slices.DeleteFunc(slices.Concat(groups...), func(g openflow.Group) bool { return !t.scope.OwnsGroup(g.ID) }),
		Meters: slices.DeleteFunc(slices.Concat(meters...), func(m openflow.Meter) bool { return !t.scope.OwnsMeter(m.ID) }),
	}}, nil
}

var errIncomplete = errors.New("an answer has no last page")

// pagesOf returns the pages of one kind, and reports whether the last of them was among the replies.
func pagesOf[T openflow.Entry](replies []openflow.Message) (pages [][]T, all bool) {
	for _, reply := range replies {
		if page, ok := reply.(*openflow.Page[T]); ok {
			pages = append(pages, page.Entries)
			all = !page.More
		}
	}
	return pages, all
}

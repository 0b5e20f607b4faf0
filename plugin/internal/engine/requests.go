package engine

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/protocol/event"
	"github.com/modacast/modacast/plugin/internal/journal"
	"github.com/modacast/modacast/plugin/internal/membership"
	"github.com/modacast/modacast/plugin/internal/switchsync"
)

// drainTimeout is the longest that a change of terms waits for the old terms to end.
const drainTimeout = 30 * time.Second

// Add is [plugin.Plugin.Add].
func (e *Engine) Add(ctx context.Context, request controller.Request) (*controller.Session, error) {
	if err := e.begin(); err != nil {
		return nil, err
	}
	defer e.changes.Done()
	var existing *controller.Session
	booked, err := e.decide(ctx, question{
		name:    request.Name,
		prepare: e.preparing(ctx, request),
		check: func() (needed bool, err error) {
			existing, err = e.madeBefore(request)
			return existing == nil && err == nil, err
		},
		begin: func(network controller.Network) (*controller.Decision, error) {
			return e.controller.BeginAdmit(network, request)
		},
	})
	if booked.Session == nil {
		return existing, err
	}
	return booked.Session, e.open(booked, true)
}

// madeBefore returns the session that the same request has made before, if any. A session of that
// name which is on its way in or out is busy, since the answer depends on how that ends.
func (e *Engine) madeBefore(request controller.Request) (*controller.Session, error) {
	view := e.controller.View(request.Name)
	if view == nil {
		return nil, nil
	}
	if view.Stage != controller.Active {
		return nil, busy(request.Name)
	}
	request.Open = request.Open || len(request.Receivers) == 0
	if !request.Equal(view.Request) {
		return nil, nil
	}
	return view.Session, nil
}

func busy(name string) error {
	return fmt.Errorf("%w: %q is being installed or removed", controller.ErrBusy, name)
}

func notFound(name string) error { return fmt.Errorf("%w: %q", controller.ErrNotFound, name) }

// Preview is [plugin.Plugin.Preview].
func (e *Engine) Preview(ctx context.Context, request controller.Request) (*controller.Session, error) {
	booked, err := e.decide(ctx, question{
		prepare: e.preparing(ctx, request),
		check:   func() (bool, error) { return true, nil },
		begin: func(network controller.Network) (*controller.Decision, error) {
			return e.controller.BeginPreview(network, request)
		},
	})
	return booked.Session, err
}

// preparing returns the step that checks a new session's request, and waits for its hosts to be measured.
func (e *Engine) preparing(ctx context.Context, request controller.Request) func(time.Time) error {
	return func(start time.Time) error {
		if err := e.screen(request); err != nil {
			return err
		}
		if e.config.Snapshots.Session(request.Name) != nil {
			// The name is taken, by this request or by another, so the hosts do not matter.
			return nil
		}
		return e.awaitHosts(ctx, request.Hosts(), request.VLAN, start)
	}
}

func (e *Engine) screen(request controller.Request) error {
	if e.config.NamedReceiversOnly && (request.Open || len(request.Receivers) == 0) {
		return fmt.Errorf("%w: IGMP and MLD are turned off, so a session must name its receivers and cannot be open", controller.ErrInvalid)
	}
	return request.Validate()
}

func (e *Engine) awaitHosts(ctx context.Context, hosts []netip.Addr, vlan uint16, start time.Time) error {
	e.config.Discovery.Watch(hosts, vlan)
	for {
		timeout, changed := e.config.Discovery.TimeToMeasure(hosts, vlan)
		if time.Since(start) >= timeout {
			return nil
		}
		if err := e.waitFor(ctx, changed, start.Add(timeout)); err != nil {
			return err
		}
	}
}

// Update is [plugin.Plugin.Update]. edit runs on the caller's goroutine.
func (e *Engine) Update(ctx context.Context, name string, edit func(*controller.Request) error) error {
	if err := e.begin(); err != nil {
		return err
	}
	u := &update{Engine: e, name: name, edit: edit}
	drained, err := u.run(ctx)
	e.changes.Done()
	if err != nil {
		return err
	}
	if !u.request.SameTerms(u.before.Request) {
		// The change stands, whether or not the caller waits for the old terms to end.
		select {
		case <-ctx.Done():
		case <-time.After(min(time.Until(drained), drainTimeout)):
		}
	}
	return nil
}

// update is one call of [Engine.Update].
type update struct {
	*Engine
	name string
	edit func(*controller.Request) error
	// before is the session that was edited, and request is the result.
	before  *controller.View
	request controller.Request
}

// run makes the change, and returns when the old tree will be gone.
func (u *update) run(ctx context.Context) (drained time.Time, err error) {
	booked, err := u.decide(ctx, question{
		name:    u.name,
		prepare: func(start time.Time) error { return u.prepare(ctx, start) },
		check:   u.unchanged,
		begin: func(network controller.Network) (*controller.Decision, error) {
			return u.controller.BeginRevise(network, u.request)
		},
	})
	if err != nil {
		return drained, err
	}
	if booked.Session == nil {
		// The change needed no new tree, and is made. A switch that misses it catches up when it recovers.
		u.config.Switches.Confirm(switchsync.Request{Switches: u.before.Plan.Switches(), Session: u.before.Plan.ID})
		if err := u.flush(); err != nil {
			return drained, fmt.Errorf("session %q was changed, but a restart may undo that: %w", u.name, err)
		}
	} else if drained, err = u.replace(booked, true); err != nil {
		return drained, fmt.Errorf("session %q was not changed: %w", u.name, err)
	}
	u.owner.do(u.announce)
	return drained, nil
}

// prepare has the caller edit the session as it now stands, and waits for any new receivers to be measured.
func (u *update) prepare(ctx context.Context, start time.Time) error {
	err := u.await(ctx, func() error {
		u.before = u.controller.View(u.name)
		switch {
		case u.adoption != nil:
			return errNotYet
		case u.before == nil:
			return notFound(u.name)
		case u.before.Stage == controller.Closing:
			return busy(u.name)
		case u.before.Stage != controller.Active:
			return errNotYet
		}
		return nil
	})
	if err != nil {
		return err
	}
	u.request = u.before.Clone()
	if err := u.edit(&u.request); err != nil {
		return err
	}
	if u.request.Name != u.name {
		return fmt.Errorf("%w: a session keeps its name", controller.ErrInvalid)
	}
	if err := u.request.Validate(); err != nil {
		return err
	}
	added := slices.DeleteFunc(slices.Clone(u.request.Receivers), func(addr netip.Addr) bool { return slices.Contains(u.before.Receivers, addr) })
	return u.awaitHosts(ctx, added, u.request.VLAN, start)
}

// unchanged checks that no other request has changed the session since it was edited.
func (u *update) unchanged() (bool, error) {
	now := u.controller.View(u.name)
	if now == nil || now.Stage != controller.Active || !now.Equal(u.before.Request) {
		return false, errOutdated
	}
	u.before = now
	return true, nil
}

// announce has the session's members looked at again, and raises the change's events.
func (u *update) announce() {
	u.groups.pending[membership.GroupOf(u.request.Stream())] = true
	u.config.Changed.Ring()
	u.reportReceivers(u.Network(), u.name)
	if !u.request.SameTerms(u.before.Request) {
		u.config.Journal.Add(journal.Event{Kind: event.Changed, Session: u.name, Text: termsOf(u.request)})
	}
}

// Remove is [plugin.Plugin.Remove].
func (e *Engine) Remove(name string) (unconfirmed []string, err error) {
	if err := e.begin(); err != nil {
		return nil, err
	}
	defer e.changes.Done()
	// The session leaves the store first. A crash after that leaves only rules that no session owns.
	if err := e.await(context.Background(), func() error { return e.withdraw(name) }); err != nil {
		return nil, err
	}
	var trees []*controller.Session
	err = e.flush()
	if err == nil {
		err = e.await(context.Background(), func() (err error) {
			trees, err = e.controller.Close(name)
			return err
		})
	}
	if err != nil {
		e.owner.do(func() {
			e.controller.Withdraw(name, false)
			e.progress.note()
		})
		return nil, fmt.Errorf("session %q was not removed: %w", name, err)
	}
	return e.retire(trees, "by request"), nil
}

func (e *Engine) withdraw(name string) error {
	switch view := e.controller.View(name); {
	case view == nil:
		return notFound(name)
	case view.Stage != controller.Active:
		return busy(name)
	}
	e.controller.Withdraw(name, true)
	return nil
}

// AwaitAdoption returns once the stored sessions have been taken up.
func (e *Engine) AwaitAdoption(ctx context.Context) error {
	return e.await(ctx, func() error {
		if e.adoption != nil {
			return errNotYet
		}
		return nil
	})
}

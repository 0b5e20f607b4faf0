package plugin

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/plugin/internal/edge"
)

const (
	// answerPatience is how long a request waits for its hosts to answer, or for
	// the network to settle.
	answerPatience = 4 * time.Second
	// measurePatience is how long it waits for a host's link to be measured, or for
	// another change to the same session to end.
	measurePatience = 8 * time.Second
	// roomPatience is how long it waits for room that others may be about to give up.
	roomPatience = time.Second
	// drainPatience is the longest that a change of terms waits for the old ones to end.
	drainPatience = 30 * time.Second
	readinessPoll = 10 * time.Millisecond
)

// Add admits a session and installs it, all or nothing. It returns once the
// switches have confirmed it, and it is stored. If the network cannot keep the bounds, the error
// is a [*controller.Refusal]. A request that is repeated gets the same session.
func (p *Plugin) Add(ctx context.Context, request controller.Request) (*controller.Session, error) {
	if err := p.beginChange(); err != nil {
		return nil, err
	}
	defer p.changes.Done()
	var existing *controller.Session
	admit := p.asking(ctx, request, (*controller.Controller).Admit)
	session, err := p.decide(ctx, request.Name, func(waited time.Duration) (_ *controller.Session, err error) {
		if existing, err = p.repeatedLocked(request); existing != nil || err != nil {
			return nil, err
		}
		return admit(waited)
	})
	if session == nil {
		return existing, err
	}
	err = p.open(session, "")
	p.conclude(session, err)
	return session, err
}

// repeatedLocked returns the session that a request has made before. One of that name
// which is on its way in or out is busy, since the answer depends on how that ends.
func (p *Plugin) repeatedLocked(request controller.Request) (*controller.Session, error) {
	session, r := p.controller.Named(request.Name), p.records[request.Name]
	if session == nil {
		return nil, nil
	}
	if r == nil || !r.confirmed || r.leaving > 0 {
		return nil, fmt.Errorf("%w: %q is being installed or removed", controller.ErrBusy, request.Name)
	}
	if request.Open = request.Open || len(request.Receivers) == 0; !request.Equal(session.Request) {
		return nil, nil
	}
	return session, nil
}

// Preview returns what [Plugin.Add] would now, but books and installs nothing.
func (p *Plugin) Preview(ctx context.Context, request controller.Request) (*controller.Session, error) {
	return p.decide(ctx, "", p.asking(ctx, request, (*controller.Controller).Preview))
}

type admission func(*controller.Controller, context.Context, controller.Network, controller.Request) (*controller.Session, error)

// asking puts a request to the controller once its hosts have been measured.
func (p *Plugin) asking(ctx context.Context, request controller.Request, admit admission) func(time.Duration) (*controller.Session, error) {
	return func(waited time.Duration) (*controller.Session, error) {
		if p.config.Querier.Off && (request.Open || len(request.Receivers) == 0) {
			return nil, fmt.Errorf("%w: IGMP and MLD are turned off, so a session must name its receivers and cannot be open", controller.ErrInvalid)
		}
		if err := p.controller.Screen(request); err != nil {
			return nil, err
		}
		if !p.measuredLocked(request.Hosts(), request.VLAN, waited) {
			return nil, errNotYet
		}
		return admit(p.controller, ctx, p.networkLocked(), request)
	}
}

// open installs a session's first tree. policy names the one that made it, if any.
func (p *Plugin) open(session *controller.Session, policy string) error {
	var r *record
	_, _, err := p.install(session, first)
	if err == nil {
		p.mu.Lock()
		r = p.recordLocked(session, policy)
		p.controller.Resave(session.Name)
		alone := len(p.records) == 1
		if p.unlock(); alone {
			p.engage()
		}
		p.scout.watch(session.Hosts(), session.VLAN)
		if policy == "" {
			err = p.flush()
		}
	}
	p.mu.Lock()
	if err != nil {
		p.controller.Advance(session, controller.Closing)
		p.unlock()
		p.uninstall([]*controller.Session{session}, err)
		return fmt.Errorf("session %q was not installed: %w", session.Name, err)
	}
	defer p.unlock()
	if r.confirmed = true; session.Open {
		p.roll.unsettled[edge.GroupOf(r.stream)] = true
		p.alert.Ring()
	}
	p.journal.add(Event{Kind: EventAdmitted, Session: r.name, Receivers: session.Receivers, Text: termsOf(session.Request)})
	return nil
}

// afterAdoption holds a decision back until the stored sessions have been taken up.
func (p *Plugin) afterAdoption(try func(time.Duration) (*controller.Session, error)) func(time.Duration) (*controller.Session, error) {
	return func(waited time.Duration) (*controller.Session, error) {
		switch {
		case p.adoption != nil:
			return nil, errNotYet
		case try == nil:
			return nil, nil
		}
		return try(waited)
	}
}

// Update changes a session's receivers, traffic, bounds or priority, without harm
// to the receivers that stay. edit gets a copy of its request, and may be called
// more than once. After an error the session is as it was.
//
// New traffic and bounds hold once it has returned. A source must therefore slow
// down before it is called, and speed up only after.
func (p *Plugin) Update(ctx context.Context, name string, edit func(*controller.Request) error) (Status, error) {
	if err := p.beginChange(); err != nil {
		return Status{}, err
	}
	var before controller.Status
	var request controller.Request
	session, err := p.decide(ctx, name, p.afterAdoption(func(waited time.Duration) (_ *controller.Session, err error) {
		if r := p.records[name]; r != nil && !r.confirmed {
			return nil, errNotYet
		}
		if before, err = p.controller.Status(p.networkLocked(), name); err != nil {
			return nil, err
		}
		if request, err = revised(before.Request, edit); err != nil {
			return nil, err
		}
		added := slices.DeleteFunc(slices.Clone(request.Receivers), func(addr netip.Addr) bool { return slices.Contains(before.Receivers, addr) })
		if !p.measuredLocked(added, request.VLAN, waited) {
			return nil, errNotYet
		}
		return p.controller.Revise(ctx, p.networkLocked(), request)
	}))
	var drained time.Time
	if err == nil && session == nil {
		p.reconcile(before.Plan.Switches(), before.Plan.ID)
		if err = p.flush(); err != nil {
			err = fmt.Errorf("session %q was changed, but a restart may undo that: %w", name, err)
		}
	} else if err == nil {
		drained, err = p.replace(session, asked)
		if p.conclude(session, err); err != nil {
			err = fmt.Errorf("session %q was not changed: %w", name, err)
		}
	}
	if p.changes.Done(); err != nil {
		return Status{}, err
	}
	p.noteUpdate(before.Request, request)
	if !request.SameTerms(before.Request) {
		// The change stands, whether or not the caller waits for this.
		_ = sleep(ctx, min(time.Until(drained), drainPatience))
	}
	return p.Session(name)
}

func revised(request controller.Request, edit func(*controller.Request) error) (controller.Request, error) {
	name := request.Name
	request = request.Clone()
	if err := edit(&request); err != nil {
		return request, err
	}
	if request.Name != name {
		return request, fmt.Errorf("%w: a session keeps its name", controller.ErrInvalid)
	}
	return request, request.Validate()
}

// Remove takes a session off the network and frees what it reserved. It names
// the switches that did not confirm; they lose its rules when they are back.
func (p *Plugin) Remove(name string) (unconfirmed []string, err error) {
	if err := p.beginChange(); err != nil {
		return nil, err
	}
	defer p.changes.Done()
	// It leaves the store first. A crash after that leaves only orphans.
	var r *record
	if _, err := p.decide(context.Background(), name, func(time.Duration) (*controller.Session, error) {
		if r = p.records[name]; p.controller.Named(name) == nil {
			return nil, fmt.Errorf("%w: %q", controller.ErrNotFound, name)
		} else if r == nil || !r.confirmed || r.leaving > 0 {
			return nil, fmt.Errorf("%w: %q is being installed or removed", controller.ErrBusy, name)
		}
		r.leaving++
		p.controller.Resave(name)
		return nil, nil
	}); err != nil {
		return nil, err
	}
	var trees []*controller.Session
	if err = p.flush(); err == nil {
		_, err = p.decide(context.Background(), name, func(time.Duration) (_ *controller.Session, err error) {
			trees, err = p.controller.Close(name)
			return nil, err
		})
	}
	if err != nil {
		p.mu.Lock()
		defer p.unlock()
		r.leaving--
		p.controller.Resave(name)
		return nil, fmt.Errorf("session %q was not removed: %w", name, err)
	}
	return p.retire(trees, "by request"), nil
}

func (p *Plugin) retire(trees []*controller.Session, why string) (unconfirmed []string) {
	live := trees[0]
	for _, failure := range p.uninstall(trees, nil) {
		p.log.Warn("a switch did not confirm a removal", "name", live.Name, "error", failure)
		unconfirmed = append(unconfirmed, live.SwitchName(failure.id))
	}
	p.journal.add(Event{Kind: EventRemoved, Session: live.Name, Text: why})
	return unconfirmed
}

var errNotYet = errors.New("the hosts are still being sought")

// decide calls try under the lock until its answer is final. It holds back a
// refusal while discovery, or the end of an old tree, may yet change the answer.
// Unless name is empty, a refusal is an event of that session, and a session that
// is returned is pending until the caller concludes it.
func (p *Plugin) decide(ctx context.Context, name string, try func(waited time.Duration) (*controller.Session, error)) (*controller.Session, error) {
	for start := time.Now(); ; {
		waited := time.Since(start)
		p.mu.Lock()
		session, err := (*controller.Session)(nil), ErrStopped
		if !p.stopping {
			session, err = try(waited)
		}
		if session != nil && name != "" {
			p.pending[session] = &pending{ended: make(chan struct{})}
		}
		refusal, refused := errors.AsType[*controller.Refusal](err)
		var rivals []*pending
		if refused && (refusal.ForWantOfRoom() || refusal.Cause == controller.CauseCapacity) {
			rivals = slices.Collect(maps.Values(p.pending))
		}
		again := errors.Is(err, errNotYet) || errors.Is(err, controller.ErrBusy) && waited < measurePatience ||
			refused && waited < p.scout.stretch(answerPatience) && !settled(p.networkLocked()) ||
			refused && waited < roomPatience && refusal.ForWantOfRoom() && p.controller.Draining()
		if p.unlock(); !again && !anyFails(ctx, rivals) {
			if refused && name != "" {
				p.journal.add(Event{Kind: EventRefused, Session: name, Text: refusal.Error()})
			}
			return session, err
		}
		if err := sleep(ctx, readinessPoll); err != nil {
			return nil, err
		}
	}
}

// measuredLocked has hosts sought, and reports whether there is no more to wait for.
func (p *Plugin) measuredLocked(hosts []netip.Addr, vlan uint16, waited time.Duration) bool {
	p.scout.watch(hosts, vlan)
	g := p.scout.graph()
	return !slices.ContainsFunc(hosts, func(addr netip.Addr) bool {
		places := g.Locate(addr, vlan)
		return len(places) == 0 && waited < p.scout.stretch(answerPatience) ||
			len(places) == 1 && !places[0].Delay.Settled && waited < p.scout.stretch(measurePatience)
	})
}

func sleep(ctx context.Context, span time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(span):
		return nil
	}
}

package plugin

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
)

const (
	// answerPatience is how long a request waits for its hosts to answer, or for
	// the network to settle.
	answerPatience = 4 * time.Second
	// measurePatience is how long it waits for a host's link to be measured.
	measurePatience = 8 * time.Second
	readinessPoll   = 10 * time.Millisecond
)

// ErrBusy is returned for a session that is being installed or removed.
var ErrBusy = errors.New("session is busy")

// Add admits a session and installs it, all or nothing. It returns once the
// switches have confirmed it. If the network cannot keep the bounds, the error
// is a [*controller.Refusal].
func (p *Plugin) Add(ctx context.Context, request controller.Request) (*controller.Session, error) {
	if err := p.beginChange(); err != nil {
		return nil, err
	}
	defer p.changes.Done()
	session, err := p.admit(ctx, request)
	if err != nil {
		return nil, err
	}
	if err := p.install(session); err != nil {
		// What is left on a switch that has just failed goes when it recovers.
		failed, _ := errors.AsType[switchFailure](err)
		p.uninstall(session, slices.DeleteFunc(session.Plan.Switches(), func(id openflow.DatapathID) bool {
			return id == failed.id && errors.Is(err, context.DeadlineExceeded)
		}))
		return nil, fmt.Errorf("session %q was not installed: %w", request.Name, err)
	}
	p.log.Info("session admitted", "name", session.Name, "delay", session.Delay, "skew", session.Skew)
	return session, nil
}

// Remove takes a session off the network and frees what it reserved. It names
// the switches that did not confirm; they lose its rules when they are back.
func (p *Plugin) Remove(name string) (unconfirmed []string, err error) {
	if err := p.beginChange(); err != nil {
		return nil, err
	}
	defer p.changes.Done()
	p.mu.Lock()
	session, stage, err := p.controller.Session(name)
	if err == nil && stage != controller.Active {
		err = fmt.Errorf("%w: %q is being installed or removed", ErrBusy, name)
	}
	if err == nil {
		p.controller.Advance(session, controller.Closing)
	}
	p.mu.Unlock()
	if err != nil {
		return nil, err
	}
	for _, failure := range p.uninstall(session, session.Plan.Switches()) {
		p.log.Warn("a switch did not confirm a removal", "name", name, "error", failure)
		unconfirmed = append(unconfirmed, session.SwitchName(failure.id))
	}
	p.log.Info("session removed", "name", name)
	return unconfirmed, nil
}

func (p *Plugin) beginChange() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.stopping {
		return ErrStopped
	}
	p.changes.Add(1)
	return nil
}

// admit books a session. It holds back a refusal while discovery may yet
// change the answer.
func (p *Plugin) admit(ctx context.Context, request controller.Request) (*controller.Session, error) {
	for start := time.Now(); ; {
		session, final, err := p.tryToAdmit(ctx, request, time.Since(start))
		if final {
			return session, err
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(readinessPoll):
		}
	}
}

func (p *Plugin) tryToAdmit(ctx context.Context, request controller.Request, waited time.Duration) (_ *controller.Session, final bool, _ error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.stopping {
		return nil, true, ErrStopped
	}
	if err := p.controller.Screen(request); err != nil {
		return nil, true, err
	}
	hosts := request.Hosts()
	p.scout.watch(hosts)
	network := p.networkLocked()
	for _, addr := range hosts {
		places := network.Graph.Locate(addr)
		if len(places) == 0 && waited < answerPatience || len(places) == 1 && !places[0].Delay.Settled && waited < measurePatience {
			return nil, false, nil
		}
	}
	session, err := p.controller.Admit(ctx, network, request)
	_, refused := errors.AsType[*controller.Refusal](err)
	return session, !refused || settled(network) || waited >= answerPatience, err
}

// install lets the source in only when the rest of the tree is confirmed.
func (p *Plugin) install(session *controller.Session) error {
	plan := &session.Plan
	if failures := p.reconcile(plan.Switches(), func(id openflow.DatapathID) openflow.Rules { return plan.Rules(id, false) }); failures != nil {
		return failures[0]
	}
	if err := p.advance(session, controller.Opening); err != nil {
		return err
	}
	ingress := []openflow.DatapathID{plan.Ingress.Switch}
	if failures := p.reconcile(ingress, func(id openflow.DatapathID) openflow.Rules { return plan.Rules(id, true) }); failures != nil {
		return failures[0]
	}
	return p.advance(session, controller.Active)
}

// advance moves a session on if its queues are in place, and the network is
// still the one that it was planned for.
func (p *Plugin) advance(session *controller.Session, stage controller.Stage) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.controller.Check(p.networkLocked(), session); err != nil {
		return err
	}
	p.controller.Advance(session, stage)
	return nil
}

// uninstall shuts the source out before it frees anything, and waits only for
// the given switches.
func (p *Plugin) uninstall(session *controller.Session, await []openflow.DatapathID) []switchFailure {
	p.mu.Lock()
	p.controller.Advance(session, controller.Closing)
	p.mu.Unlock()
	var failures []switchFailure
	if at := slices.Index(await, session.Plan.Ingress.Switch); at >= 0 {
		if failures = p.reconcile(await[at:at+1], nil); failures != nil && errors.Is(failures[0], context.DeadlineExceeded) {
			await = slices.Delete(await, at, at+1)
		} else {
			failures = nil
		}
	}
	p.mu.Lock()
	p.controller.Remove(session)
	for _, id := range session.Plan.Switches() {
		if a := p.agents[id]; a != nil && !slices.Contains(await, id) {
			nudge(a.kick)
		}
	}
	p.mu.Unlock()
	return append(failures, p.reconcile(await, nil)...)
}

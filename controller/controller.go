// Package controller admits and refuses sessions, and says what each switch
// should then hold. It has no sockets and no clock.
package controller

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Controller holds the sessions and their reservations. It is not safe for
// concurrent use.
type Controller struct {
	config   Config
	ledger   qos.Ledger
	byName   map[string]*entry
	byStream map[qos.Stream]*entry
	byID     map[uint32]*entry
	bySwitch map[openflow.DatapathID]map[uint32]*entry
}

type entry struct {
	*Session
	stage Stage
}

// New returns a controller with no sessions.
func New(config Config) *Controller {
	return &Controller{
		config: config,
		byName: map[string]*entry{}, byStream: map[qos.Stream]*entry{}, byID: map[uint32]*entry{},
		bySwitch: map[openflow.DatapathID]map[uint32]*entry{},
	}
}

// Screen returns the errors that [Controller.Admit] would give on any network.
func (c *Controller) Screen(request Request) error {
	if err := request.Validate(); err != nil {
		return err
	}
	if c.byName[request.Name] != nil {
		return fmt.Errorf("%w: the name %q is taken", ErrExists, request.Name)
	}
	if other := c.byStream[request.stream()]; other != nil {
		return fmt.Errorf("%w: %q already carries %v from %v", ErrExists, other.Name, request.Group, request.Source)
	}
	return nil
}

// Admit chooses a tree and budgets, books them, and returns the session at the
// stage Preparing. If the network cannot keep the bounds, the error is a
// [*Refusal], and nothing has changed.
func (c *Controller) Admit(ctx context.Context, network Network, request Request) (*Session, error) {
	if err := c.Screen(request); err != nil {
		return nil, err
	}
	request.Receivers = slices.Clone(request.Receivers)
	if request.MaxSkew != nil {
		request.MaxSkew = new(*request.MaxSkew)
	}
	session, err := planner{network: network, ledger: &c.ledger, Config: c.config, request: request}.plan(ctx)
	if err != nil {
		return nil, err
	}
	plan := &session.Plan
	for plan.ID = 1; c.byID[plan.ID] != nil; {
		plan.ID++
	}
	if plan.ID > qos.MaxPlans || plan.MeterID() > network.Switches[plan.Ingress.Switch].Policer.MaxMeter {
		return nil, refuse(CauseCapacity, "switch %s has no free meter", network.Graph.Name(plan.Ingress.Switch))
	}

	c.ledger.Book(plan)
	e := &entry{Session: session}
	c.byName[request.Name], c.byStream[plan.Stream], c.byID[plan.ID] = e, e, e
	for _, sw := range plan.Switches() {
		if c.bySwitch[sw] == nil {
			c.bySwitch[sw] = map[uint32]*entry{}
		}
		c.bySwitch[sw][plan.ID] = e
	}
	return session, nil
}

// Advance moves a session to a stage.
func (c *Controller) Advance(session *Session, stage Stage) {
	if e := c.byName[session.Name]; e != nil && e.Session == session {
		e.stage = stage
	}
}

// Remove forgets a session and frees what it booked.
func (c *Controller) Remove(session *Session) {
	if e := c.byName[session.Name]; e == nil || e.Session != session {
		return
	}
	plan := &session.Plan
	c.ledger.Release(plan)
	delete(c.byName, session.Name)
	delete(c.byStream, plan.Stream)
	delete(c.byID, plan.ID)
	for _, sw := range plan.Switches() {
		if delete(c.bySwitch[sw], plan.ID); len(c.bySwitch[sw]) == 0 {
			delete(c.bySwitch, sw)
		}
	}
}

// Session finds a session, or returns an error that wraps [ErrNotFound].
func (c *Controller) Session(name string) (*Session, Stage, error) {
	e := c.byName[name]
	if e == nil {
		return nil, 0, fmt.Errorf("%w: %q", ErrNotFound, name)
	}
	return e.Session, e.stage, nil
}

// Sessions lists the sessions by name.
func (c *Controller) Sessions() []*Session {
	sessions := make([]*Session, 0, len(c.byName))
	for _, e := range c.byName {
		sessions = append(sessions, e.Session)
	}
	slices.SortFunc(sessions, func(a, b *Session) int { return strings.Compare(a.Name, b.Name) })
	return sessions
}

// Reserved returns the rate that is booked out of a port.
func (c *Controller) Reserved(port topology.PortID) topology.Rate { return c.ledger.Reserved(port) }

// Wanted returns the rules and the queues that a switch should have.
func (c *Controller) Wanted(sw openflow.DatapathID) (openflow.Rules, map[openflow.PortNo][]qos.Queue) {
	rules, queues := qos.BaseRules(), map[openflow.PortNo][]qos.Queue{}
	for _, id := range slices.Sorted(maps.Keys(c.bySwitch[sw])) {
		e := c.bySwitch[sw][id]
		rules.Include(e.Plan.Rules(sw, e.stage == Opening || e.stage == Active))
		for _, branch := range e.Plan.Branches {
			if branch.From.Switch == sw {
				queues[branch.From.Number] = append(queues[branch.From.Number], branch.Queue)
			}
		}
	}
	return rules, queues
}

// Promised returns those of a switch's wanted rules that discovery and the
// active sessions rest on.
func (c *Controller) Promised(sw openflow.DatapathID) openflow.Rules {
	rules := qos.BaseRules()
	for _, e := range c.bySwitch[sw] {
		if e.stage == Active {
			rules.Include(e.Plan.Rules(sw, true))
		}
	}
	return rules
}

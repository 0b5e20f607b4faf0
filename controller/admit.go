package controller

import (
	"context"
	"fmt"
)

// Screen returns the errors that [Controller.Admit] would give on any network.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (c *Controller) Screen(request Request) error {
	if err := request.Validate(); err != nil {
		return err
	}
	if c.byName[request.Name] != nil {
		return fmt.Errorf("%w: the name %q is taken", ErrExists, request.Name)
	}
	if other := c.byStream[request.Stream()]; other != nil {
		return fmt.Errorf("%w: %q already carries %v from %v", ErrExists, other.name, request.Group, request.Source)
	}
	return nil
}

// Admit chooses a tree and budgets, books them, and returns the session at the stage Preparing. If the network
// cannot guarantee the bounds, the error is a [*Refusal], and nothing has changed.
func (c *Controller) Admit(ctx context.Context, network Network, request Request) (*Session, error) {
	if err := c.Screen(request); err != nil {
		return nil, err
	}
	return c.decide(ctx, network, &Decision{kind: admission{}, treeRequest: firstTreeRequest(network, request)})
}

// Preview returns what [Controller.Admit] would, and changes nothing.
func (c *Controller) Preview(ctx context.Context, network Network, request Request) (*Session, error) {
	if err := c.Screen(request); err != nil {
		return nil, err
	}
	return c.decide(ctx, network, &Decision{kind: admission{preview: true}, treeRequest: firstTreeRequest(network, request)})
}

func firstTreeRequest(network Network, request Request) treeRequest {
	request = request.Clone()
	request.Open = request.Open || len(request.Receivers) == 0
	return treeRequest{network: network, entry: &entry{name: request.Name}, request: request, receivers: request.Receivers, advise: true}
}

// admission is the decision about a new session.
type admission struct {
	proposal
	preview bool
}

func (a admission) book(c *Controller, network Network, e *entry, found candidate, err error) (*Session, error) {
	if err != nil || a.preview {
		return found.Session, c.withUsers(err, e)
	}
	e.id = c.freeID(network.Switches[found.Plan.Ingress.Switch].Policer)
	e.admitted = c.lastVersion
	c.lastID = e.id
	c.byName[e.name] = e
	c.byStream[found.Stream()] = e
	c.byID[e.id] = e
	return c.accept(network, e, found), nil
}

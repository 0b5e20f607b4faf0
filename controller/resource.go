package controller

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/modacast/modacast/topology"
)

// maxNamedUsers is how many sessions a refusal names. Those with the largest shares come first.
const maxNamedUsers = 5

// resource is something that sessions book at a port, or at that port's switch.
type resource struct {
	kind resourceKind
	port topology.PortID
}

type resourceKind uint8

// The kinds of resource. The zero value is none.
const (
	// egressCapacity is a port's outgoing rate and queues. sourceRate is the rate of the sources behind a port.
	egressCapacity resourceKind = iota + 1
	sourceRate
	// receiveBuffer is a port's receive buffer.
	receiveBuffer
	// The remaining resources belong to a whole switch.
	meters
	groups
	agents
)

// of records which resource a refusal is short of.
func (r *Refusal) of(kind resourceKind, port topology.PortID) *Refusal {
	r.full = resource{kind, port}
	return r
}

// resourceUser is a session with its share of a resource. The size is used only for sorting.
type resourceUser struct {
	name, share string
	size        int64
}

func (r resource) usedBy(e *entry) (_ resourceUser, uses bool) {
	user := resourceUser{name: e.name}
	plan := &e.current().Plan
	switch r.kind {
	case egressCapacity:
		queue, has := e.queueAt(r.port)
		if at := slices.IndexFunc(e.current().Links, func(l Link) bool { return l.Out == r.port && l.inClass() }); at >= 0 {
			hop := e.current().Links[at].Hop
			return resourceUser{e.name, fmt.Sprintf("%v and %v in class %d", queue.Rate, hop.Queued().Burst, hop.Class), int64(hop.Queued().Burst)}, true
		}
		return resourceUser{e.name, queue.Rate.String(), int64(queue.Rate)}, has
	case sourceRate:
		return resourceUser{e.name, plan.Meter.Rate.String(), int64(plan.Meter.Rate)}, plan.Ingress == r.port
	case receiveBuffer:
		size := e.booking().Unread[r.port]
		return resourceUser{e.name, size.String(), int64(size)}, size > 0
	case meters:
		return user, plan.Ingress.Switch == r.port.Switch
	case agents:
		_, has := plan.Duty(r.port.Switch)
		return user, has
	}
	return user, r.kind == groups
}

// usersOf names the other sessions that use a resource, as a clause to append to a refusal's reason.
func (c *Controller) usersOf(r resource, asking *entry) string {
	var users []resourceUser
	for _, e := range c.bySwitch[r.port.Switch] {
		if user, uses := r.usedBy(e); uses && e != asking {
			users = append(users, user)
		}
	}
	if len(users) == 0 {
		return ""
	}
	slices.SortFunc(users, func(a, b resourceUser) int { return cmp.Or(cmp.Compare(b.size, a.size), cmp.Compare(a.name, b.name)) })
	var names []string
	for _, user := range users[:min(len(users), maxNamedUsers)] {
		if user.share != "" {
			user.name += " (" + user.share + ")"
		}
		names = append(names, user.name)
	}
	text := "; the sessions there are " + strings.Join(names, ", ")
	if len(users) == 1 {
		text = "; the session there is " + names[0]
	}
	if more := len(users) - len(names); more > 0 {
		text += fmt.Sprintf(" and %d more", more)
	}
	return text
}

// withUsers adds to a refusal the names of the sessions that use the resource which is full.
func (c *Controller) withUsers(err error, asking *entry) error {
	if refusal, refused := errors.AsType[*Refusal](err); refused {
		refusal.Reason += c.usersOf(refusal.full, asking)
	}
	return err
}

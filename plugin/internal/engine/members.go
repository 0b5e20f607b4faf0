package engine

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/protocol/event"
	"github.com/modacast/modacast/internal/protocol/querier"
	"github.com/modacast/modacast/plugin/internal/journal"
	"github.com/modacast/modacast/plugin/internal/membership"
	"github.com/modacast/modacast/qos"
)

const (
	// sweepInterval is how often every group's members are validated, whether or not they have changed.
	sweepInterval = 2 * time.Second
	// linger is how long a policy's session outlasts its last receiver.
	linger = 3 * time.Second
)

// groupIndex ties multicast groups to their sessions. It belongs to the owner.
type groupIndex struct {
	sessions map[querier.Group][]*session
	// pending holds the groups whose members are to be validated soon.
	pending map[querier.Group]bool
	// refusals has the last reason why a policy's stream got no session.
	refusals map[qos.Stream]string
	// waiting remembers who has been refused a policy's stream that has no session.
	waiting map[qos.Stream]*membership.Table
	sweptAt time.Time
}

func newGroupIndex() groupIndex {
	return groupIndex{
		sessions: map[querier.Group][]*session{}, pending: map[querier.Group]bool{},
		refusals: map[qos.Stream]string{}, waiting: map[qos.Stream]*membership.Table{},
	}
}

func (x *groupIndex) add(s *session) {
	group := membership.GroupOf(s.stream)
	x.sessions[group] = append(x.sessions[group], s)
	if s.stream.VLAN != 0 {
		// Its VLAN may not have been queried yet.
		x.sweptAt = time.Time{}
	}
}

func (x *groupIndex) remove(s *session) {
	group := membership.GroupOf(s.stream)
	x.sessions[group] = slices.DeleteFunc(x.sessions[group], func(other *session) bool { return other == s })
	if len(x.sessions[group]) == 0 {
		delete(x.sessions, group)
	}
}

// followMembers brings the sessions of the pending groups up to date with their members, and
// starts and ends the policies' sessions. networkChanged has every policy's stream tried again.
func (e *Engine) followMembers(ctx context.Context, network controller.Network, networkChanged bool, now time.Time) {
	if networkChanged {
		e.recheckLimited()
	}
	groups := e.groups.pending
	sweep := now.Sub(e.groups.sweptAt) >= sweepInterval
	if len(groups) == 0 && !sweep && !networkChanged {
		return
	}
	e.groups.pending = map[querier.Group]bool{}
	due := maps.Keys(groups)
	if sweep {
		e.groups.sweptAt = now
		due = maps.Keys(e.groups.sessions)
		vlans := map[uint16]bool{}
		for group := range due {
			vlans[group.VLAN] = true
		}
		e.config.Membership.SetVLANs(slices.Collect(maps.Keys(vlans)), now)
	}
	sources := e.config.Membership.Sources()
	for group := range due {
		for _, s := range e.groups.sessions[group] {
			e.validateMembers(network, s, sources[s.stream] != nil, now)
		}
	}
	maps.DeleteFunc(e.groups.refusals, func(stream qos.Stream, _ string) bool { return sources[stream] == nil })
	maps.DeleteFunc(e.groups.waiting, func(stream qos.Stream, _ *membership.Table) bool { return sources[stream] == nil })
	for stream, policy := range sources {
		worthTrying := sweep || networkChanged || groups[membership.GroupOf(stream)]
		// Until the next sweep, a source that has not been located yet is given time to answer.
		located := sweep || len(network.Graph.Locate(stream.Source, stream.VLAN)) > 0
		if worthTrying && located && e.controller.Carrying(stream) == nil && e.isWanted(network.Graph, policy, stream) {
			e.applyPolicy(ctx, network, policy, stream)
		}
	}
}

// validateMembers tells the controller which hosts have joined a session.
func (e *Engine) validateMembers(network controller.Network, s *session, sourceIsSending bool, now time.Time) {
	tree := e.controller.Named(s.name)
	members := awayFrom(tree.Plan.Ingress, e.config.Membership.Members(s.stream))
	if !tree.Open {
		for _, addr := range s.members.Refuse(tree, members) {
			e.config.Journal.Add(journal.Event{
				Kind: event.JoinRefused, Session: s.name, Receivers: []netip.Addr{addr}, Text: "the session is for its named receivers only",
			})
		}
		members = nil
	} else {
		members = append(members, awayFrom(tree.Plan.Ingress, e.config.Membership.Routers(s.stream))...)
	}
	hadMembers := !s.members.Empty()
	if e.controller.View(s.name).Stage != controller.Active {
		return
	}
	members = e.screenMembers(network.Graph, &s.members, &tree.Request, members)
	if len(members) == 0 && !hadMembers && s.policy == "" {
		return
	}
	validated := s.members.Validate(network.Graph, members, s.stream.VLAN, now)
	for _, host := range validated.Missing {
		e.config.Discovery.Expect(host)
		e.config.Membership.DropSilent(s.stream, host, now)
	}
	if validated.Pending {
		e.groups.pending[membership.GroupOf(s.stream)] = true
	}
	if e.controller.SetMembers(s.name, validated.Receivers) {
		e.reportReceivers(network, s.name)
	}

	if len(tree.Receivers) > 0 || !s.members.Empty() {
		s.wantedAt = now
	}
	switch {
	case s.policy == "":
	case !sourceIsSending && e.config.SourceHasStopped(s.serial, now):
		e.endPolicySession(s, "its source has stopped")
	case now.Sub(s.wantedAt) > linger:
		e.endPolicySession(s, "its last receiver has left")
	}
}

// endPolicySession does nothing while the session is being changed. The next sweep tries again.
func (e *Engine) endPolicySession(s *session, why string) {
	if trees, err := e.controller.Close(s.name); err == nil {
		e.inBackground(func() { e.retire(trees, why) })
	}
}

// applyPolicy admits an open session, which the members then join one by one. Its
// tree is only the source's link, so the owner finds that itself.
func (e *Engine) applyPolicy(ctx context.Context, network controller.Network, policy *controller.Policy, stream qos.Stream) {
	request := policy.Request(stream)
	tree, err := e.controller.Admit(ctx, network, request)
	if err != nil {
		if e.groups.refusals[stream] != err.Error() {
			e.config.Journal.Add(journal.Event{Kind: event.Refused, Session: request.Name, Text: err.Error()})
		}
		e.groups.refusals[stream] = err.Error()
		return
	}
	delete(e.groups.refusals, stream)
	s := e.track(tree, policy.Terms.Name)
	s.members = *e.groups.waiting[stream]
	delete(e.groups.waiting, stream)
	first := booking{tree, e.controller.Lead(tree)}
	e.inBackground(func() {
		if err := e.open(first, false); err != nil {
			e.config.Journal.Add(journal.Event{Kind: event.Refused, Session: request.Name, Text: err.Error()})
		}
	})
}

// inBackground has a change go on in a goroutine of its own, once the present job's effects have been published.
func (e *Engine) inBackground(change func()) {
	published := e.owner.current
	e.changes.Go(func() {
		<-published
		change()
	})
}

// Package membership follows what hosts say and send: who has joined which group, where the multicast
// routers are, and which sources the policies cover. It keeps any one port from exhausting the controller.
//
// A [Listener] owns the IGMP and MLD querier and the list of sources, under a lock of its own.
// Packets reach it on their connections' goroutines, and the engine takes the results. A
// [Table] validates one session's members, and belongs to the engine. Neither does any I/O.
package membership

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/protocol/querier"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Config sets up a [Listener].
type Config struct {
	Layout qos.Layout
	// Querier is nil if IGMP and MLD are left to others.
	Querier  *querier.Config
	Policies []controller.Policy
	// Join is the server's limit. A host that it excludes can be no router, and its reports reach none.
	Join controller.JoinLimit
	// Routers are the routers that routes name.
	Routers []netip.Addr
	// RouterOf, unless nil, returns the router that the routes put a host behind.
	RouterOf func(host netip.Addr) (router netip.Addr, routed bool)
	// OtherController, unless nil, says that another controller forwards the rest of the traffic, and so PIM too.
	OtherController *atomic.Bool
}

// Listener is safe for concurrent use, and never holds its lock for long.
type Listener struct {
	config Config

	mu      sync.Mutex
	querier *querier.Querier
	graph   *topology.Graph
	routers routerTable
	ports   map[topology.PortID]*hostPort
	// muted says until when the switch drops each kind of packet from a port.
	muted   map[mute]time.Time
	sources map[Source]*sourceState
	// renewedAt is when the sources were last put in changes.Senders.
	renewedAt time.Time
	changes   Changes
	// generations count the changes to each switch's rules.
	generations map[openflow.DatapathID]int
}

// hostPort is a port that faces hosts.
type hostPort struct {
	complainedAt                                     time.Time
	sources, routers                                 int
	newSources, probeAnswers, generalQueries, floods *rate.Limiter
}

func newHostPort() *hostPort {
	return &hostPort{
		newSources: rate.NewLimiter(maxNewSourcePackets, maxNewSourcePackets), probeAnswers: rate.NewLimiter(maxProbeAnswers, maxProbeAnswers),
		generalQueries: rate.NewLimiter(maxGeneralQueries, generalQueryBurst), floods: rate.NewLimiter(maxFloods, floodBurst),
	}
}

// Changes is what has happened since it was last taken.
type Changes struct {
	// Groups may have other members or sources.
	Groups map[querier.Group]bool
	// Switches need other rules.
	Switches   []openflow.DatapathID
	Complaints []Complaint
	// Queries are to be sent at once.
	Queries []querier.Query
	// Senders are sources that discovery is to go on expecting.
	Senders []topology.Host
	// Routers says that [Listener.Routers] may answer differently for any stream.
	Routers bool
	// RouterPorts are the ports that the graph has yet to mark, or to unmark.
	RouterPorts []RouterPort
}

// RouterPort says whether a multicast router is behind a port.
type RouterPort struct {
	Port   topology.PortID
	Router bool
}

// Outcome is what is left to do about a packet.
type Outcome struct {
	// Sender is the host that the packet came from, if that is worth measuring.
	Sender *topology.Host
	// Relay has the ports to which the packet is to be sent on.
	Relay []topology.PortID
	// Changed says that there are changes to take.
	Changed bool
}

// Complaint is about a port that is over a limit.
type Complaint struct {
	Port topology.PortID
	Err  error
}

// New returns a listener with no ports.
func New(config Config, now time.Time) *Listener {
	l := &Listener{
		config: config, ports: map[topology.PortID]*hostPort{}, muted: map[mute]time.Time{},
		sources: map[Source]*sourceState{}, generations: map[openflow.DatapathID]int{},
		graph: &topology.Graph{}, routers: routerTable{heard: map[router]presence{}, ports: map[querier.Domain][]topology.PortID{}},
	}
	if config.Querier != nil {
		l.querier = querier.New(*config.Querier, now)
	}
	return l
}

// SetGraph takes the ports that face hosts from a graph.
func (l *Listener) SetGraph(g *topology.Graph, now time.Time) {
	var ids []topology.PortID
	for _, port := range g.Ports {
		if port.Edge {
			ids = append(ids, port.ID)
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	// A switch that has lost only its controller keeps its members until they time
	// out. So does a switch that is back, but whose ports are still being examined.
	for id := range l.ports {
		port, up := g.Port(id)
		beingExamined := !g.Settled && !port.Edge && (up || len(g.PortsOf(id.Switch)) == 0)
		if g.Index(id.Switch) < 0 || beingExamined {
			ids = append(ids, id)
		}
	}
	old := l.ports
	l.ports = make(map[topology.PortID]*hostPort, len(ids))
	for _, id := range ids {
		l.ports[id] = old[id]
		if old[id] == nil {
			l.ports[id] = newHostPort()
		}
	}
	l.graph = g
	l.routers.stale = true
	l.expireRouters(now)
	for source := range l.sources {
		if l.ports[source.Port] == nil {
			l.forgetSource(source)
		}
	}
	if l.querier != nil {
		l.noteGroups(l.querier.SetPorts(ids, now)...)
	}
}

// SetVLANs names the VLANs that sessions are on. The policies' VLANs are queried too.
func (l *Listener) SetVLANs(vlans []uint16, now time.Time) {
	for _, policy := range l.config.Policies {
		vlans = append(vlans, policy.Terms.VLAN)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.querier != nil {
		l.querier.SetVLANs(vlans, now)
	}
}

// Receive takes a packet that one of the listener's rules sent.
func (l *Listener) Receive(from topology.PortID, in *openflow.PacketIn, now time.Time) (outcome Outcome) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.ports[from] == nil:
	case in.Cookie == l.sourceCookie():
		outcome.Sender = l.receiveFromSource(from, in.Data, now)
	case l.querier != nil:
		outcome = l.receiveReport(from, in.Data, now)
	}
	outcome.Changed = l.routers.stale || len(l.changes.Groups)+len(l.changes.Switches)+len(l.changes.Complaints) > 0
	return outcome
}

func (l *Listener) receiveReport(from topology.PortID, frame []byte, now time.Time) (outcome Outcome) {
	result := l.querier.Receive(from, frame, now)
	l.noteGroups(result.Changed...)
	if errors.Is(result.Err, querier.ErrTooManyReports) {
		l.mute(mute{from, reports}, now)
	}
	if result.Err != nil {
		l.complain(from, result.Err, now)
	}
	host := result.Host
	if host != nil {
		outcome.Relay = l.relayReport(*host, result.VLAN)
		l.checkAttached(*host, result.VLAN, now)
	}
	if message := result.Router; message != nil {
		r := router{message.Sender, querier.DomainOf(message.Sender.Addr, result.VLAN)}
		if message.Kind == querier.Unrecognised {
			if l.mayRelay(message.Sender, result.VLAN) {
				outcome.Relay = l.relayRouterMessage(r, message, now)
			}
		} else if l.hearRouter(r, message, now) {
			host = &message.Sender
			outcome.Relay = l.relayRouterMessage(r, message, now)
		}
	}
	if host != nil && !host.Addr.IsUnspecified() {
		outcome.Sender = &topology.Host{Addr: host.Addr, VLAN: result.VLAN, MAC: host.MAC, Port: from}
	}
	return outcome
}

func (l *Listener) noteGroups(groups ...querier.Group) {
	for _, group := range groups {
		if l.changes.Groups == nil {
			l.changes.Groups = map[querier.Group]bool{}
		}
		l.changes.Groups[group] = true
	}
}

// Take runs the timers, and returns the changes and when to ask again.
func (l *Listener) Take(now time.Time) (changes Changes, next time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.unmuteDue(now)
	l.expireRouters(now)
	l.refreshRouters()
	l.renewSenders(now)
	next = now.Add(muteTime)
	if l.querier != nil {
		var changed []querier.Group
		l.changes.Queries, changed, next = l.querier.Due(now)
		l.noteGroups(changed...)
	}
	changes = l.changes
	l.changes = Changes{}
	return changes, next
}

// Members lists the hosts that have reported that they want a stream.
func (l *Listener) Members(stream qos.Stream) []querier.Member {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.querier == nil {
		return nil
	}
	return l.querier.Members(GroupOf(stream), stream.Source)
}

// DropSilent takes a member that does not answer probes. The member is dropped if only its neighbours' reports have kept it.
func (l *Listener) DropSilent(stream qos.Stream, host topology.Host, now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.querier != nil && l.querier.DropSilent(GroupOf(stream), memberAt(host), now) {
		l.noteGroups(GroupOf(stream))
	}
}

// GroupOf returns the group that a stream goes to.
func GroupOf(stream qos.Stream) querier.Group {
	return querier.Group{Addr: stream.Group, VLAN: stream.VLAN}
}

func tooMany(what string, limit int) error { return fmt.Errorf("it has more than %d %s", limit, what) }

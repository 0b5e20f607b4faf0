package controller

import (
	"fmt"
	"maps"
	"slices"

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
	// degraded has the entries that need a repair: they fail to serve a receiver, lack their hold agents, or
	// reserve more than they need.
	degraded map[*entry]bool
	// changed has, for each switch, the ids of the sessions whose desired state has changed since
	// [Controller.Changes] last returned it. touched has the switches that [Controller.Touched] has yet to report.
	changed map[openflow.DatapathID]map[uint32]struct{}
	touched map[openflow.DatapathID]bool
	// unsaved names the sessions whose records have changed. It is nil unless [Config.Recorded] is set.
	unsaved map[string]bool
	// changedViews names the sessions whose views have changed. It is nil until the first call of [Controller.ChangedViews].
	changedViews map[string]bool
	// totals is a copy of the ledger. It is nil if the ledger has changed since the last copy was made.
	totals *qos.Ledger
	// links is the link table of the network that the latest decision began on.
	links *linkTable
	// isSnapshot marks the controller that a [Decision] searches on, which has a ledger but no sessions.
	// needsSessions says that the search cannot be completed without the other sessions.
	isSnapshot, needsSessions bool
	// capacityFreed says that the network has gained capacity since the degraded entries were last tried.
	capacityFreed bool
	// metersBorrowed says that some session has had a meter whose number is not its id.
	metersBorrowed bool
	freed          freedLoads
	lastVersion    int
	lastID         uint32
}

// New returns a controller with no sessions.
func New(config Config) *Controller {
	if config.Layout == (qos.Layout{}) {
		config.Layout = qos.DefaultLayout()
	}
	c := &Controller{
		config: config, changed: map[openflow.DatapathID]map[uint32]struct{}{},
		byName: map[string]*entry{}, byStream: map[qos.Stream]*entry{}, byID: map[uint32]*entry{},
		bySwitch: map[openflow.DatapathID]map[uint32]*entry{}, degraded: map[*entry]bool{}, touched: map[openflow.DatapathID]bool{},
	}
	if config.Recorded {
		c.unsaved = map[string]bool{}
	}
	return c
}

// find returns the entry and the tree of a session, or nil if the tree has been removed.
func (c *Controller) find(session *Session) (*entry, *tree) {
	if e := c.byName[session.Name]; e != nil {
		for _, t := range e.trees {
			if t.version == session.version {
				return e, t
			}
		}
	}
	return nil, nil
}

// idle finds a session that is active and is not being changed.
func (c *Controller) idle(name string) (*entry, *tree, error) {
	e := c.byName[name]
	if e == nil {
		return nil, nil, fmt.Errorf("%w: %q", ErrNotFound, name)
	}
	if !e.idle() {
		return nil, nil, fmt.Errorf("%w: %q is being installed, changed or removed", ErrBusy, name)
	}
	return e, e.at(Active), nil
}

// Names lists the sessions' names, in order.
func (c *Controller) Names() []string { return slices.Sorted(maps.Keys(c.byName)) }

// Sessions lists the sessions in order of name. Each is given by its active tree, or else by its newest.
func (c *Controller) Sessions() []*Session {
	sessions := make([]*Session, 0, len(c.byName))
	for _, name := range c.Names() {
		sessions = append(sessions, c.byName[name].current().Session)
	}
	return sessions
}

// Named returns the session with a name, or nil.
func (c *Controller) Named(name string) *Session {
	if e := c.byName[name]; e != nil {
		return e.current().Session
	}
	return nil
}

// Carrying returns the session that carries a stream, or nil.
func (c *Controller) Carrying(stream qos.Stream) *Session {
	if e := c.byStream[stream]; e != nil {
		return e.current().Session
	}
	return nil
}

// Reserved returns the rate that is booked out of a port.
func (c *Controller) Reserved(port topology.PortID) topology.Rate { return c.ledger.Reserved(port) }

// Queues returns how many queues are booked in all.
func (c *Controller) Queues() int { return c.ledger.Queues() }

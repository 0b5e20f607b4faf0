// Package switchsync keeps each switch's rules, queues and holding agent as the sessions need them.
//
// A [Pool] has one reconciler for each switch, each on a goroutine of its own, so that no
// switch waits for another. A reconciler owns its switch's desired state. It calls the switch,
// the queue and holding back ends and discovery, and never under a lock. It knows nothing of the engine:
// desired state goes in through [Pool.Update], and results come out through [Pool.Confirm],
// [Pool.States] and [Pool.Counters].
package switchsync

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/bell"
	"github.com/modacast/modacast/plugin/internal/discovery"
	"github.com/modacast/modacast/plugin/internal/legacy"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

var (
	errDisconnected = errors.New("it is not connected")
	errTooOld       = legacy.ErrTooOld
)

// Connection is [plugin.Switch].
type Connection interface {
	discovery.Connection
	openflow.Exchanger
}

// Discovery is what a reconciler needs of discovery.
type Discovery interface {
	View() *discovery.View
	Examine(connection discovery.Connection, mute bool)
	SetRate(port topology.PortID, rate topology.Rate)
	SetClasses(port topology.PortID, egress qos.Egress)
	SetNetem(port topology.PortID, delay, jitter time.Duration)
}

// HostRules gives the flows that send hosts' reports and new sources to the controller.
type HostRules interface {
	// Generation changes whenever a switch's Rules do.
	Generation(sw openflow.DatapathID) int
	Rules(sw openflow.DatapathID) openflow.Rules
}

// Config sets up a [Pool].
type Config struct {
	Layout qos.Layout
	Queues qos.Queues
	// Holders and Share may be nil.
	Holders qos.Holders
	Share   func(topology.Port) float64
	// AllowBridged may be nil too.
	AllowBridged func(topology.Port) bool
	// Allowance returns a switch's allowance, given its id and name.
	Allowance func(openflow.DatapathID, string) time.Duration
	// InCharge returns an error once this controller may no longer change ports.
	InCharge  func() error
	Discovery Discovery
	HostRules HostRules
	// Changed is rung when [Pool.States] has something new.
	Changed bell.Bell
	Log     *slog.Logger
}

// Pool is the reconcilers of all switches. It is safe for concurrent use.
type Pool struct {
	shared *shared
	tasks  sync.WaitGroup

	mu sync.Mutex
	// ctx ends the reconcilers. It is set by Start.
	ctx         context.Context
	reconcilers map[openflow.DatapathID]*reconciler
}

// shared is what the pool and its reconcilers have in common.
type shared struct {
	Config
	states stateTable
	// auditStretch is how many times longer than usual the wait between a switch's audits is.
	auditStretch atomic.Int64
	// unconfirmed counts the confirmations that callers are waiting for, one for each switch.
	unconfirmed atomic.Int64
	ending      atomic.Int32
	// turns has a place for each large switch that may be compared in full at once.
	turns chan struct{}
	// damage is the first failure to put a port back as it was found.
	damage atomic.Pointer[error]
}

// New returns a pool with no switches.
func New(config Config) *Pool {
	s := &shared{Config: config, turns: make(chan struct{}, turnsPerCore*runtime.GOMAXPROCS(0))}
	s.auditStretch.Store(1)
	return &Pool{shared: s, reconcilers: map[openflow.DatapathID]*reconciler{}}
}

// Start lets switches connect. Their reconcilers run until ctx ends.
func (p *Pool) Start(ctx context.Context) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.ctx = ctx
	if p.shared.Holders != nil {
		p.tasks.Go(func() { p.watchHolders(ctx) })
	}
}

// Wait returns when the reconcilers have ended, with the first failure to put a port back.
func (p *Pool) Wait() error {
	p.tasks.Wait()
	if damage := p.shared.damage.Load(); damage != nil {
		return *damage
	}
	return nil
}

// reconcilerOf returns a switch's reconciler, which need not be running. The caller holds the lock.
func (p *Pool) reconcilerOf(id openflow.DatapathID) *reconciler {
	r := p.reconcilers[id]
	if r == nil {
		r = newReconciler(p.shared, id)
		p.reconcilers[id] = r
	}
	return r
}

// Connect hands a switch's new connection to its reconciler. The result takes that connection's messages.
func (p *Pool) Connect(connection Connection) *Inbox {
	id := connection.ID()
	p.mu.Lock()
	defer p.mu.Unlock()
	r := p.reconcilerOf(id)
	p.shared.states.connect(id, connection)
	if r.inbox.connect(connection) {
		p.tasks.Go(func() {
			r.run(p.ctx)
			p.retire(r)
		})
	}
	return r.inbox
}

// retire forgets a reconciler that has stopped, unless it has desired state to keep for the switch's return.
func (p *Pool) retire(r *reconciler) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if r.inbox.unused() && p.reconcilers[r.id] == r {
		delete(p.reconcilers, r.id)
	}
}

// Disconnect says that a switch's connection has ended. The switch goes on forwarding
// without us, so its reconciler keeps the queues that sessions have there.
func (p *Pool) Disconnect(id openflow.DatapathID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.shared.states.disconnect(id)
	p.reconcilerOf(id).inbox.connect(nil)
}

// Update changes what some sessions want of a switch. Unless wake is set, the change waits for the switch's next round.
func (p *Pool) Update(id openflow.DatapathID, changes map[uint32]controller.Recipe, wake bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.reconcilerOf(id).inbox.update(changes, wake)
}

// Wake starts a round on each of these switches, for a change to their [HostRules].
func (p *Pool) Wake(switches []openflow.DatapathID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, id := range switches {
		if r := p.reconcilers[id]; r != nil {
			r.inbox.urgent.Ring()
		}
	}
}

// States returns what each connected switch can enforce. The map never changes.
func (p *Pool) States() map[openflow.DatapathID]controller.SwitchState { return p.shared.states.get() }

// Changes counts the times that a reconciler has found anything new of its switch.
func (p *Pool) Changes() int64 { return p.shared.states.changes.Load() }

// FaultChanges counts the times that a switch's or a port's fault has come or gone, or what it can promise has changed.
func (p *Pool) FaultChanges() int64 { return p.shared.states.faultChanges.Load() }

// Counters returns the counters that each connected switch had at its last audit.
func (p *Pool) Counters() map[openflow.DatapathID]*Counters {
	states := &p.shared.states
	states.mu.Lock()
	defer states.mu.Unlock()
	return maps.Clone(states.counters)
}

// watchHolders has a switch looked at as soon as its holding agent is known to be dead.
func (p *Pool) watchHolders(ctx context.Context) {
	lost := p.shared.Holders.Lost()
	for {
		select {
		case <-ctx.Done():
			return
		case id, open := <-lost:
			if !open {
				return
			}
			p.mu.Lock()
			if r := p.reconcilers[id]; r != nil {
				r.inbox.holderLost()
			}
			p.mu.Unlock()
		}
	}
}

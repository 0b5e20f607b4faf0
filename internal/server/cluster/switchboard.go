package cluster

import (
	"context"
	"sync"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Switchboard is a [plugin.App] that sits between one long-lived host and a series of plugins, one for each
// term as leader. It keeps the switches connected while this controller is a standby. During a term it
// forwards their connections and messages to that term's plugin.
type Switchboard struct {
	layout qos.Layout
	// claim says that the leader requests the OpenFlow master role, so that the switches themselves reject a
	// former leader's writes.
	claim bool

	// mu guards leader. It is held during each call to the plugin, so that a change of leader waits for the calls in
	// progress, and no plugin is called after its term. The plugin must therefore not call the Switchboard.
	mu     sync.RWMutex
	leader *termApp
	// fenced maps each connected [plugin.Switch] to the *fencedSwitch that the leader's plugin was given for
	// it. The values are nil while there is no leader.
	fenced sync.Map
}

// termApp is the plugin of the current term.
type termApp struct {
	app  plugin.App
	term *Term
}

// NewSwitchboard returns a Switchboard with no switches and no leader.
func NewSwitchboard(layout qos.Layout, claimMaster bool) *Switchboard {
	return &Switchboard{layout: layout, claim: claimMaster}
}

// fencedSwitch is a switch's connection as one term's plugin sees it. It refuses to send once the term is
// over.
type fencedSwitch struct {
	plugin.Switch
	term *Term
}

func (conn *fencedSwitch) Send(messages ...openflow.Message) error {
	if err := conn.term.Fence(); err != nil {
		return err
	}
	return conn.Switch.Send(messages...)
}

func (conn *fencedSwitch) Exchange(ctx context.Context, messages ...openflow.Message) ([]openflow.Message, error) {
	if err := conn.term.Fence(); err != nil {
		return nil, err
	}
	return conn.Switch.Exchange(ctx, messages...)
}

// connect records a switch's connection, and announces it to the leader's plugin if there is one. The caller
// holds mu.
func (s *Switchboard) connect(sw plugin.Switch) {
	if s.leader == nil {
		s.fenced.Store(sw, (*fencedSwitch)(nil))
		return
	}
	conn := &fencedSwitch{sw, s.leader.term}
	s.fenced.Store(sw, conn)
	if s.claim {
		// Request the equal role first. The switch rejects the master request if it has seen a higher
		// generation id, as it has after etcd is rebuilt. The controller is then left as an equal, not as a
		// slave.
		_ = conn.Send(&openflow.RoleRequest{Role: openflow.RoleEqual}, &openflow.RoleRequest{Role: openflow.RoleMaster, Generation: uint64(conn.term.Number)})
	}
	s.leader.app.SwitchUp(conn)
}

func (s *Switchboard) fencedOf(sw plugin.Switch) *fencedSwitch {
	found, _ := s.fenced.Load(sw)
	conn, _ := found.(*fencedSwitch)
	return conn
}

// SwitchUp implements [plugin.App].
func (s *Switchboard) SwitchUp(sw plugin.Switch) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	s.connect(sw)
}

// Receive implements [plugin.App].
func (s *Switchboard) Receive(sw plugin.Switch, message openflow.Message, at time.Time) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if conn := s.fencedOf(sw); conn != nil {
		s.leader.app.Receive(conn, message, at)
	}
}

// SwitchDown implements [plugin.App].
func (s *Switchboard) SwitchDown(sw plugin.Switch) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if conn := s.fencedOf(sw); conn != nil {
		s.leader.app.SwitchDown(conn)
	}
	s.fenced.Delete(sw)
}

// Graph implements [plugin.App].
func (s *Switchboard) Graph() *topology.Graph {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.leader == nil {
		return nil
	}
	return s.leader.app.Graph()
}

// PortsBlocked implements [plugin.BlockListener].
func (s *Switchboard) PortsBlocked(ports []plugin.BlockedPort) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.leader == nil {
		return
	}
	if listener, listens := s.leader.app.(plugin.BlockListener); listens {
		listener.PortsBlocked(ports)
	}
}

// Layout implements [plugin.App].
func (s *Switchboard) Layout() qos.Layout { return s.layout }

// Host returns the host for a term's plugin.
func (s *Switchboard) Host(term *Term) plugin.Host { return termHost{s, term} }

type termHost struct {
	board *Switchboard
	term  *Term
}

func (h termHost) Serve(ctx context.Context, app plugin.App) error {
	h.board.setLeader(&termApp{app, h.term})
	<-ctx.Done()
	h.board.setLeader(nil)
	return nil
}

// setLeader disconnects every switch from the previous term's plugin, and connects it to the
// new plugin. leader is nil when a term ends.
func (s *Switchboard) setLeader(leader *termApp) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.leader
	s.leader = leader
	s.fenced.Range(func(sw, conn any) bool {
		if old != nil {
			old.app.SwitchDown(conn.(*fencedSwitch))
		}
		s.connect(sw.(plugin.Switch))
		return true
	})
}

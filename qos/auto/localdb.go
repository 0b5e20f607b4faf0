package auto

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/modacast/modacast/internal/ovs/ovsclient"
	"github.com/modacast/modacast/internal/ovs/ovshtb"
	"github.com/modacast/modacast/topology"
)

const (
	// searchInterval is the least time between two searches for this machine's databases.
	searchInterval = 500 * time.Millisecond
	// patience is the longest that a new port waits for its database. It covers one attempt to connect that times out.
	patience = ovsclient.Timeout + 2*searchInterval
)

// localDatabases follows the OVSDB of this machine's switches, for the settings that tc cannot see. It never
// writes to a database, and its callers never wait for one.
type localDatabases struct {
	// network identifies the network namespace whose switches are followed.
	network string
	// missed asks for another search, because a port was in no database that is connected.
	missed chan struct{}
	// conns is replaced and never modified. A connection that has ended stays for its last snapshot, so that a
	// refusal or a warning outlasts a restart of the database.
	conns atomic.Pointer[connections]
	// lastSearch is the latest search that has ended. It is stored after that search's connections.
	lastSearch atomic.Pointer[search]
	stop       context.CancelFunc
	tasks      sync.WaitGroup
}

type connections map[ovsclient.Endpoint]*ovsclient.Conn

// search is the outcome of one search for databases.
type search struct {
	startedAt time.Time
	// foundDaemon says that an ovs-vswitchd runs in the namespace, so a database is known to exist.
	foundDaemon bool
}

// settings is what the databases say of one port.
type settings struct {
	warnings []string
	// refusal is set if the port's frames can bypass its qdisc.
	refusal error
	// awaited says that no database has answered for the port yet, and that one may soon.
	awaited bool
}

// followLocalDatabases starts to follow the switches in the network namespace of the calling thread.
func followLocalDatabases() *localDatabases {
	ctx, stop := context.WithCancel(context.Background())
	d := &localDatabases{network: ovsclient.NetworkNamespace(), missed: make(chan struct{}, 1), stop: stop}
	d.conns.Store(&connections{})
	d.lastSearch.Store(&search{})
	d.tasks.Go(func() { d.run(ctx) })
	return d
}

func (d *localDatabases) close() {
	d.stop()
	d.tasks.Wait()
	for _, conn := range *d.conns.Load() {
		conn.Close()
	}
}

// run searches once at the start, and again whenever a port is missed. A machine that has no switch therefore
// searches only once.
func (d *localDatabases) run(ctx context.Context) {
	d.search(ctx)
	for {
		select {
		case <-ctx.Done():
			return
		case <-d.missed:
		}
		// The usual socket is the last resort, since it may belong to the switches of another namespace.
		d.search(ctx, ovsclient.Local())
		select {
		case <-ctx.Done():
			return
		case <-time.After(searchInterval):
		}
	}
}

// search connects to the databases of the daemons in the namespace, or to the fallbacks if it finds no daemon.
func (d *localDatabases) search(ctx context.Context, fallbacks ...ovsclient.Endpoint) {
	startedAt := time.Now()
	endpoints := ovsclient.DaemonDatabases(d.network)
	foundDaemon := len(endpoints) > 0
	if !foundDaemon {
		endpoints = fallbacks
	}
	d.connect(ctx, endpoints)
	// A search that has tried nothing does not show that there is no database.
	if len(endpoints) > 0 {
		d.lastSearch.Store(&search{startedAt, foundDaemon})
	}
}

// connect connects to those of the endpoints that answer, and disconnects from all other endpoints.
func (d *localDatabases) connect(ctx context.Context, endpoints []ovsclient.Endpoint) {
	before := *d.conns.Load()
	now := maps.Clone(before)
	maps.DeleteFunc(now, func(endpoint ovsclient.Endpoint, _ *ovsclient.Conn) bool {
		return !slices.Contains(endpoints, endpoint)
	})
	for _, endpoint := range endpoints {
		if conn := now[endpoint]; conn != nil && conn.Err() == nil {
			continue
		}
		if conn, err := new(ovsclient.Dialer).Connect(ctx, endpoint); err == nil {
			now[endpoint] = conn
		}
	}
	d.conns.Store(&now)
	for endpoint, conn := range before {
		if now[endpoint] != conn {
			conn.Close()
		}
	}
}

// assess returns the settings of a port that has been in use since a time. The argument local says whether the port
// is an interface of this machine, which makes a search for its database worthwhile.
func (d *localDatabases) assess(port topology.Port, local bool, since time.Time) (found settings) {
	last := d.lastSearch.Load()
	remembered := false
	for _, conn := range *d.conns.Load() {
		state, _ := conn.State()
		at, has := locate(state, port)
		if !has {
			continue
		}
		found = settings{warnings: at.Bridge.Warnings(), refusal: ovshtb.CheckBypass(state, at.Interface)}
		if conn.Err() == nil {
			return found
		}
		remembered = true
	}
	if !local {
		return found
	}
	select {
	case d.missed <- struct{}{}:
	default:
	}
	// A search from before the port appeared may also be from before its switch started.
	found.awaited = time.Since(since) < patience && (last.foundDaemon || last.startedAt.Before(since))
	if last.foundDaemon && !remembered && !found.awaited {
		found.warnings = []string{uncheckedWarning(port)}
	}
	return found
}

func uncheckedWarning(port topology.Port) string {
	return fmt.Sprintf("Open vSwitch's database has not answered for %s, so the port's type and its bridge's fail mode are not checked. "+
		"Run `modacast doctor` on its machine for the cause.", port.Name)
}

// locate finds a port's rows by its switch's datapath id and its own name.
func locate(state *ovsclient.State, port topology.Port) (ovsclient.Attachment, bool) {
	for _, bridge := range state.Bridges {
		if id, started := bridge.ID(); !started || id != port.ID.Switch {
			continue
		}
		for _, at := range state.Attachments(bridge) {
			if at.Interface.Name == port.Name {
				return at, true
			}
		}
	}
	return ovsclient.Attachment{}, false
}

package auto

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/qos/fixed"
	"github.com/modacast/modacast/qos/ovsdb"
	"github.com/modacast/modacast/qos/tc"
	"github.com/modacast/modacast/topology"
)

// Kind names a back end.
type Kind string

// The kinds. Auto leaves the choice to this package.
const (
	Auto  Kind = "auto"
	TC    Kind = "tc"
	OVSDB Kind = "ovsdb"
	Fixed Kind = "fixed"
)

// Choice is the operator's choice of back ends. Its zero value means [Auto] for every switch.
type Choice struct {
	Default  Kind
	Switches map[openflow.DatapathID]Kind
	// Ports has the choices for single ports, by switch and name. They come before the switch's.
	Ports map[openflow.DatapathID]map[string]Kind
}

// ForPort is [Choice.For] for one port.
func (c Choice) ForPort(port topology.Port, local bool) Kind {
	if kind, chosen := c.Ports[port.ID.Switch][port.Name]; chosen {
		c = Choice{Default: kind}
	}
	return c.For(port.ID.Switch, local)
}

// For returns [TC], [OVSDB] or [Fixed] for a switch. The argument local says whether the switch has a port on this machine.
func (c Choice) For(sw openflow.DatapathID, local bool) Kind {
	switch kind := cmp.Or(c.Switches[sw], c.Default, Auto); {
	case kind != Auto:
		return kind
	case local:
		return TC
	}
	return OVSDB
}

type backend interface {
	qos.Queues
	io.Closer
}

// locator tells whether a port is an interface of this machine.
type locator interface {
	Has(topology.Port) bool
	Close()
}

// Backend implements [qos.Queues], [qos.QueueCounter] and [qos.Describer].
type Backend struct {
	choice   Choice
	backends map[Kind]backend
	machine  locator
	// databases is nil if the databases of this machine are not followed.
	databases *localDatabases

	mu sync.Mutex
	// switches records the back end of each port that is in use.
	switches map[openflow.DatapathID]map[openflow.PortNo]placement
}

type placement struct {
	kind  Kind
	local bool
	// warnings come from the database of a switch on this machine.
	warnings []string
	// The port has had this name since a time. checked says that its wait for the database is over.
	name    string
	since   time.Time
	checked bool
}

// Open returns a back end for the network namespace of the calling thread, and for the OVSDB servers that
// remote lists, if any.
func Open(choice Choice, remote ovsdb.Config) (*Backend, error) {
	machine, err := tc.OpenInspector()
	if err != nil {
		return nil, err
	}
	b := newBackend(choice, machine, map[Kind]backend{})
	local, err := tc.Open()
	if err != nil {
		return nil, errors.Join(err, b.Close())
	}
	b.backends[TC] = local
	b.databases = followLocalDatabases()
	if len(remote.Servers) > 0 {
		servers, err := ovsdb.Open(remote)
		if err != nil {
			return nil, errors.Join(err, b.Close())
		}
		b.backends[OVSDB] = servers
	}
	return b, nil
}

func newBackend(choice Choice, machine locator, backends map[Kind]backend) *Backend {
	return &Backend{choice: choice, machine: machine, backends: backends, switches: map[openflow.DatapathID]map[openflow.PortNo]placement{}}
}

// Close releases every port.
func (b *Backend) Close() error {
	var errs []error
	for _, each := range b.backends {
		errs = append(errs, each.Close())
	}
	if b.databases != nil {
		b.databases.close()
	}
	b.machine.Close()
	return errors.Join(errs...)
}

// Ensure implements [qos.Queues].
func (b *Backend) Ensure(port topology.Port, queues []qos.Queue) (qos.Egress, error) {
	local := b.machine.Has(port)
	before, kind := b.place(port, local)
	if old := b.backends[before]; old != nil && before != kind {
		if err := old.Release(port.ID); err != nil {
			return qos.Egress{}, err
		}
	}
	// The OVSDB back end reads the same settings from its own servers.
	if kind == TC || b.backends[OVSDB] == nil {
		if err := b.checkSettings(port, local); err != nil {
			return qos.Egress{}, fmt.Errorf("%s: %w", port.Name, err)
		}
	}
	switch {
	case kind == TC && !local && b.choice.ForPort(port, false) == TC:
		return qos.Egress{}, fmt.Errorf("%s is not an interface of this machine, so tc cannot set its queues; "+
			"if its switch is elsewhere, use --queues %v=ovsdb", port.Name, port.ID.Switch)
	case b.backends[kind] != nil:
		return b.backends[kind].Ensure(port, queues)
	case kind == Fixed:
		return qos.Egress{}, fmt.Errorf("%s is to have fixed queues, but they are not described; name them with --fixed-queues", port.Name)
	case local:
		return qos.Egress{}, fmt.Errorf("%s is to have OVSDB queues, but there is no server; name it with --ovsdb", port.Name)
	}
	return qos.Egress{}, fmt.Errorf("%s is not an interface of this machine, so its queues cannot be set; "+
		"name its switch's OVSDB server with --ovsdb", port.Name)
}

// checkSettings records the warnings that this machine's database gives cause for, and returns an error if the
// database rules the port out. It returns [qos.ErrSettling] while a new port waits for the database. A port waits only
// once, so that a restart of the database does not disturb its sessions.
func (b *Backend) checkSettings(port topology.Port, local bool) error {
	if b.databases == nil {
		return nil
	}
	found := b.databases.assess(port, local, b.placementOf(port.ID).since)
	b.mu.Lock()
	defer b.mu.Unlock()
	placed, inUse := b.switches[port.ID.Switch][port.ID.Number]
	if found.awaited && !placed.checked {
		return qos.ErrSettling
	}
	if inUse {
		placed.warnings = found.warnings
		placed.checked = true
		b.switches[port.ID.Switch][port.ID.Number] = placed
	}
	return found.refusal
}

// place chooses and records a port's back end, and returns the previous and the new choice. A switch's
// tunnels and patch ports are not interfaces, so one port on this machine makes the whole switch count as
// local.
func (b *Backend) place(port topology.Port, local bool) (before, now Kind) {
	b.mu.Lock()
	defer b.mu.Unlock()
	ports := b.switches[port.ID.Switch]
	if ports == nil {
		ports = map[openflow.PortNo]placement{}
		b.switches[port.ID.Switch] = ports
	}
	anyLocal := local
	for number, other := range ports {
		if anyLocal || other.local && number != port.ID.Number {
			anyLocal = true
			break
		}
	}
	placed := ports[port.ID.Number]
	before = placed.kind
	if placed.name != port.Name || placed.local != local || placed.since.IsZero() {
		placed = placement{name: port.Name, local: local, since: time.Now()}
	}
	placed.kind = b.choice.ForPort(port, anyLocal)
	ports[port.ID.Number] = placed
	return before, placed.kind
}

func (b *Backend) placementOf(port topology.PortID) placement {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.switches[port.Switch][port.Number]
}

func (b *Backend) backendOf(port topology.PortID) backend {
	return b.backends[b.placementOf(port).kind]
}

// Release implements [qos.Queues].
func (b *Backend) Release(port topology.PortID) error {
	if used := b.forget(port); used != nil {
		return used.Release(port)
	}
	return nil
}

// Leave implements [qos.Leaver].
func (b *Backend) Leave(port topology.PortID) {
	if leaver, can := b.forget(port).(qos.Leaver); can {
		leaver.Leave(port)
	}
}

// forget deletes a port's record, and returns the back end that served the port, or nil.
func (b *Backend) forget(port topology.PortID) backend {
	used := b.backendOf(port)
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.switches[port.Switch], port.Number)
	if len(b.switches[port.Switch]) == 0 {
		delete(b.switches, port.Switch)
	}
	return used
}

// Count implements [qos.QueueCounter].
func (b *Backend) Count(port topology.PortID) (map[qos.QueueID]qos.QueueCount, bool) {
	if counter, counts := b.backendOf(port).(qos.QueueCounter); counts {
		return counter.Count(port)
	}
	return nil, false
}

// Describe implements [qos.Describer]. It adds the warnings of a switch on this machine to the facts that the
// port's back end has.
func (b *Backend) Describe(port topology.PortID) qos.PortFacts {
	var facts qos.PortFacts
	if describer, describes := b.backendOf(port).(qos.Describer); describes {
		facts = describer.Describe(port)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	facts.Warnings = slices.Concat(facts.Warnings, b.switches[port.Switch][port.Number].warnings)
	return facts
}

// SetOptions passes the operator's options on to the tc back end.
func (b *Backend) SetOptions(options tc.Options) {
	if local, has := b.backends[TC].(*tc.Backend); has {
		local.SetOptions(options)
	}
}

// SetFixed gives the back end for the ports whose choice is [Fixed]. Call it before any other method.
func (b *Backend) SetFixed(queues *fixed.Backend) { b.backends[Fixed] = queues }

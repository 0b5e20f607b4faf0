// Package fixed is the back end for ports whose strict-priority queues the operator has set up once. Sessions share
// those queues as classes, so the back end changes nothing and needs no privilege.
//
// A [Backend] only turns the operator's settings into what each port can guarantee. It does no I/O. The plugin checks
// the switch itself over OpenFlow before it lets a session use such a port.
package fixed

import (
	"fmt"
	"slices"
	"sync"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Options sets up a [Backend].
type Options struct {
	// Settings are those of every port.
	Settings
	// ForPort, unless nil, returns a port's own settings. Its zero fields fall back to those of every port.
	// It must always give the same answer for a port.
	ForPort func(topology.Port) Settings
}

// Backend implements [qos.Queues] and [qos.Describer].
type Backend struct {
	options Options

	mu    sync.Mutex
	ports map[topology.PortID]portRecord
}

// portRecord is what the last Ensure found of a port.
type portRecord struct {
	identity identity
	model    *model
	err      error
	facts    qos.PortFacts
}

// identity has the fields of a port on which its model depends.
type identity struct {
	name     string
	speed    topology.Rate
	software bool
}

// New returns a back end, or an error if the settings of every port are invalid.
func New(options Options) (*Backend, error) {
	if err := options.Validate(); err != nil {
		return nil, err
	}
	return &Backend{options: options, ports: map[topology.PortID]portRecord{}}, nil
}

// Ensure implements [qos.Queues]. Several of the queues may have the same id, which is that of their class.
func (b *Backend) Ensure(port topology.Port, queues []qos.Queue) (qos.Egress, error) {
	record := b.recordOf(port)
	if record.err == nil {
		record.facts.Warnings = slices.Concat(record.model.warnings, record.model.bufferWarnings(port.Name, queues))
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.ports[port.ID] = record
	if record.err != nil {
		return qos.Egress{}, fmt.Errorf("%s: %w", port.Name, record.err)
	}
	return record.model.egress, nil
}

// recordOf returns a port's record. It keeps the model while the port stays the same, since classes are compared by pointer.
func (b *Backend) recordOf(port topology.Port) portRecord {
	now := identity{port.Name, port.Speed, port.Software}
	b.mu.Lock()
	record, known := b.ports[port.ID]
	b.mu.Unlock()
	if known && record.identity == now {
		return record
	}
	settings := b.options.Settings
	if b.options.ForPort != nil {
		settings = b.options.ForPort(port).or(settings)
	}
	record = portRecord{identity: now}
	record.model, record.err = newModel(port, settings)
	return record
}

// Release implements [qos.Queues]. The queues are the operator's, so they stay.
func (b *Backend) Release(port topology.PortID) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.ports, port)
	return nil
}

// Describe implements [qos.Describer].
func (b *Backend) Describe(port topology.PortID) qos.PortFacts {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.ports[port].facts
}

// Close does nothing, since the back end holds no resource.
func (*Backend) Close() error { return nil }

package offline

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/protocol/fixedqueue"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// FixedAssumption takes the place of [Assumption] for a network with fixed queues.
const FixedAssumption = "each node has a host, on a link ten times as fast as its fastest, and every port is an ideal strict-priority scheduler"

// ErrUnusable means that a port could carry no session with the given limits or buffers.
var ErrUnusable = errors.New("the fixed queues cannot be used")

// discoveryProbes covers the probes that discovery sends through a port.
var discoveryProbes = qos.Traffic{Rate: 16 * topology.Kbit, Burst: 2 * topology.ProbeSize}

// FixedQueues describes the strict-priority queues that every port of a network has above queue 0.
type FixedQueues struct {
	// IDs has the highest priority first.
	IDs []qos.QueueID
	// Limits has a delay limit for each queue. If it is empty, each port gets the default limits for its rate.
	Limits []time.Duration
	// Buffer is what each queue holds. If it is zero, the buffers are so large that only the limits restrict admission.
	Buffer topology.Size
}

// DefaultFixedQueues describes the usual hardware port, which has eight queues and serves the highest id first.
func DefaultFixedQueues() FixedQueues { return FixedQueues{IDs: []qos.QueueID{7, 6, 5, 4, 3, 2, 1}} }

// Check returns an error if no port can have these queues.
func (f FixedQueues) Check() error {
	ids := slices.Compact(slices.Sorted(slices.Values(f.IDs)))
	switch {
	case len(f.IDs) == 0 || len(f.IDs) > qos.MaxClasses:
		return fmt.Errorf("a port has from 1 to %d fixed queues, not %d", qos.MaxClasses, len(f.IDs))
	case ids[0] == 0:
		return errors.New("queue 0 is for other traffic, so it cannot be a fixed queue")
	case len(ids) < len(f.IDs):
		return errors.New("a fixed queue is listed twice")
	case len(f.Limits) > 0 && len(f.Limits) != len(f.IDs):
		return fmt.Errorf("there are %d fixed queues but %d limits", len(f.IDs), len(f.Limits))
	}
	var previous time.Duration
	for _, limit := range f.Limits {
		if limit <= previous {
			return errors.New("the limits must be positive, and rise from each queue to the next")
		}
		previous = limit
	}
	return nil
}

// WithFixedQueues returns a copy of a network in which every port is an ideal strict-priority scheduler. The
// ports keep their rates, and the share that sessions may reserve.
func WithFixedQueues(network controller.Network, queues FixedQueues) (controller.Network, error) {
	if err := queues.Check(); err != nil {
		return network, err
	}
	network.Switches = maps.Clone(network.Switches)
	for id, state := range network.Switches {
		state.Ports = maps.Clone(state.Ports)
		for number, port := range state.Ports {
			port.Egress = queues.egress(port.Egress)
			state.Ports[number] = port
		}
		network.Switches[id] = state
	}
	for _, port := range network.Graph.Ports {
		egress, _ := network.Egress(port.ID)
		if i := egress.Classes.Overloaded(&qos.ClassLoads{}); i >= 0 {
			class := egress.Classes.List[i]
			return network, fmt.Errorf("%w: on a link of %v, other traffic alone can exceed queue %d's limit of %v or its buffer of %v",
				ErrUnusable, egress.Rate, class.Queue, class.Limit, class.Buffer)
		}
	}
	return network, nil
}

// egress describes an ideal port with the rates of a shaped one. It never idles while a frame waits, and only
// discovery's probes and one lower frame that is already on the wire can be sent ahead of a class.
func (f FixedQueues) egress(shaped qos.Egress) qos.Egress {
	classes := &qos.Classes{Service: shaped.Rate, Other: discoveryProbes}
	classes.Other.Burst += shaped.MaxFrame
	limits := f.Limits
	if len(limits) == 0 {
		limits = fixedqueue.DefaultLimits(len(f.IDs), classes.Service, classes.Other.Burst)
	}
	for i, id := range f.IDs {
		// A class's bursts fit in what the port serves within its limit, and so does what arrives meanwhile.
		ample := 2 * classes.Service.Over(limits[i])
		classes.List = append(classes.List, qos.Class{Queue: id, Limit: limits[i], Buffer: cmp.Or(f.Buffer, ample)})
	}
	return qos.Egress{
		Rate: shaped.Rate, Reservable: min(shaped.Reservable, max(0, classes.Service-classes.Other.Rate-topology.Kbit)),
		MaxQueues: math.MaxInt32, MaxFrame: shaped.MaxFrame, Classes: classes,
	}
}

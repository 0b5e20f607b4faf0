package offline

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/protocol/fixedqueue"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/qos/fixed"
	"github.com/modacast/modacast/topology"
)

// FixedAssumption takes the place of [Assumption] for a network with fixed queues.
const FixedAssumption = "each node has a host, on a link ten times as fast as its fastest, and every port is an ideal strict-priority scheduler"

// ErrUnusable means that a port could carry no session with the given limits or buffers.
var ErrUnusable = errors.New("the fixed queues cannot be used")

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
	if len(f.IDs) == 0 {
		return errors.New("a port needs at least one fixed queue")
	}
	return fixed.Settings{Queues: f.IDs, Limits: f.Limits, Buffer: f.Buffer}.Validate()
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
	probeRate, probeBurst := fixedqueue.ProbeBudget(shaped.Rate)
	classes := &qos.Classes{Service: shaped.Rate, Other: qos.Traffic{Rate: probeRate, Burst: probeBurst + shaped.MaxFrame}}
	spare := classes.Service - classes.Other.Rate
	limits := f.Limits
	if len(limits) == 0 {
		limits = fixedqueue.DefaultLimits(len(f.IDs), spare, classes.Other.Burst)
	}
	for i, id := range f.IDs {
		// A class's bursts fit in what the port serves within its limit, and so does what arrives meanwhile.
		ample := 2 * classes.Service.Over(limits[i])
		classes.List = append(classes.List, qos.Class{Queue: id, Limit: limits[i], Buffer: cmp.Or(f.Buffer, ample)})
	}
	return qos.Egress{
		Rate: shaped.Rate, Reservable: min(shaped.Reservable, max(0, spare-topology.Kbit)),
		MaxQueues: math.MaxInt32, MaxFrame: shaped.MaxFrame, Classes: classes,
	}
}

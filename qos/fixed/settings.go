package fixed

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/modacast/modacast/internal/ovs/htb"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

const (
	// lastQueue is the highest queue id. The two above it mark discovery's own probes.
	lastQueue = topology.ProbeQueue - 2
	// These limits keep the model's arithmetic far from overflow.
	longestLimit               = time.Minute
	largestFrame topology.Size = 1 << 20
)

// Settings describe a port. A zero field has its default.
type Settings struct {
	// Queues are the ids of the port's strict-priority queues, the highest first. Queue 0 lies below them all.
	Queues []qos.QueueID
	// Limits has the longest wait in each of the queues. The defaults follow from the port's rate.
	Limits []time.Duration
	// Rate is the rate at which the port sends. The default is the speed of its wire. Open vSwitch has no default.
	Rate topology.Rate
	// Buffer is how much each queue holds. The default is 1,000 full frames.
	Buffer topology.Size
	// Frame is the largest packet of the traffic in queue 0. The default is a full frame at the usual MTU.
	Frame topology.Size
}

// or fills in the zero fields from other settings.
func (s Settings) or(other Settings) Settings {
	if len(s.Queues) == 0 {
		s.Queues = other.Queues
	}
	if len(s.Limits) == 0 {
		s.Limits = other.Limits
	}
	s.Rate = cmp.Or(s.Rate, other.Rate)
	s.Buffer = cmp.Or(s.Buffer, other.Buffer)
	s.Frame = cmp.Or(s.Frame, other.Frame)
	return s
}

// Validate returns an error if no port could have these settings. It accepts zero fields.
func (s Settings) Validate() error {
	if err := errors.Join(checkQueues(s.Queues), checkLimits(s.Limits)); err != nil {
		return err
	}
	switch {
	case len(s.Queues) > 0 && len(s.Limits) > 0 && len(s.Limits) != len(s.Queues):
		return fmt.Errorf("--fixed-limits gives %d limits for the %d queues of --fixed-queues; give one for each", len(s.Limits), len(s.Queues))
	case s.Rate < 0:
		return errors.New("--port-rate must be positive")
	case s.Buffer != 0 && s.Buffer < htb.EthernetFrame:
		return fmt.Errorf("--fixed-buffer of %v does not hold one frame of %v", s.Buffer, htb.EthernetFrame)
	case s.Frame < 0 || s.Frame > largestFrame:
		return fmt.Errorf("--fixed-frame of %v is not from 1 B to %v", s.Frame, largestFrame)
	case s.Rate > 0 && len(s.Queues) > 0 && len(s.Limits) > 0:
		// Limits that fail on a switch chip may yet hold on Open vSwitch, whose shaper counts no overhead, and the reverse.
		_, onChip := describe(topology.Port{}, s)
		_, onSoftware := describe(topology.Port{Software: true}, s)
		if onChip != nil && onSoftware != nil {
			return fmt.Errorf("on a hardware switch %w; on Open vSwitch %w", onChip, onSoftware)
		}
	}
	return nil
}

func checkQueues(queues []qos.QueueID) error {
	if len(queues) > qos.MaxClasses {
		return fmt.Errorf("--fixed-queues names %d queues, and sessions can use at most %d", len(queues), qos.MaxClasses)
	}
	for i, queue := range queues {
		switch {
		case queue == 0:
			return errors.New("--fixed-queues names queue 0, which is for all other traffic")
		case queue > lastQueue:
			return fmt.Errorf("--fixed-queues names queue %d, and the highest id is %d", queue, lastQueue)
		case slices.Contains(queues[:i], queue):
			return fmt.Errorf("--fixed-queues names queue %d twice", queue)
		}
	}
	return nil
}

func checkLimits(limits []time.Duration) error {
	for i, limit := range limits {
		switch {
		case limit <= 0 || limit > longestLimit:
			return fmt.Errorf("--fixed-limits has %v, and a limit must be positive and at most %v", limit, longestLimit)
		case i > 0 && limit <= limits[i-1]:
			return fmt.Errorf("--fixed-limits has %v after %v, and the limits must rise from the highest queue to the lowest", limit, limits[i-1])
		}
	}
	return nil
}

package fixed

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/modacast/modacast/internal/ovs/htb"
	"github.com/modacast/modacast/internal/ovs/ovshtb"
	"github.com/modacast/modacast/internal/protocol/fixedqueue"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

const (
	// A wire pads a frame to minFrame bytes, and adds wireOverhead: the preamble, the checksum and the gap.
	minFrame, wireOverhead = 60, 24
	// frameOverhead is a frame's Ethernet header and VLAN tag.
	frameOverhead = 18
	// jumboFrame is the largest frame on a wire. Any larger packet is an offloaded one, which only queue 0 carries.
	jumboFrame topology.Size = 9238

	// htbShare is the percentage of its rate that HTB is taken to send. The link's token bucket holds only one
	// frame, so time is lost whenever a timer is late.
	htbShare = 95
	// htbBurstOverhead, added to the MTU, is the least burst that Open vSwitch gives a class.
	htbBurstOverhead = 64
	htbPriorities    = 8

	// controlJitter is how far the control channel is taken to bunch up discovery's probes.
	controlJitter = 50 * time.Millisecond

	// defaultFrames is how many frames a queue is taken to hold if its size is not given.
	defaultFrames = ovshtb.DefaultQueueLength
)

// model is what a port can guarantee, and on which assumptions. It is never modified.
type model struct {
	egress   qos.Egress
	warnings []string
	// bufferAssumed says that the operator has not given the queues' size.
	bufferAssumed bool
}

func newModel(port topology.Port, settings Settings) (*model, error) {
	if len(settings.Queues) == 0 {
		return nil, errors.New("its queues are not known; name them with --fixed-queues, the highest priority first")
	}
	if port.Software && len(settings.Queues) >= htbPriorities {
		return nil, fmt.Errorf("HTB has %d priorities, so --fixed-queues can name at most %d queues above queue 0", htbPriorities, htbPriorities-1)
	}
	// The rate is left out so that the limits are judged once, for this kind of switch.
	unrated := settings
	unrated.Rate = 0
	if err := unrated.Validate(); err != nil {
		return nil, err
	}
	egress, err := describe(port, settings)
	if err != nil {
		return nil, err
	}
	return &model{egress: egress, warnings: standingWarnings(port, settings), bufferAssumed: settings.Buffer == 0}, nil
}

// describe computes what a port with valid settings can guarantee.
func describe(port topology.Port, settings Settings) (qos.Egress, error) {
	rate, err := chooseRate(port, settings.Rate)
	if err != nil {
		return qos.Egress{}, err
	}
	lowerFrame := max(settings.Frame, htb.EthernetFrame)
	maxFrame := lowerFrame
	if lowerFrame > jumboFrame {
		maxFrame = htb.EthernetFrame
	}
	probeRate, probeBurst := fixedqueue.ProbeBudget(rate)
	probes := qos.Traffic{Rate: probeRate, Burst: probeBurst}.Jittered(controlJitter)
	classes := &qos.Classes{Service: serviceRate(port, rate), Other: qos.Traffic{Rate: probes.Rate, Burst: probes.Burst + lowerFrame}}
	if port.Software {
		early := outOfTurn(len(settings.Queues), maxFrame, lowerFrame)
		classes.Other.Rate += early.Rate
		classes.Other.Burst += early.Burst
	}
	spare := classes.Service - classes.Other.Rate
	reservable := min(classes.Service*htb.ReservableShare/100, spare-classes.Service*htb.DefaultShare/100)
	if reservable < topology.Kbit {
		return qos.Egress{}, fmt.Errorf("at %v it is too slow, since %v can be sent ahead of every session", rate, classes.Other.Rate)
	}

	limits := settings.Limits
	if len(limits) == 0 {
		limits = fixedqueue.DefaultLimits(len(settings.Queues), spare, classes.Other.Burst)
	}
	buffer := cmp.Or(settings.Buffer, defaultFrames*htb.EthernetFrame)
	for i, queue := range settings.Queues {
		classes.List = append(classes.List, qos.Class{Queue: queue, Limit: limits[i], Buffer: buffer})
	}
	// The admission test leaves room for one of discovery's probes in the highest class, and a burst of them may wait there.
	classes.List[0].Buffer -= probes.Burst - topology.ProbeSize
	if classes.List[0].Buffer < topology.ProbeSize {
		return qos.Egress{}, fmt.Errorf("--fixed-buffer of %v does not hold discovery's probes, which need %v", buffer, probes.Burst)
	}
	if i := classes.Overloaded(&qos.ClassLoads{}); i >= 0 {
		return qos.Egress{}, fmt.Errorf("queue %d cannot keep a limit of %v even with no session, since %v can be sent ahead of it at %v; "+
			"the least for --fixed-limits is %v", settings.Queues[i], limits[i], classes.Other.Burst, rate, leastLimit(classes))
	}
	return qos.Egress{Rate: rate, Reservable: reservable, MaxQueues: math.MaxInt32, MaxFrame: maxFrame, Classes: classes}, nil
}

// chooseRate returns the rate at which a port sends. given is the operator's, or zero.
func chooseRate(port topology.Port, given topology.Rate) (topology.Rate, error) {
	switch {
	case given > 0 && port.Speed > 0 && given > port.Speed:
		return 0, fmt.Errorf("--port-rate gives it %v, but its speed is %v", given, port.Speed)
	case given > 0:
		return given, nil
	case port.Software:
		return 0, fmt.Errorf("its rate is the max-rate of its QoS row, which OpenFlow cannot read; give it with --port-rate %s=RATE", port.Name)
	case port.Speed == 0:
		return 0, fmt.Errorf("it states no speed; give its rate with --port-rate %s=RATE", port.Name)
	}
	return port.Speed, nil
}

// serviceRate returns the rate of frames that a port is sure to send, whatever their sizes are.
func serviceRate(port topology.Port, rate topology.Rate) topology.Rate {
	switch {
	case !port.Software:
		return carried(rate)
	case port.Speed > 0:
		return min(rate*htbShare/100, carried(port.Speed))
	}
	return rate * htbShare / 100
}

// carried returns the rate of the smallest frames that a wire carries. Those have the most overhead for each byte.
func carried(wire topology.Rate) topology.Rate { return wire * minFrame / (minFrame + wireOverhead) }

// outOfTurn returns what the queues below the highest can send ahead of it in Open vSwitch's HTB. HTB serves a class
// that is within its own min-rate before any class that borrows, whatever their priorities are. The least min-rate is
// one MTU a second. A class may start a packet for as long as it has any token, so it can exceed its burst by one packet.
func outOfTurn(classes int, maxFrame, lowerFrame topology.Size) qos.Traffic {
	mtu := maxFrame - frameOverhead
	// Those queues are queue 0 and all the classes but one.
	count := topology.Size(classes)
	return qos.Traffic{Rate: (count * mtu).Per(time.Second), Burst: count*(mtu+htbBurstOverhead) + (count-1)*maxFrame + lowerFrame}
}

// leastLimit returns a limit that an idle class keeps, rounded up to 10 µs.
func leastLimit(classes *qos.Classes) time.Duration {
	const (
		step = 10 * time.Microsecond
		// rounding is what the admission test may lose by counting whole bytes.
		rounding = 2
	)
	least := (classes.Service - classes.Other.Rate).TimeFor(classes.Other.Burst + rounding)
	return (least + step - 1).Truncate(step)
}

package fakenet

import (
	"errors"
	"fmt"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
)

// Hardware is the profile of a hardware switch. Such a switch has one flow table, the same fixed queues on every
// port, no chained groups and none of Open vSwitch's extensions. Its ports report the rates of their links, and
// [Network.Queues] cannot configure them.
type Hardware struct {
	// Queues is how many queues each port has. Their ids count from zero.
	Queues int
	// Flows, Groups and Meters are how many of each the switch can hold.
	Flows, Groups, Meters int
	// InstallTime is how long one modification of a flow, group or meter takes. All later requests wait for it.
	InstallTime time.Duration
	// NoRewrite makes the switch refuse a bucket that rewrites a MAC address.
	NoRewrite bool
	// IgnoresSetQueue makes the switch accept set_queue, but send every frame through queue 0.
	IgnoresSetQueue bool
}

// TypicalHardware returns the profile of a small switch that installs 200 rules a second.
func TypicalHardware() Hardware {
	return Hardware{Queues: 8, Flows: 2000, Groups: 32, Meters: 16, InstallTime: 5 * time.Millisecond}
}

var errFixedQueues = errors.New("the queues of a hardware switch cannot be configured")

// SetHardware gives a switch a hardware profile. Call it before the switch has a controller.
func (n *Network) SetHardware(sw string, profile Hardware) {
	defer n.lock()()
	b := n.bridge(sw)
	if len(b.channels) > 0 || min(profile.Queues, profile.Flows, profile.Groups, profile.Meters) < 0 || profile.InstallTime < 0 {
		panic(fmt.Sprintf("fakenet: %s has a controller already, or %+v has a negative field", sw, profile))
	}
	b.hardware = &profile
	for _, p := range b.ports {
		p.resetQueues()
	}
}

// resetQueues gives a port the queues that it has when its switch starts.
func (p *port) resetQueues() {
	p.shaper.queues = nil
	if p.sw.hardware == nil {
		return
	}
	p.shaper.queues = map[qos.QueueID]*queue{}
	for id := range qos.QueueID(p.sw.hardware.Queues) {
		p.shaper.queues[id] = &queue{Queue: qos.Queue{ID: id}, addedAt: p.sw.net.now}
	}
}

// receive takes a request from a controller. A hardware switch works through its requests one at a time.
func (sw *bridge) receive(c *channel, request openflow.Envelope) {
	handle := func() {
		if !c.aborted {
			sw.handle(c, request)
		}
	}
	if sw.hardware == nil {
		handle()
		return
	}
	wait := max(sw.requests.lastAt-sw.net.now, 0)
	switch request.Message.(type) {
	case *openflow.FlowMod, *openflow.GroupMod, *openflow.MeterMod:
		wait += sw.hardware.InstallTime
	}
	sw.net.afterInOrder(&sw.requests, wait, handle)
}

// capacity is how many tables a switch has, and how many rules it can hold.
type capacity struct {
	tables                uint8
	flows, groups, meters uint32
}

func (sw *bridge) capacity() capacity {
	if h := sw.hardware; h != nil {
		return capacity{tables: 1, flows: uint32(h.Flows), groups: uint32(h.Groups), meters: uint32(h.Meters)}
	}
	return capacity{tables: tableCount, flows: maxFlows, groups: uint32(maxGroup), meters: maxMeters}
}

// checkBucket refuses the actions that a hardware switch cannot do in a bucket.
func (sw *bridge) checkBucket(bucket openflow.Bucket) refusal {
	if sw.hardware == nil {
		return accepted
	}
	for _, action := range bucket.Actions {
		switch action.(type) {
		case openflow.ToGroup:
			return chainingUnsupported
		case openflow.SetEthDst:
			if sw.hardware.NoRewrite {
				return badAction
			}
		}
	}
	return accepted
}

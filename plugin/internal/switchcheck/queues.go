package switchcheck

import (
	"context"
	"encoding/binary"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/reconcile"
	"github.com/modacast/modacast/qos"
)

const (
	// A queue has proofTime to count a trial frame. A switch chip's counters are polled, and so can be late.
	// Open vSwitch asks the kernel each time.
	proofTime, softwareProofTime = 5 * time.Second, time.Second
	// resendInterval is the least time between two trial frames in one queue.
	resendInterval = 500 * time.Millisecond

	trialLength = 60
	// trialType is IEEE 802's second Ethernet type for local experiments. Discovery has the first.
	trialType = 0x88b6
)

// nearestBridge is an address that no bridge forwards.
var nearestBridge = openflow.MAC{0x01, 0x80, 0xc2, 0, 0, 0x0e}

// counters has the counters of each of a port's queues.
type counters map[qos.QueueID]openflow.QueueStats

// portCheck is the progress of one port's check.
//
//	new --it has all its queues--> trial frames sent --each queue's counter moves--> proven
//	trial frames sent --proofTime passes--> unselected, and tried again at each audit
//	any state --a queue is not listed--> missing --it is back--> new
type portCheck struct {
	Port
	// Each of these faults rules the port out.
	missing, misconfigured, unselected error
	proven                             bool
	warnings                           []string

	configuredAt time.Time
	// baseline has the counters from before the first trial frame, which was sent at startedAt.
	baseline          counters
	startedAt, sentAt time.Time
}

func (p *portCheck) pending() bool {
	return !p.proven && p.missing == nil && p.misconfigured == nil && p.unselected == nil
}

// readCounters returns the counters of all queues. A switch that refuses to list them has none.
func (c *Checker) readCounters(ctx context.Context) (map[openflow.PortNo]counters, error) {
	stats, err := openflow.Read(ctx, c.sw, openflow.Query[openflow.QueueStats]{})
	if err != nil && !reconcile.Refused(err) {
		return nil, err
	}
	byPort := map[openflow.PortNo]counters{}
	for _, queue := range stats {
		if byPort[queue.Port] == nil {
			byPort[queue.Port] = counters{}
		}
		byPort[queue.Port][qos.QueueID(queue.Queue)] = queue
	}
	return byPort, nil
}

// hasQueues reports whether the port lists all of its classes. If it does not, its check starts again.
func (p *portCheck) hasQueues(listed counters) bool {
	others := maps.Clone(listed)
	for _, class := range p.Egress.Classes.List {
		if _, has := listed[class.Queue]; !has {
			*p = portCheck{Port: p.Port, missing: missingQueue(class.Queue, listed)}
			return false
		}
		delete(others, class.Queue)
	}
	delete(others, 0)
	p.missing = nil
	p.warnings = nil
	if p.Software && len(others) > 0 {
		p.warnings = []string{fmt.Sprintf("%s also has the queues %v, and HTB lets every queue send some frames ahead of the sessions. "+
			"Remove them, or name them in --fixed-queues.", p.Name, slices.Sorted(maps.Keys(others)))}
	}
	return true
}

func missingQueue(id qos.QueueID, listed counters) error {
	has := "it lists no queues"
	if len(listed) > 0 {
		has = fmt.Sprintf("it lists the queues %v", slices.Sorted(maps.Keys(listed)))
	}
	return fmt.Errorf("it has no queue %d (%s); set its queues up on the switch, or name its own with --fixed-queues", id, has)
}

// prove sends a trial frame through each queue that has not yet counted one, and reads the counters again.
func (c *Checker) prove(ctx context.Context, ports []*portCheck, latest map[openflow.PortNo]counters, now time.Time) {
	ports = slices.DeleteFunc(ports, func(p *portCheck) bool { return p.proven })
	var trials []openflow.Message
	for _, p := range ports {
		trials = append(trials, p.trials(latest[p.ID.Number], now)...)
	}
	if len(trials) > 0 {
		// A refused frame moves no counter, which is the verdict on its queue.
		_, err := c.sw.Exchange(ctx, trials...)
		if err == nil || reconcile.Refused(err) {
			latest, err = c.readCounters(ctx)
		}
		if err != nil {
			return
		}
	}
	for _, p := range ports {
		p.judgeCounters(latest[p.ID.Number], now)
	}
}

// trials returns the packet-outs that are due on the port.
func (p *portCheck) trials(latest counters, now time.Time) (messages []openflow.Message) {
	if p.baseline == nil {
		p.baseline = latest
		p.startedAt = now
	}
	if now.Sub(p.sentAt) < resendInterval {
		return nil
	}
	p.sentAt = now
	frame := make([]byte, trialLength)
	copy(frame, nearestBridge[:])
	copy(frame[6:], p.MAC[:])
	binary.BigEndian.PutUint16(frame[12:], trialType)
	for _, id := range p.still(latest) {
		actions := []openflow.Action{openflow.SetQueue(id), openflow.Output{Port: p.ID.Number}}
		messages = append(messages, &openflow.PacketOut{InPort: openflow.PortController, Actions: actions, Data: frame})
	}
	return messages
}

// still returns the classes whose counters have not risen.
func (p *portCheck) still(latest counters) (ids []qos.QueueID) {
	for _, class := range p.Egress.Classes.List {
		before := p.baseline[class.Queue]
		after, listed := latest[class.Queue]
		if listed && (after.Packets < before.Packets || after.Bytes < before.Bytes) {
			// The queue has been made anew.
			p.baseline[class.Queue] = after
		}
		if after.Packets <= before.Packets && after.Bytes <= before.Bytes {
			ids = append(ids, class.Queue)
		}
	}
	return ids
}

func (p *portCheck) judgeCounters(latest counters, now time.Time) {
	still := p.still(latest)
	waited := now.Sub(p.startedAt)
	switch {
	case len(still) == 0:
		p.proven = true
		p.unselected = nil
	case latest[still[0]].Packets == math.MaxUint64 && latest[still[0]].Bytes == math.MaxUint64:
		p.unselected = fmt.Errorf("its queue %d has no counters, so there is no proof that set_queue selects it", still[0])
	case p.Software && waited >= softwareProofTime:
		p.unselected = fmt.Errorf("set_queue does not select its queue %d, which has counted none of the frames sent to it; "+
			"Open vSwitch's userspace datapath ignores set_queue, so use the kernel's datapath, or tc queues on the switch's machine", still[0])
	case waited >= proofTime:
		p.unselected = fmt.Errorf("set_queue does not select its queue %d, which has counted none of the frames sent to it", still[0])
	}
}

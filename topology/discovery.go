package topology

import (
	"encoding/binary"
	"math/rand/v2"
	"time"

	"github.com/modacast/modacast/internal/algo/minheap"
	"github.com/modacast/modacast/openflow"
)

// Outgoing is a message that the caller must send to a switch.
type Outgoing struct {
	Switch  openflow.DatapathID
	Message openflow.Message
}

// Discovery finds links and hosts, and measures their delays. The caller installs [ProbeFlows] on each switch,
// passes the switches' messages to [Discovery.Receive], and sends the messages that [Discovery.Due] returns. A
// Discovery is not safe for concurrent use.
type Discovery struct {
	signer *signer
	// epoch is the zero of every time that is kept as a duration.
	epoch    time.Time
	jitter   *rand.Rand
	tasks    minheap.Heap[time.Duration, task]
	switches map[openflow.DatapathID]*switchState
	// sorted caches the switches in order of id. It is reset when a switch is added or removed.
	sorted   []*switchState
	searches map[hostKey]*search
	samples  map[queueKey]QueueSample
	// awaited lists the links that the watchdog checks. The watchdog runs while the list is not empty.
	awaited []*linkState

	// graph is the latest snapshot, or nil if more than a delay has changed since it was built.
	graph *Graph
	// graphLinks and graphHosts are the sources of graph.Links and graph.Hosts, in the same order.
	graphLinks []*linkState
	graphHosts []*hostState
	// staleLinks and staleHosts say that a delay in that list of the graph is out of date.
	staleLinks, staleHosts bool
	// generation is the count that News returns.
	generation int

	// edges lists the edge ports of the latest graph, and size is that graph's number of probe targets.
	edges []PortID
	size  int
	// searchedUntil is the time up to which searches for hosts have used their rate limit.
	searchedUntil time.Duration
	// backlog is a moving average of how long loop probes queue in the control channels.
	// overload is the same, with a higher ceiling on each sample.
	backlog, overload time.Duration
}

// A task is a job that repeats. It returns the messages to send, and the exact wait
// before its next run. A wait of zero ends the task.
type task func(now time.Duration) ([]Outgoing, time.Duration)

type switchState struct {
	Switch
	ports map[openflow.PortNo]*portState
	// sorted caches the ports in order of number. It is reset when a port changes.
	sorted []*portState
	// listed says that the switch has sent its whole list of ports.
	listed bool
	loop   controlLoop
	stalls stallLog
	// timing is nil unless the switch is being timed.
	timing *timingRun
}

// NewDiscovery returns a discovery that knows nothing yet. It signs its probes
// with a new random key.
func NewDiscovery(now time.Time) *Discovery {
	return &Discovery{
		signer:   newSigner(),
		epoch:    now,
		jitter:   rand.New(rand.NewPCG(1, 1)),
		switches: map[openflow.DatapathID]*switchState{},
		searches: map[hostKey]*search{},
		samples:  map[queueKey]QueueSample{},
	}
}

// schedule starts a task after about the given wait.
func (d *Discovery) schedule(now, wait time.Duration, run task) {
	d.tasks.Push(now+d.about(wait), run)
}

// Due returns the messages to send now, and the time at which to call Due again. A call to any other method may
// schedule something earlier; see [Discovery.Tasks].
func (d *Discovery) Due(now time.Time) (messages []Outgoing, next time.Time) {
	elapsed := now.Sub(d.epoch)
	for d.tasks.Len() > 0 {
		if due := d.tasks.Least(); due > elapsed || len(messages) > 0 {
			return messages, d.epoch.Add(due)
		}
		_, run := d.tasks.Pop()
		var wait time.Duration
		messages, wait = run(elapsed)
		if wait > 0 {
			d.tasks.Push(elapsed+wait, run)
		}
	}
	return messages, now.Add(edgeInterval)
}

// Tasks returns the number of scheduled tasks. If a call to another method has not raised the number, that call
// has scheduled nothing earlier than the time that [Discovery.Due] last returned.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (d *Discovery) Tasks() int { return d.tasks.Len() }

// AddMuteSwitch is [Discovery.AddSwitch] for a switch that lacks [ProbeFlows]. The switch still sends link probes,
// so that its neighbours' ports count as trunks. Otherwise its hosts would appear to be attached to those ports.
func (d *Discovery) AddMuteSwitch(id openflow.DatapathID, now time.Time) {
	d.add(Switch{ID: id, Mute: true}, now.Sub(d.epoch))
}

func (d *Discovery) add(description Switch, now time.Duration) *switchState {
	d.RemoveSwitch(description.ID)
	sw := &switchState{Switch: description, ports: map[openflow.PortNo]*portState{}}
	d.switches[sw.ID] = sw
	// The port list arrives through Receive, so it stays in order with port status messages.
	d.tasks.Push(now, func(time.Duration) ([]Outgoing, time.Duration) {
		return []Outgoing{{sw.ID, &openflow.Query[openflow.Port]{}}}, 0
	})
	return sw
}

// AddSwitch starts probing a switch. It discards anything already known about that switch.
func (d *Discovery) AddSwitch(id openflow.DatapathID, now time.Time) {
	elapsed := now.Sub(d.epoch)
	sw := d.add(Switch{ID: id}, elapsed)
	d.schedule(elapsed, quickInterval/4, func(now time.Duration) ([]Outgoing, time.Duration) {
		if d.switches[id] != sw {
			return nil, 0
		}
		return []Outgoing{d.probeLoop(sw, now)}, d.loopWait(&sw.loop)
	})
	d.schedule(elapsed, countInterval, func(time.Duration) ([]Outgoing, time.Duration) {
		if d.switches[id] != sw {
			return nil, 0
		}
		return []Outgoing{{id, &openflow.Query[openflow.PortStats]{}}}, d.counterWait(sw)
	})
}

// RemoveSwitch forgets a switch with its links and hosts.
func (d *Discovery) RemoveSwitch(id openflow.DatapathID) {
	if sw, known := d.switches[id]; known {
		for _, port := range sw.ports {
			port.gone = true
		}
		delete(d.switches, id)
	}
	d.sorted = nil
	d.announce()
}

// News returns a generation number that rises whenever a switch, port or host appears or disappears. The caller
// should act on those changes at once.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func (d *Discovery) News() int { return d.generation }

// announce invalidates the graph and starts a new generation.
func (d *Discovery) announce() {
	d.graph = nil
	d.generation++
}

// SetRate records that a port's queues are set up, and the rate to which the port is shaped.
func (d *Discovery) SetRate(id PortID, rate Rate) {
	if port := d.port(id); port != nil && (!port.Queued || port.Rate != rate) {
		port.Queued = true
		port.Rate = rate
		d.graph = nil
	}
}

// Receive handles a message from a switch, and ignores the types that discovery does not need. at is the time at
// which the message was read from the connection.
func (d *Discovery) Receive(id openflow.DatapathID, message openflow.Message, at time.Time) {
	sw, known := d.switches[id]
	if !known {
		return
	}
	now := at.Sub(d.epoch)
	switch message := message.(type) {
	case *openflow.Page[openflow.Port]:
		for _, port := range message.Entries {
			d.notePort(sw, port, true, now)
		}
		sw.listed = !message.More
		d.graph = nil
	case *openflow.PortStatus:
		d.notePort(sw, message.Port, message.Reason != openflow.PortDeleted, now)
	case *openflow.Page[openflow.PortStats]:
		for _, stats := range message.Entries {
			if port := sw.ports[stats.Port]; port != nil {
				d.countTraffic(port, stats.RxBytes, now)
			}
		}
	case *openflow.PacketIn:
		d.frameArrived(message.Data, PortID{id, message.Match.InPort}, now)
	}
}

// frameArrived handles a packet-in. It ignores every frame but an authentic probe or a host's reply to a probe.
func (d *Discovery) frameArrived(frame []byte, arrival PortID, now time.Duration) {
	header, payload, ok := readEthernet(frame)
	if !ok {
		return
	}
	if header.etherType != etherTypeProbe {
		if reply, ours := readHostReply(header, payload); ours {
			d.hostAnswered(reply, arrival, now)
		}
		return
	}
	stamp, authentic := d.signer.readStamp(payload)
	if !authentic {
		return
	}
	from := d.port(stamp.from)
	to := d.port(arrival)
	queue := binary.BigEndian.Uint16(header.source[4:])
	switch {
	case queue == timingQueue:
		d.timingProbeArrived(stamp, arrival, now)
	case queue != ProbeQueue:
		d.queueProbeCrossed(stamp, queue, arrival, now)
	case from == nil || to == nil || from == to || now-stamp.sent > linkTimeout:
		// Of these, only a loop probe has any effect.
		d.probeArrived(stamp, arrival, now)
	case header.destination != nearestBridge:
		d.floodedProbeArrived(stamp, from, to, now)
	default:
		d.directProbeArrived(stamp, from, to, now)
	}
}

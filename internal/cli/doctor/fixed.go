package doctor

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/modacast/modacast/internal/ovs/ovsclient"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/qos/fixed"
	"github.com/modacast/modacast/topology"
)

// These facts come from Open vSwitch's lib/netdev-linux.c and Linux's sch_htb.c.
const (
	htbType = "linux-htb"
	// lowestPriority is what HTB makes of every greater number.
	lowestPriority = 7
	// Open vSwitch gives every queue a rate of one MTU a second, and a burst of the MTU and burstOverhead.
	burstOverhead = 64
	usualMTU      = 1500
	// wireShare is the percentage of a wire that HTB can fill with the smallest frames.
	wireShare = 70
	// offloadedPacket is about the most that segmentation offload passes as one packet.
	offloadedPacket topology.Size = 64000
)

// fixedPort is a port with the queues and the rate that serve is told it has.
type fixedPort struct {
	ovsclient.Attachment
	// queues lists the sessions' queues, the highest priority first, and then queue 0.
	queues []qos.QueueID
	rate   topology.Rate
	mtu    int64
}

// checkFixedPort compares the queues that the operator has set up with those that serve is told of.
func (e *examiner) checkFixedPort(s server, at ovsclient.Attachment, port topology.Port) {
	given := e.FixedPort(port)
	queues := given.Queues
	rate := given.Rate
	p := fixedPort{Attachment: at, queues: append(slices.Clone(queues), 0), rate: rate, mtu: max(at.Interface.MTU.One(), usualMTU)}
	row := s.state.QoS[at.Port.QoS.One()]
	local := e.machine.Has(port)
	f := Finding{
		Check: FixedQueues, Subject: port.Name, Command: e.recipe(s, p, local),
		Fix: "give it these queues in strict priority; they replace its QoS and its qdisc, with any other queues, rate limit or delay",
	}
	switch problems := p.queueProblems(s.state, row); {
	case len(queues) == 0:
		f = Finding{Check: FixedQueues, Subject: port.Name, Problem: "no queues are given for it", Fix: "give serve and doctor --fixed-queues"}
	case rate == 0:
		f = Finding{Check: LinkRate, Subject: port.Name, Problem: "its rate is unknown", Fix: "give serve and doctor --port-rate " + port.Name + "=RATE"}
	case len(queues) > lowestPriority:
		f.Problem = fmt.Sprintf("HTB has priorities for %d queues above queue 0, and %d are given", lowestPriority, len(queues))
		f.Fix = "give serve and doctor fewer --fixed-queues"
		f.Command = ""
	case row.Type != htbType:
		f.Problem = "it has no QoS row of type " + htbType
	case len(problems) > 0:
		f.Problem = strings.Join(problems, "; ")
	case p.shapedRate(row) != rate:
		f.Check = LinkRate
		f.Problem = fmt.Sprintf("its QoS sends at %v, but serve would count on %v", p.shapedRate(row), rate)
		f.Fix = "give serve and doctor the --port-rate that it has, or " + f.Fix
	case local && qdiscUnder(port.Name, netlink.HANDLE_ROOT) != "htb 1:0":
		f.Problem = "another qdisc has replaced the one that Open vSwitch made"
		// Open vSwitch makes its qdisc again only if the type of the QoS changes.
		f.Command = e.vsctl(s, "clear", "port", at.Port.Name, "qos") + " && " + f.Command
	default:
		e.checkFixedModel(p, port, given)
		e.checkOffloadedPackets(p, given.Frame, local)
		return
	}
	e.fault(f)
}

// setting reads a number from an other_config column. Like Open vSwitch, it takes anything else for zero.
func setting(config ovsclient.Strings, key string) int64 {
	value, _ := strconv.ParseInt(config[key], 10, 64)
	return max(value, 0)
}

func (p fixedPort) shapedRate(row ovsclient.QoS) topology.Rate {
	if rate := setting(row.OtherConfig, "max-rate"); rate > 0 {
		return topology.Rate(rate)
	}
	return topology.Rate(p.Interface.Speed.One())
}

// queueProblems lists the ways in which a QoS row's queues fall short of strict priority.
func (p fixedPort) queueProblems(state *ovsclient.State, row ovsclient.QoS) (problems []string) {
	add := func(format string, args ...any) { problems = append(problems, fmt.Sprintf(format, args...)) }
	var above qos.QueueID
	abovePriority := int64(-1)
	for i, id := range p.queues {
		// Open vSwitch makes queue 0 even if it has no row.
		queue, exists := row.Queues[int64(id)]
		if !exists && id != 0 {
			add("it has no queue %d", id)
			continue
		}
		config := state.Queues[queue].OtherConfig
		priority := min(setting(config, "priority"), lowestPriority)
		if priority == abovePriority {
			add("queues %d and %d have the same priority", above, id)
		} else if priority < abovePriority {
			add("queue %d is served before queue %d", id, above)
		}
		above = id
		abovePriority = priority

		if least := setting(config, "min-rate"); i > 0 && least > 8*p.mtu {
			add("the min-rate of queue %d lets it send %v out of turn", id, topology.Rate(least))
		}
		if burst := setting(config, "burst") / 8; i > 0 && burst > p.mtu+burstOverhead {
			add("the burst of queue %d lets it send %v out of turn", id, topology.Size(burst))
		}
		if most := topology.Rate(setting(config, "max-rate")); id != 0 && most > 0 && most < p.rate {
			add("the max-rate of queue %d holds it to %v", id, most)
		}
	}
	return problems
}

// checkFixedModel reports settings under which serve could promise nothing on a port, such as a limit that is too short for its rate.
func (e *examiner) checkFixedModel(p fixedPort, port topology.Port, given fixed.Settings) {
	port.Software = true
	backend, err := fixed.New(fixed.Options{Settings: given})
	if err == nil {
		_, err = backend.Ensure(port, nil)
	}
	if err != nil {
		e.fault(Finding{Check: FixedQueues, Subject: port.Name, Problem: err.Error(), Fix: "change that, or sessions will go around the port"})
	} else if port.Speed > 0 && p.rate > port.Speed/100*wireShare {
		e.warn(PortRisk, port.Name, fmt.Sprintf("%s is shaped to over %d%% of its wire's %v, so small frames can queue in the card, where no priority holds. "+
			"Lower its max-rate and --port-rate.", port.Name, wireShare, port.Speed))
	}
}

// checkOffloadedPackets warns if queue 0 can send a packet of many frames, unless the bounds allow for one.
func (e *examiner) checkOffloadedPackets(p fixedPort, allowed topology.Size, local bool) {
	if allowed >= offloadedPacket {
		return
	}
	name := p.Interface.Name
	if !local {
		e.note(Qdisc, name, "whether it splits offloaded packets can be checked only on its own machine")
	} else if !strings.HasPrefix(qdiscUnder(name, netlink.MakeHandle(1, 1)), "tbf ") {
		e.warn(PortRisk, name, fmt.Sprintf("One offloaded TCP packet in queue 0 of %s can hold up every session for %v. To split such packets, run: %s",
			name, p.rate.TimeFor(offloadedPacket).Round(time.Microsecond), p.splitter()))
	}
}

// recipe returns the command that gives a port its queues, as docs/fixed-queues.md does.
func (e *examiner) recipe(s server, p fixedPort, local bool) string {
	args := []string{"set", "port", p.Port.Name, "qos=@qos", "--", "--id=@qos", "create", "qos", "type=" + htbType}
	args = append(args, fmt.Sprintf("other-config:max-rate=%d", p.rate))
	var rows []string
	for priority, id := range p.queues {
		if id == 0 {
			priority = lowestPriority
		}
		args = append(args, fmt.Sprintf("queues:%d=@q%[1]d", id))
		rows = append(rows, "--", fmt.Sprintf("--id=@q%d", id), "create", "queue", fmt.Sprintf("other-config:priority=%d", priority))
	}
	line := e.vsctl(s, append(args, rows...)...)
	if local {
		line += " && " + p.splitter()
	}
	return line
}

// splitter returns the command that has queue 0 split offloaded packets into frames. A TBF does that to a packet larger than its burst.
func (p fixedPort) splitter() string {
	return command("tc", "qdisc", "replace", "dev", p.Interface.Name, "parent", "1:1", "tbf", "rate", "10gbit",
		"burst", strconv.FormatInt(p.mtu+500, 10), "limit", "200000")
}

// qdiscUnder returns the kind and the handle of a port's qdisc that has this parent, or "".
func qdiscUnder(port string, parent uint32) string {
	link, err := netlink.LinkByName(port)
	if err != nil {
		return ""
	}
	qdiscs, _ := netlink.QdiscList(link)
	for _, qdisc := range qdiscs {
		if attrs := qdisc.Attrs(); attrs.Parent == parent {
			return qdisc.Type() + " " + netlink.HandleStr(attrs.Handle)
		}
	}
	return ""
}

package controller_test

import (
	"errors"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

const (
	ms        = time.Millisecond
	kbit      = topology.Kbit
	mbit      = topology.Mbit
	allowance = 2 * ms
)

// cable joins two switches, numbered from 1.
type cable struct {
	a, b  int
	rate  topology.Rate
	delay time.Duration
}

func addr(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, byte(n >> 8), byte(n)}) }

func port(sw, number int) topology.PortID {
	return topology.PortID{Switch: openflow.DatapathID(sw), Number: openflow.PortNo(number)}
}

func exactly(d time.Duration) topology.Delay {
	return topology.Delay{Measured: d, Least: d, Most: d, Settled: true}
}

// network puts host addr(n) on port 1 of switch n, at 100 Mbit/s. The cables
// take the later ports, in order.
func network(switches int, cables ...cable) controller.Network {
	var g topology.Graph
	states := map[openflow.DatapathID]controller.SwitchState{}
	addPort := func(sw int, rate topology.Rate) topology.PortID {
		ports := states[openflow.DatapathID(sw)].Ports
		id := port(sw, len(ports)+1)
		ports[id.Number] = controller.PortState{Egress: qos.Egress{
			Rate: rate, Reservable: rate * 9 / 10, MaxQueues: 255, MaxFrame: 1518, Blocking: ms / 2,
		}}
		g.Ports = append(g.Ports, topology.Port{ID: id, Name: fmt.Sprintf("s%d-eth%d", sw, id.Number), Rate: rate})
		return id
	}
	for sw := 1; sw <= switches; sw++ {
		id := openflow.DatapathID(sw)
		g.Switches = append(g.Switches, topology.Switch{ID: id, Name: fmt.Sprint("s", sw)})
		states[id] = controller.SwitchState{Policer: qos.Policer{MaxMeter: 1 << 20}, Ports: map[openflow.PortNo]controller.PortState{}}
		g.Hosts = append(g.Hosts, topology.Host{Addr: addr(sw), Port: addPort(sw, 100*mbit), Delay: exactly(0)})
	}
	for _, c := range cables {
		a, b := addPort(c.a, c.rate), addPort(c.b, c.rate)
		g.Links = append(g.Links, topology.Link{From: a, To: b, Delay: exactly(c.delay)}, topology.Link{From: b, To: a, Delay: exactly(c.delay)})
	}
	return controller.Network{Graph: topology.NewGraph(g), Switches: states}
}

func changeEgress(n controller.Network, id topology.PortID, change func(*controller.PortState)) {
	state := n.Switches[id.Switch].Ports[id.Number]
	change(&state)
	n.Switches[id.Switch].Ports[id.Number] = state
}

func request(number, source int, receivers ...int) controller.Request {
	r := controller.Request{
		Name: fmt.Sprint("n", number), Source: addr(source), Group: netip.AddrFrom4([4]byte{239, 1, byte(number >> 8), byte(number)}),
		Traffic: qos.Traffic{Rate: 200 * kbit, Burst: 3000}, MaxDelay: 150 * ms,
	}
	for _, receiver := range receivers {
		r.Receivers = append(r.Receivers, addr(receiver))
	}
	return r
}

func admit(t *testing.T, c *controller.Controller, n controller.Network, r controller.Request) *controller.Session {
	t.Helper()
	session, err := c.Admit(t.Context(), n, r)
	if err != nil {
		t.Fatalf("%+v: %v", r, err)
	}
	return session
}

func refusal(t *testing.T, c *controller.Controller, n controller.Network, r controller.Request) *controller.Refusal {
	t.Helper()
	_, err := c.Admit(t.Context(), n, r)
	refused, ok := errors.AsType[*controller.Refusal](err)
	if !ok {
		t.Fatalf("%+v: got %v, want a refusal", r, err)
	}
	return refused
}

func newController() *controller.Controller {
	return controller.New(controller.Config{Allowance: allowance})
}

// wanted returns the sessions' rules and queues for a switch.
func wanted(c *controller.Controller, sw openflow.DatapathID) (rules openflow.Rules, queues map[openflow.PortNo][]qos.Queue) {
	queues = map[openflow.PortNo][]qos.Queue{}
	for _, recipe := range c.Changes(sw, true) {
		rules.Include(recipe.Rules())
		for port, queue := range recipe.Queues {
			queues[port] = append(queues[port], queue)
		}
	}
	return rules, queues
}

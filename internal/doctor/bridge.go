package doctor

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/modacast/modacast/internal/ovsclient"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos/auto"
	"github.com/modacast/modacast/topology"
)

const (
	ourProtocol         = "OpenFlow13"
	defaultOpenFlowPort = "6653"
)

func portOf(id openflow.DatapathID, iface ovsclient.Interface) topology.Port {
	return topology.Port{
		ID: topology.PortID{Switch: id, Number: openflow.PortNo(iface.Number.One())}, Name: iface.Name, MAC: iface.MAC(),
		Speed: topology.Rate(iface.Speed.One()),
	}
}

func (e *exam) checkBridge(ctx context.Context, s server, bridge ovsclient.Bridge) {
	speaks := len(bridge.Protocols) == 0 || slices.Contains(bridge.Protocols, ourProtocol)
	if !speaks {
		e.fault(Finding{
			Check: Version, Subject: bridge.Name, Problem: "it speaks only " + strings.Join(bridge.Protocols, ", "),
			Fix: "let it speak OpenFlow 1.3", Command: e.vsctl(s, "add", "bridge", bridge.Name, "protocols", ourProtocol),
		})
	}
	e.checkController(s, bridge)
	id, started := bridge.ID()
	if !started {
		e.fault(e.notStarted(s, bridge))
		return
	}

	ports := s.state.Attachments(bridge)
	slices.SortFunc(ports, func(a, b ovsclient.Attachment) int { return cmp.Compare(a.Interface.Name, b.Interface.Name) })
	local := slices.ContainsFunc(ports, func(at ovsclient.Attachment) bool { return e.machine.Has(portOf(id, at.Interface)) })
	switch {
	case !speaks:
		e.note(Meters, bridge.Name, "its meters and flows can be checked once it speaks OpenFlow 1.3")
	case local || s.endpoint.Method == "unix":
		e.checkOpenFlow(ctx, s, bridge)
	default:
		e.note(Meters, bridge.Name, "its meters and flows can be checked only on its own machine")
	}

	kind := e.Choice.For(id, local)
	if kind == auto.OVSDB && !bridge.OnKernel() {
		e.fault(Finding{
			Check: Queues, Subject: bridge.Name, Problem: "it is on the userspace datapath, where OVSDB's queues cannot be selected",
			Fix: "use the kernel's datapath, or run modacast on the switch's machine with tc queues",
		})
		return
	}
	for _, at := range ports {
		// The bridge's own port carries no session.
		if at.Interface.Name != bridge.Name {
			e.Ports++
			e.checkPort(s, at, portOf(id, at.Interface), kind)
		}
	}
}

func (e *exam) notStarted(s server, bridge ovsclient.Bridge) Finding {
	if bridge.OnKernel() && s.endpoint.Method == "unix" && !hasKernelDatapath() {
		return Finding{
			Check: Modules, Subject: "openvswitch", Problem: "bridge " + bridge.Name + " is on the kernel's datapath, whose module is not loaded",
			Fix: "load it and restart Open vSwitch, or if this kernel has none, give the bridge datapath_type=netdev", Command: "modprobe openvswitch",
		}
	}
	return Finding{
		Check: OpenVSwitch, Subject: bridge.Name, Problem: "the bridge has not started",
		Fix: "if ovs-vswitchd is running, its log says why; otherwise " + startDaemons,
	}
}

func (e *exam) checkController(s server, bridge ovsclient.Bridge) {
	host, port, _ := net.SplitHostPort(e.OpenFlow)
	ours, fix := listening(host), "add modacast's address"
	// The switch's way to us is the reverse of ours to its database.
	if near, ok := s.conn.LocalAddr().(*net.TCPAddr); ok && !near.IP.IsLoopback() {
		ours = slices.DeleteFunc(ours, netip.Addr.IsLoopback)
		if len(ours) == 0 {
			e.fault(Finding{
				Check: Controller, Subject: bridge.Name, Problem: "it is on another machine, and cannot reach modacast at " + e.OpenFlow,
				Fix: "give serve and doctor --openflow " + net.JoinHostPort(near.IP.String(), port),
			})
			return
		}
		if isEverywhere(host) {
			ours = slices.Insert(ours, 0, near.AddrPort().Addr().Unmap())
		}
	}
	var targets []string
	for _, row := range bridge.Controllers {
		targets = append(targets, s.state.Controllers[row].Target)
	}
	slices.Sort(targets)
	if slices.ContainsFunc(targets, func(target string) bool { return leadsTo(target, ours, port) }) {
		return
	}
	problem := "it has no controller"
	if len(targets) > 0 {
		problem = fmt.Sprintf("it connects to %s, and not to modacast at %s", strings.Join(targets, " and "), e.OpenFlow)
		fix += ", and leave the others out if it is to replace them; if modacast listens elsewhere, say so with --openflow"
	}
	if len(ours) > 0 {
		host = ours[0].String()
	}
	e.fault(Finding{
		Check: Controller, Subject: bridge.Name, Problem: problem, Fix: fix,
		Command: e.vsctl(s, slices.Concat([]string{"set-controller", bridge.Name}, targets, []string{"tcp:" + net.JoinHostPort(host, port)})...),
	})
}

func isEverywhere(host string) bool { return host == "" || net.ParseIP(host).IsUnspecified() }

// listening returns the addresses at which a listener on host is reached, loopback first.
func listening(host string) (addrs []netip.Addr) {
	if !isEverywhere(host) {
		return resolve(host)
	}
	addrs = resolve("localhost")
	own, _ := net.InterfaceAddrs()
	for _, addr := range own {
		if prefix, err := netip.ParsePrefix(addr.String()); err == nil {
			addrs = append(addrs, prefix.Addr())
		}
	}
	return addrs
}

func resolve(host string) []netip.Addr {
	if host == "localhost" {
		return []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1})}
	}
	addrs, _ := net.DefaultResolver.LookupNetIP(context.Background(), "ip", host)
	for i := range addrs {
		addrs[i] = addrs[i].Unmap()
	}
	return addrs
}

// leadsTo reports whether a controller's target is this port at one of these addresses.
func leadsTo(target string, addrs []netip.Addr, port string) bool {
	address, isTCP := strings.CutPrefix(target, "tcp:")
	host, itsPort, err := net.SplitHostPort(address)
	if err != nil {
		host, itsPort = strings.Trim(address, "[]"), defaultOpenFlowPort
	}
	return isTCP && itsPort == port && slices.ContainsFunc(resolve(host), func(addr netip.Addr) bool { return slices.Contains(addrs, addr) })
}

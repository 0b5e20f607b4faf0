package doctor

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/modacast/modacast/internal/ovs/ovsclient"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos/auto"
	"github.com/modacast/modacast/topology"
)

const ourProtocol = "OpenFlow13"

func portOf(id openflow.DatapathID, iface ovsclient.Interface) topology.Port {
	return topology.Port{
		ID: topology.PortID{Switch: id, Number: openflow.PortNo(iface.Number.One())}, Name: iface.Name, MAC: iface.MAC(),
		Speed: topology.Rate(iface.Speed.One()),
	}
}

func (e *examiner) checkBridge(ctx context.Context, s server, bridge ovsclient.Bridge) {
	speaks := len(bridge.Protocols) == 0 || slices.Contains(bridge.Protocols, ourProtocol)
	if !speaks {
		e.fault(Finding{
			Check: Version, Subject: bridge.Name, Problem: "it speaks only " + strings.Join(bridge.Protocols, ", "),
			Fix:     "let it speak OpenFlow 1.3 as well; its controllers may have to reconnect",
			Command: e.vsctl(s, "add", "bridge", bridge.Name, "protocols", ourProtocol),
		})
	}
	connect := e.checkController(s, bridge)
	e.checkFailMode(s, bridge, connect)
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

	// The bridge's internal port carries no sessions.
	ports = slices.DeleteFunc(ports, func(at ovsclient.Attachment) bool { return at.Interface.Name == bridge.Name })
	kindOf := func(at ovsclient.Attachment) auto.Kind { return e.Choice.ForPort(portOf(id, at.Interface), local) }
	needsSetQueue := e.Choice.For(id, local) != auto.TC || slices.ContainsFunc(ports, func(at ovsclient.Attachment) bool { return kindOf(at) != auto.TC })
	if needsSetQueue && !bridge.OnKernel() {
		e.fault(Finding{
			Check: Queues, Subject: bridge.Name, Problem: "it is on the userspace datapath, where OVSDB's queues cannot be selected, and nor can fixed ones",
			Fix: "use the kernel's datapath, or run modacast on the switch's machine with tc queues",
		})
		return
	}
	for _, at := range ports {
		e.Ports++
		e.checkPort(s, at, portOf(id, at.Interface), kindOf(at))
	}
}

func (e *examiner) notStarted(s server, bridge ovsclient.Bridge) Finding {
	if bridge.OnKernel() && s.endpoint.Method == "unix" && !hasKernelDatapath() {
		return Finding{
			Check: Modules, Subject: "openvswitch", Problem: "bridge " + bridge.Name + " is on the kernel's datapath, whose module is not loaded",
			Fix:     "load it and restart Open vSwitch, which interrupts its other bridges; if this kernel has none, give the bridge datapath_type=netdev",
			Command: "modprobe openvswitch",
		}
	}
	return Finding{
		Check: OpenVSwitch, Subject: bridge.Name, Problem: "the bridge has not started",
		Fix: "if ovs-vswitchd is running, its log says why; otherwise " + startDaemons,
	}
}

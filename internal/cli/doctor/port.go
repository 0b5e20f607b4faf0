package doctor

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/modacast/modacast/internal/ovs/ovsclient"
	"github.com/modacast/modacast/internal/ovs/ovshtb"
	"github.com/modacast/modacast/qos/auto"
	"github.com/modacast/modacast/qos/tc"
	"github.com/modacast/modacast/topology"
)

func (e *examiner) checkPort(s server, at ovsclient.Attachment, port topology.Port, kind auto.Kind) {
	bypass, bypasses := ovshtb.TypeBypass(at.Interface)
	switch iface := at.Interface; {
	case bypasses:
		e.fault(e.bypassingPort(s, iface, bypass))
	case iface.StartError.One() != "":
		e.fault(e.failedPort(s, at))
	case iface.Type != "" && iface.Type != "system" && (kind != auto.TC || !e.machine.Has(port)):
		e.note(Queues, port.Name, "sessions cannot use it, since a port of type %s has no queues of its own", iface.Type)
	case kind == auto.Fixed:
		e.checkFixedPort(s, at, port)
	case kind == auto.OVSDB:
		e.checkRemotePort(s, at, port)
	case !e.machine.Has(port):
		e.fault(Finding{
			Check: Queues, Subject: port.Name, Problem: "it is not an interface of this machine, so tc cannot set its queues",
			Fix: fmt.Sprintf("use --queues %v=ovsdb", port.ID.Switch),
		})
	default:
		e.checkLocalPort(s, at, port)
	}
}

// failedPort returns the finding for an interface that has not started.
func (e *examiner) failedPort(s server, at ovsclient.Attachment) Finding {
	remove := []string{"del-port", at.Bridge.Name, at.Port.Name}
	// Deleting a bond's port would take its working members with it.
	if len(at.Port.Interfaces) > 1 {
		remove = []string{"--", "--id=@member", "get", "interface", at.Interface.Name, "--", "remove", "port", at.Port.Name, "interfaces", "@member"}
	}
	return Finding{
		Check: OpenVSwitch, Subject: at.Interface.Name, Problem: at.Interface.StartError.One(),
		Fix: "make the interface, or if it is gone for good, take it and its settings off its bridge", Command: e.vsctl(s, remove...),
	}
}

func (e *examiner) checkRemotePort(s server, at ovsclient.Attachment, port topology.Port) {
	var given topology.Rate
	if e.Rate != nil {
		given = e.Rate(port)
	}
	switch _, err := ovshtb.Assess(s.state, at, given); {
	case errors.Is(err, ovshtb.ErrBypass):
		// Hardware offload is reported once, for the whole server.
	case errors.Is(err, ovshtb.ErrForeignQoS):
		e.fault(e.foreignQoS(s, at))
	case errors.Is(err, ovshtb.ErrRate):
		e.fault(Finding{
			Check: LinkRate, Subject: port.Name, Problem: err.Error(),
			Fix: "give serve and doctor --port-rate " + port.Name + "=RATE, which deletes any qdisc that the port has",
		})
	case err != nil:
		e.fault(Finding{Check: Queues, Subject: port.Name, Problem: err.Error(), Fix: "change that, or sessions will go around the port"})
	}
}

func (e *examiner) foreignQoS(s server, at ovsclient.Attachment) Finding {
	row := s.state.QoS[at.Port.QoS.One()]
	f := Finding{Check: Qdisc, Subject: at.Interface.Name, Problem: "Open vSwitch sets its qdisc, from a QoS row of type " + row.Type}
	if row.ExternalIDs[ovshtb.RunKey] != "" {
		f.Fix = "the row is modacast's, and sessions may rely on it; give doctor the --queues that serve has, or end them with modacast purge"
		return f
	}
	f.Fix = "take the QoS off the port, unless other traffic needs its limits and queues, or they are meant for --queues fixed"
	f.Command = e.vsctl(s, "clear", "port", at.Port.Name, "qos")
	return f
}

func (e *examiner) checkLocalPort(s server, at ovsclient.Attachment, port topology.Port) {
	e.modules["sch_htb"] = true
	e.modules["cls_bpf"] = true
	if !at.Bridge.OnKernel() {
		e.modules["sch_ingress"] = true
		// With userspace TSO enabled, Open vSwitch completes the checksums itself.
		if s.state.Root().OtherConfig["userspace-tso-enable"] != "true" {
			e.checkOffload(port.Name)
		}
	}
	if row := s.state.QoS[at.Port.QoS.One()]; row.Type != "" && row.Type != "linux-noop" {
		e.fault(e.foreignQoS(s, at))
		return
	}
	switch found, lacksConsent, err := e.inspect(port); {
	case err != nil:
		e.note(Qdisc, port.Name, "its qdisc could not be read: %v", err)
	case lacksConsent:
		e.fault(Finding{
			Check: Stacked, Subject: port.Name, Problem: found.Rate.Error(),
			Fix: "use the interface below it, or if no frames ever queue there, give serve and doctor --allow-stacked " + port.Name,
		})
	case found.Qdisc != nil && len(addedQdiscs(port.Name)) == 0:
		// There is no qdisc to delete, so the fault is in the record of the port's former qdiscs.
		e.fault(Finding{
			Check: Qdisc, Subject: port.Name, Problem: found.Qdisc.Error(),
			Fix: "give the port its rate limit and delay again with tc, or drop the record if it had none",
		})
	case found.Qdisc != nil:
		e.fault(Finding{
			Check: Qdisc, Subject: port.Name, Problem: found.Qdisc.Error(),
			Fix:     "delete the qdisc, unless other traffic needs it; any rate limit, delay and filters in it go too",
			Command: command("tc", "qdisc", "del", "dev", port.Name, "root"),
		})
	case found.Rate != nil && hasOwnQueue(port.Name):
		// A new root qdisc would delete the port's queue, and with it the link's delay, loss or buffer size.
		e.fault(Finding{
			Check: LinkRate, Subject: port.Name, Problem: found.Rate.Error(),
			Fix: "with tc, put a limit below the wire's rate above the port's own queue; a netem there may neither duplicate nor reorder",
		})
	case found.Rate != nil:
		e.fault(Finding{
			Check: LinkRate, Subject: port.Name, Problem: found.Rate.Error(),
			Fix:     "set RATE to at most 70% of what its wire carries, such as 700mbit, and limit all its traffic to that",
			Command: command("tc", "qdisc", "replace", "dev", port.Name) + ` root tbf rate "${RATE:?}" burst 64k latency 50ms`,
		})
	default:
		e.usablePorts = append(e.usablePorts, port)
	}
}

// inspect examines a port with the options that serve will have. It also reports whether the port is refused
// because it is stacked. The inspector asks for consent only for such a port.
func (e *examiner) inspect(port topology.Port) (found tc.Inspection, lacksConsent bool, err error) {
	consents := func(name string) bool {
		lacksConsent = e.AllowStacked == nil || !e.AllowStacked(name)
		return !lacksConsent
	}
	e.machine.SetOptions(tc.Options{AllowStacked: consents, Rate: e.Rate})
	found, err = e.machine.Inspect(port)
	return found, lacksConsent && found.Rate != nil, err
}

// hasOwnQueue reports whether someone has given a port a netem or a FIFO.
func hasOwnQueue(port string) bool {
	return slices.ContainsFunc(addedQdiscs(port), func(kind string) bool { return kind == "netem" || kind == "pfifo" || kind == "bfifo" })
}

// addedQdiscs returns the kinds of the egress qdiscs that someone has given a port. The kernel's default qdiscs
// have no handle.
func addedQdiscs(port string) (kinds []string) {
	link, err := netlink.LinkByName(port)
	if err != nil {
		return nil
	}
	qdiscs, _ := netlink.QdiscList(link)
	for _, qdisc := range qdiscs {
		if attrs := qdisc.Attrs(); attrs.Handle != 0 && attrs.Parent != netlink.HANDLE_INGRESS {
			kinds = append(kinds, qdisc.Type())
		}
	}
	return kinds
}

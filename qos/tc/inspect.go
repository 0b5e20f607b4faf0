package tc

import (
	"bytes"
	"fmt"

	"github.com/vishvananda/netlink"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Inspector examines this machine's ports as a [Backend] would, and changes nothing. Only Has is safe for
// concurrent use.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
type Inspector struct {
	// backend records the inspected ports and gives their facts. It is never asked to change a port.
	backend *Backend
}

// Inspection says why a [Backend] would refuse a port. At most one field is set.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
type Inspection struct {
	// Qdisc is set if the port has qdiscs that cannot be preserved. Rate is set if the link's rate or netem
	// allows no guarantee, or if the interface is stacked and the operator has not consented.
	Qdisc, Rate error
}

// OpenInspector returns an inspector for the network namespace of the calling thread.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func OpenInspector() (*Inspector, error) {
	kernel, err := openKernel()
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	return newInspector(kernel), nil
}

func newInspector(kernel *kernel) *Inspector {
	return &Inspector{&Backend{kernel: kernel, ports: map[topology.PortID]*port{}}}
}

// SetOptions gives the inspector the options that the [Backend] will have.
func (i *Inspector) SetOptions(options Options) { i.backend.SetOptions(options) }

// Close frees the inspector's sockets.
func (i *Inspector) Close() { i.backend.kernel.close() }

// Has reports whether a port is an interface of this machine.
func (i *Inspector) Has(port topology.Port) bool { return i.link(port) != nil }

func (i *Inspector) link(port topology.Port) netlink.Link {
	link, err := i.backend.kernel.LinkByName(port.Name)
	if err != nil || !bytes.Equal(link.Attrs().HardwareAddr, port.MAC[:]) {
		return nil
	}
	return link
}

// Inspect reads a port's qdiscs, and reports whether a [Backend] would refuse the port.
func (i *Inspector) Inspect(port topology.Port) (inspection Inspection, err error) {
	link := i.link(port)
	if link == nil {
		return inspection, fmt.Errorf("%s is not an interface of this machine", port.Name)
	}
	seen, err := i.backend.kernel.observe(link)
	if err != nil {
		return inspection, err
	}
	var found shaping
	found, inspection.Qdisc = i.backend.kernel.readShaping(seen)
	if inspection.Qdisc == nil && seen.root() == nil {
		found, inspection.Qdisc = readNote(link)
	}
	if inspection.Qdisc == nil {
		inspection.Rate = i.checkRate(port, link, found)
	}
	i.record(port.ID, link, found)
	return inspection, nil
}

// record notes a port as a [Backend] would know it with our tree installed.
func (i *Inspector) record(id topology.PortID, link netlink.Link, found shaping) {
	p := &port{link: link, found: found, stacked: i.backend.kernel.stacked(link)}
	_, p.noteFault = aliasWith(link, encodeShaping(found))
	i.backend.ports[id] = p
}

// Facts returns what [Backend.Describe] would say of an inspected port once sessions cross it. Inspect all ports
// first, since the facts depend on whether a link's far end is a switch's port too.
func (i *Inspector) Facts(port topology.Port) qos.PortFacts {
	p := i.backend.ports[port.ID]
	// Two switches may have one datapath id by mistake.
	if p == nil || p.link.Attrs().Name != port.Name {
		return qos.PortFacts{}
	}
	return i.backend.factsOf(p)
}

// checkRate returns an error if no rate can be guaranteed on a port that has this shaping.
func (i *Inspector) checkRate(port topology.Port, link netlink.Link, found shaping) error {
	if i.backend.kernel.stacked(link) {
		if err := i.backend.options.checkStacked(link); err != nil {
			return err
		}
	}
	speed, err := i.backend.kernel.speedOf(link, port.Speed)
	if err != nil {
		return err
	}
	_, err = describe(link, found, speed, i.backend.options.rateOf(port))
	return err
}

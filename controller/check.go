package controller

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// errDrift is wrapped by the fault of a link whose delay has changed.
var errDrift = errors.New("its delay has moved")

// isTransient reports whether a fault is of a kind that often clears within a moment.
func isTransient(fault error) bool {
	return errors.Is(fault, errDrift) || errors.Is(fault, qos.ErrSettling)
}

// Check returns the reason why the network no longer guarantees a session's bounds, or nil if it still does.
func (c *Controller) Check(network Network, session *Session) error {
	if _, t := c.find(session); t != nil {
		session = t.Session
	}
	return c.examine(network, session).first
}

// health lists the faults of a tree. Its maps are nil if the tree has none.
type health struct {
	first error
	// receivers has the fault on each affected receiver's path. That is the fault nearest the source, unless that
	// one is transient and a lasting fault follows it.
	receivers map[netip.Addr]error
	// cut has the egress ports of the links that lead only to affected receivers. No guarantee depends on those links.
	cut map[topology.PortID]bool
}

func (c *Controller) examine(network Network, session *Session) health {
	inspect := inspector{network: network, ledger: &c.ledger}
	return inspect.examine(session)
}

// firstFault returns the first fault that a network has on a tree, or nil. It ignores what other sessions have booked.
func firstFault(network Network, session *Session) error {
	inspect := inspector{network: network}
	return inspect.examine(session).first
}

// inspector compares trees with a network.
type inspector struct {
	network Network
	// ledger is nil if the other sessions' reservations are not known.
	ledger *qos.Ledger
	// ports caches each port's status, so that a review of many sessions looks a port up only once.
	// If it is nil, only the latest status is kept.
	ports  map[portKey]*portStatus
	latest portStatus
}

// portKey is a port's id without padding, which makes it quicker to hash.
type portKey [2]uint64

// portStatus is the present state of a port, of the link that leaves it and of a host behind it.
type portStatus struct {
	egress    qos.Egress
	fault     error
	allowance time.Duration
	reserved  topology.Rate
	link      topology.Link
	linkUp    bool
	// host is the latest host that was found to answer at this port and nowhere else, or nil.
	host *topology.Host
}

// statusOf returns a port's status, which is valid until the next call.
func (in *inspector) statusOf(port topology.PortID) *portStatus {
	key := portKey{uint64(port.Switch), uint64(port.Number)}
	if status := in.ports[key]; status != nil {
		return status
	}
	var status portStatus
	status.egress, status.fault = in.network.Egress(port)
	status.allowance = in.network.Switches[port.Switch].Allowance
	status.link, status.linkUp = in.network.Graph.Link(port)
	if in.ledger != nil {
		status.reserved = in.ledger.Reserved(port)
	}
	if in.ports == nil {
		in.latest = status
		return &in.latest
	}
	in.ports[key] = new(status)
	return in.ports[key]
}

// examine returns the faults that the network has on a tree. It allocates nothing for a tree that has none.
func (in *inspector) examine(session *Session) health {
	found := findings{links: session.Links}
	for i := range session.Links {
		link := &session.Links[i]
		port, _ := link.port()
		status := in.statusOf(port)
		fault := found.worse(found.faultOn(link.parent), link, in.checkLinkAndAgent(session, i, status))
		if i == 0 {
			fault = found.worse(fault, link, in.checkHost(link, status, session.Source, session.VLAN))
			found.setFault(0, fault)
			continue
		}
		found.setFault(i, fault)
		for _, addr := range link.Hosts {
			if err := found.worse(fault, link, in.checkHost(link, status, addr, session.VLAN)); err != nil {
				found.receivers[addr] = err
			}
		}
	}
	if found.first != nil {
		found.markCut()
	}
	return found.health
}

// findings collects a tree's faults, from the source down.
type findings struct {
	health
	links []Link
	// faults has, for each link, the fault on the path up to its far end. It is nil until a fault is found.
	faults []error
}

func (f *findings) faultOn(link int) error {
	if f.faults == nil {
		return nil
	}
	return f.faults[link]
}

func (f *findings) setFault(link int, fault error) {
	if fault != nil {
		f.faults[link] = fault
	}
}

// worse chooses between the fault upstream of a link and the link's own error. The upstream
// fault wins, unless it is transient and the link's is not.
func (f *findings) worse(upstream error, link *Link, err error) error {
	if err == nil || upstream != nil && (!isTransient(upstream) || isTransient(err)) {
		return upstream
	}
	err = fmt.Errorf("link %s: %w", link.Name(), err)
	if f.first == nil {
		f.health = health{first: err, receivers: map[netip.Addr]error{}, cut: map[topology.PortID]bool{}}
		f.faults = make([]error, len(f.links))
	}
	return err
}

// markCut records the links that lead only to receivers with a fault.
func (f *findings) markCut() {
	needed := make([]bool, len(f.links))
	for i := len(f.links) - 1; i > 0; i-- {
		link := &f.links[i]
		if needed[i] || slices.ContainsFunc(link.Hosts, func(addr netip.Addr) bool { return f.receivers[addr] == nil }) {
			needed[link.parent] = true
		} else {
			f.cut[link.Out] = true
		}
	}
}

// port returns the port by which the link leaves a switch. For the source's link, it returns the port by which it enters one.
func (l *Link) port() (port topology.PortID, fromSource bool) {
	if l.Out == (topology.PortID{}) {
		return l.In, true
	}
	return l.Out, false
}

func (in *inspector) checkLinkAndAgent(session *Session, index int, status *portStatus) error {
	link := &session.Links[index]
	if err := in.checkLink(link, status); err != nil {
		return err
	}
	if index > 0 {
		if err := checkClass(link, session.Plan.Branches[index-1].Queue.ID, status.egress.Classes); err != nil {
			return err
		}
	}
	port, _ := link.port()
	if err := checkAllowance(session, link, port.Switch, status.allowance); err != nil || len(link.Hosts) == 0 {
		return err
	}
	return checkAgent(in.network, session, port.Switch)
}

// checkLink says why a link no longer matches its plan, or returns nil.
func (in *inspector) checkLink(link *Link, status *portStatus) error {
	port, fromSource := link.port()
	egress := &status.egress
	planned := &link.Hop.Egress
	reserved := status.reserved
	if in.ledger == nil {
		reserved = link.Reserved
	}
	switch {
	case status.fault != nil:
		return status.fault
	case fromSource && sendingRate(egress) < planned.Rate:
		return fmt.Errorf("its rate has fallen from %v to %v", planned.Rate, sendingRate(egress))
	case !fromSource && reserved > egress.Reservable:
		return fmt.Errorf("%v is reserved on it, but it now has only %v to reserve", reserved, egress.Reservable)
	case egress.Jitter > planned.Jitter:
		return errors.New("it was set up anew, with more jitter than its budget allows for")
	case egress.Blocking > planned.Blocking && !fromSource:
		return fmt.Errorf("its blocking has grown from %s to %s", millis(planned.Blocking), millis(egress.Blocking))
	case fromSource:
		return in.network.Switches[port.Switch].MeterFault
	case len(link.Hosts) > 0:
		return nil
	case !status.linkUp || status.link.To != link.In:
		return errors.New("it is down")
	}
	return checkDrift(link, status.link.Delay)
}

func (in *inspector) checkHost(link *Link, status *portStatus, addr netip.Addr, vlan uint16) error {
	if status.host == nil || status.host.Addr != addr || status.host.VLAN != vlan {
		port, _ := link.port()
		places := in.network.Graph.Locate(addr, vlan)
		if len(places) != 1 || places[0].Port != port {
			return fmt.Errorf("%v no longer answers there", addr)
		}
		status.host = &places[0]
	}
	return checkDrift(link, status.host.Delay)
}

// checkDrift reports a change in a link's delay that measurement error cannot explain. It also uses an estimate
// that has not settled yet, since a link that has just come back up may be a different physical link.
func checkDrift(link *Link, now topology.Delay) error {
	then := link.Hop.Delay
	jitter := link.Hop.Egress.Jitter
	if now.Least > then.Most+jitter || now.Most < then.Least-jitter {
		return fmt.Errorf("%w from %s to %s", errDrift, millis(then.Measured), millis(now.Measured))
	}
	return nil
}

// checkAgent says why a switch's hold agent no longer matches a held session's plan, or returns nil.
func checkAgent(network Network, session *Session, sw openflow.DatapathID) error {
	if session.Plan.Hold == nil {
		return nil
	}
	state := network.Switches[sw]
	planned := session.Plan.Hold.Agents[sw]
	if err := state.holdFault(); err != nil {
		return fmt.Errorf("its packets cannot be held: %w", err)
	}
	if now := state.Holder; now.Port != planned.Port || now.Precision > planned.Precision || now.ClockError > planned.ClockError {
		return errAgentChanged
	}
	return nil
}

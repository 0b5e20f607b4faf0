package hold

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"sync"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/qos/hold/internal/relay"
	"github.com/modacast/modacast/topology"
)

// post is the agent's place beside one switch.
type post struct {
	agent *Local
	sw    openflow.DatapathID

	mu       sync.Mutex
	released bool
	// tap is nil unless relay reads the switch's cable, and has these duties.
	tap    *relay.Tap
	relay  *relay.Relay
	duties map[tree]relay.Duty
	groups []netip.Addr
	// links remembers the ports that are down too, so that a brief fault loses no held frame.
	links map[openflow.PortNo]link
}

// link is a port that is an interface of this machine.
type link struct {
	index, mtu int
	// internal says that what is sent on it goes into the switch, and not out.
	internal bool
}

func (l *Local) linksOf(b bridge, ports []topology.Port) map[openflow.PortNo]link {
	links := map[openflow.PortNo]link{}
	for _, port := range ports {
		member, known := b.members[port.Name]
		if !known {
			continue
		}
		if found, err := l.machine.LinkByName(port.Name); err == nil && bytes.Equal(found.Attrs().HardwareAddr, port.MAC[:]) {
			kind := member.Interface.Type
			links[port.ID.Number] = link{found.Attrs().Index, found.Attrs().MTU, kind != "" && kind != "system"}
		}
	}
	return links
}

// ensure returns the number of the agent's port.
func (p *post) ensure(running *relay.Relay, b bridge, links map[openflow.PortNo]link, duties []qos.Duty) (openflow.PortNo, error) {
	c, err := p.plugIn(running)
	if err != nil {
		return 0, err
	}
	var own openflow.PortNo
	mtu := 0
	for number, link := range links {
		if p.links[number] = link; link.index == c.port.Attrs().Index {
			own = number
		} else {
			mtu = max(mtu, link.mtu)
		}
	}
	if err := errors.Join(p.agent.machine.raise(c, mtu), p.assign(duties), running.Check()); err != nil {
		return 0, err
	}
	member, added := b.members[portName(p.sw)]
	switch {
	case own != 0:
		return own, nil
	case !added:
		if err := p.agent.database.addPort(p.agent.life, b, portName(p.sw)); err != nil {
			return 0, err
		}
	case member.Interface.StartError.One() != "":
		return 0, fmt.Errorf("the switch does not take its agent's port: %s", member.Interface.StartError.One())
	}
	return 0, settling("its agent's port is being added")
}

// plugIn sees to it that there is a cable, and that the relay reads it.
func (p *post) plugIn(running *relay.Relay) (cable, error) {
	m := p.agent.machine
	c, err := m.findCable(p.sw)
	if err == nil && p.tap != nil && p.relay == running && p.tap.Link == c.peer.Attrs().Index {
		return c, nil
	}
	p.leave()
	if c, err = m.layCable(p.sw); err != nil {
		return c, err
	}
	var tap *relay.Tap
	if err := m.within(func() error { tap, err = relay.OpenTap(c.peer.Attrs().Index); return err }); err != nil {
		return c, err
	}
	if err := running.Attach(tap); err != nil {
		tap.Close()
		return c, err
	}
	p.tap, p.relay, p.duties, p.links = tap, running, map[tree]relay.Duty{}, map[openflow.PortNo]link{}
	return c, nil
}

func (p *post) leave() {
	if p.tap != nil {
		// It fails only if the relay has ended, which does as well.
		_ = p.relay.Detach(p.tap)
		p.tap.Close()
	}
	p.tap, p.relay, p.duties, p.groups = nil, nil, nil, nil
}

// assign tells the relay of the duties that have changed. One that fails does not stop the others.
func (p *post) assign(duties []qos.Duty) (err error) {
	wanted := map[tree]bool{}
	var groups []netip.Addr
	for _, duty := range duties {
		name := tree{duty.Stream, duty.Labelled}
		wanted[name], groups = true, append(groups, duty.Stream.Group)
		next, fault := p.translate(duty)
		if err = errors.Join(err, fault); reflect.DeepEqual(next, p.duties[name]) {
			continue
		}
		if fault = p.relay.Set(next); fault != nil {
			return fault
		}
		p.duties[name] = next
	}
	for name, old := range p.duties {
		if !wanted[name] {
			err = errors.Join(err, p.relay.End(old.Key, old.Labelled))
			delete(p.duties, name)
		}
	}
	if !slices.Equal(groups, p.groups) {
		if fault := p.tap.Take(groups); fault != nil {
			return fmt.Errorf("filter the agent's port: %w", fault)
		}
		p.groups = groups
	}
	return err
}

// translate leaves out the ports that cannot be sent on. It is no fault that one is down.
func (p *post) translate(duty qos.Duty) (next relay.Duty, err error) {
	next = relay.Duty{
		Key: relay.Key{Link: p.tap.Link, Stream: duty.Stream}, Labelled: duty.Labelled, Stamp: duty.Stamp, Onward: duty.Onward, Buffer: int(duty.Buffer),
	}
	for _, release := range duty.Releases {
		switch link, known := p.links[release.Port]; {
		case link.internal:
			err = fmt.Errorf("port %d is not an ordinary interface, so its agent cannot send on it", release.Port)
		case known:
			next.Outputs = append(next.Outputs, relay.Output{Link: link.index, Queue: release.Queue, After: release.After})
		}
	}
	return next, err
}

func (p *post) count() map[qos.Stream]qos.HoldCount {
	counts := map[qos.Stream]qos.HoldCount{}
	for name, duty := range p.duties {
		if count, err := p.relay.Count(duty.Key); err == nil {
			counts[name.stream] = count
		}
	}
	return counts
}

package tc

import (
	"errors"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

const (
	// Shares of a link, in percent. What nobody is promised lets a session make
	// up for a late timer.
	reservableShare = 90
	defaultShare    = 2
	probeShare      = 2

	// softwareLimit caps what is reserved on an unshaped virtual link. Its
	// stated speed means nothing: the processor is its limit.
	softwareLimit = 100 * topology.Mbit

	// timerSlack is how much of its rate a class may save up.
	timerSlack = time.Millisecond

	minQueues, maxQueues = 8, 255
	frameOverhead        = 18
)

// describe works out what a port can promise once our tree is on it.
func describe(link netlink.Link, found shaping, wire topology.Rate) (qos.Egress, error) {
	e := qos.Egress{Rate: found.rate(), MaxFrame: topology.Size(link.Attrs().MTU + frameOverhead)}
	e.Reservable = e.Rate * reservableShare / 100
	if e.Rate == 0 {
		if wire == 0 || link.Type() != "veth" && link.Type() != "tuntap" {
			// Frames would queue in the card, out of our reach.
			return e, errors.New("it has no rate limit; give it one below its wire speed, with tc")
		}
		e.Rate, e.Reservable = wire, min(wire*reservableShare/100, softwareLimit)
	}
	wire = max(wire, e.Rate)
	if netem, ok := found.queue.(*netlink.Netem); ok {
		e.Jitter = 2 * fromTicks(netem.Jitter)
	}

	// HTB sends for a class that has tokens at once, whatever the others do, so
	// a frame waits only on the wire. At worst every class, and the link's own,
	// has just let go of its savings and one frame more.
	e.MaxQueues = min(max(int(wire.Over(timerSlack)/e.MaxFrame), minQueues), maxQueues)
	promised := e.Reservable + e.Rate*(defaultShare+probeShare)/100
	e.Blocking = wire.TimeFor((e.Rate + promised).Over(timerSlack) + topology.Size(e.MaxQueues+4)*e.MaxFrame)
	return e, nil
}

// onUserspaceDatapath relies on the kernel datapath enslaving its ports.
func onUserspaceDatapath(link netlink.Link) bool { return link.Attrs().MasterIndex == 0 }

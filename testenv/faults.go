package testenv

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
)

// cable is a running link.
type cable struct {
	ends [2]cableEnd
	// setDelay is nil unless the link runs through the delay line.
	setDelay func(time.Duration) error
}

// SetDelay changes the delay of the link between two nodes, in both directions.
// The link must have been given some delay at the start.
func (n *Network) SetDelay(a, b string, delay time.Duration) error {
	c, err := n.cable(a, b)
	switch {
	case err != nil:
		return err
	case delay < 0:
		return fmt.Errorf("link %s-%s: the delay %v is negative", a, b, delay)
	case c.setDelay != nil:
		return c.setDelay(delay)
	}
	return n.atBothEnds(c, func(link netlink.Link) error { return setNetemDelay(link, delay) })
}

// setNetemDelay changes every netem of an interface, since modacast gives each class one.
func setNetemDelay(link netlink.Link, delay time.Duration) error {
	qdiscs, err := netlink.QdiscList(link)
	changed := false
	for _, qdisc := range qdiscs {
		if netem, ok := qdisc.(*netlink.Netem); ok {
			netem.Latency, changed = uint32(float64(delay.Microseconds())*netlink.TickInUsec()), true
			err = errors.Join(err, netlink.QdiscChange(netem))
		}
	}
	if err == nil && !changed {
		return errors.New("its link was made with no delay, so there is none to change")
	}
	return err
}

// Cut makes the link between two nodes lose every frame in both directions, or
// mends it. Its carrier stays up, and senders are told nothing.
func (n *Network) Cut(a, b string, on bool) error {
	c, err := n.cable(a, b)
	if err != nil {
		return err
	}
	return n.atBothEnds(c, func(link netlink.Link) error {
		if on {
			return attachFilter(link, netlink.HANDLE_MIN_EGRESS, cutPriority, netlink.TC_ACT_STOLEN)
		}
		return detachFilter(link, netlink.HANDLE_MIN_EGRESS, cutPriority)
	})
}

func (n *Network) atBothEnds(c cable, change func(netlink.Link) error) error {
	for _, end := range c.ends {
		if err := n.Do(end.node, func() error {
			link, err := netlink.LinkByName(end.name)
			if err != nil {
				return err
			}
			return change(link)
		}); err != nil {
			return fmt.Errorf("%s: %w", end.name, err)
		}
	}
	return nil
}

// cable returns the first link between two nodes.
func (n *Network) cable(a, b string) (cable, error) {
	for _, c := range n.cables {
		if nodes := [2]string{c.ends[0].node, c.ends[1].node}; nodes == [2]string{a, b} || nodes == [2]string{b, a} {
			return c, nil
		}
	}
	return cable{}, fmt.Errorf("there is no link between %q and %q", a, b)
}

// adoptCables reads what Mininet's `links` prints: "h1-eth0<->s1-eth1 (OK OK)".
func (n *Network) adoptCables(listing string) {
	endOf := func(name string) cableEnd {
		node, _, _ := strings.Cut(name, "-eth")
		return cableEnd{node: node, name: name}
	}
	for word := range strings.FieldsSeq(listing) {
		if a, b, isLink := strings.Cut(word, "<->"); isLink {
			n.cables = append(n.cables, cable{ends: [2]cableEnd{endOf(a), endOf(b)}})
		}
	}
}

package tc

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"

	"github.com/modacast/modacast/topology"
)

// linkMode is what a card's driver says of its link. It is zero if the driver does not know the speed.
type linkMode struct {
	speed      topology.Rate
	halfDuplex bool
}

// speedOf returns a port's speed, or zero if that is not known. For a card, the driver's figure comes before
// the one that the switch states. Open vSwitch 3.1 states none for speeds such as 2.5 and 25 Gbit/s, and
// misses a change that leaves the link up.
func (k *kernel) speedOf(link netlink.Link, stated topology.Rate) (topology.Rate, error) {
	if link.Type() != "device" {
		return stated, nil
	}
	mode := k.linkMode(link)
	if mode.halfDuplex {
		return 0, errors.New("its link is half duplex, so the far end's frames can hold ours back for longer than any bound; " +
			"set both ends to full duplex, or let both negotiate")
	}
	return cmp.Or(mode.speed, stated), nil
}

func pauseWarning(link netlink.Link) string {
	return fmt.Sprintf("%s is set to obey PAUSE frames, so the far end of its link can stop it for longer than any bound. "+
		"Turn that off with: ethtool -A %[1]s autoneg off rx off", link.Attrs().Name)
}

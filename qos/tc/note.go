package tc

import (
	"errors"
	"fmt"
	"strings"

	"github.com/vishvananda/netlink"
)

// Open vSwitch deletes our tree when it restarts, and the port's own qdiscs are parked inside that tree. If
// no back end is running then, nothing else knows the link's rate and delay. So, while our tree is installed,
// the interface's alias ends with a "note" that encodes the port's own shaping.

const (
	notePrefix = "modacast-qdisc:"
	// maxAlias is the longest alias that Linux takes.
	maxAlias = 255
)

// splitAlias returns the operator's part of an interface's alias, and our note or "".
func splitAlias(link netlink.Link) (own, note string) {
	own, note, noted := strings.Cut(link.Attrs().Alias, notePrefix)
	if noted {
		own = strings.TrimSuffix(own, " ")
	}
	return own, note
}

// aliasWith returns an interface's alias with another note, or with none for "".
func aliasWith(link netlink.Link, note string) (string, error) {
	alias, _ := splitAlias(link)
	if note != "" && alias != "" {
		alias += " "
	}
	if note != "" {
		alias += notePrefix + note
	}
	if len(alias) > maxAlias {
		return "", errors.New("its alias is too long to add to")
	}
	return alias, nil
}

// writeNote makes a port's note describe a shaping. It removes the note if the shaping is none.
func (k *kernel) writeNote(link netlink.Link, s shaping) error {
	note := encodeShaping(s)
	if _, written := splitAlias(link); written == note {
		return nil
	}
	// The operator may have changed the alias since the link was read.
	current, err := k.LinkByIndex(link.Attrs().Index)
	if err != nil {
		return fmt.Errorf("read its alias: %w", err)
	}
	alias, err := aliasWith(current, note)
	if err != nil {
		return err
	}
	if err := k.LinkSetAlias(link, alias); err != nil {
		return fmt.Errorf("set its alias: %w", err)
	}
	link.Attrs().Alias = alias
	return nil
}

// readNote returns the shaping that an earlier run noted on a port, or none if the port has no note.
func readNote(link netlink.Link) (shaping, error) {
	own, note := splitAlias(link)
	if note == "" {
		return shaping{}, nil
	}
	s, ok := decodeShaping(note, link.Attrs().Index)
	if !ok {
		return shaping{}, fmt.Errorf("its own qdiscs were deleted, and the record of them in its alias is damaged; "+
			"set the link up again, or drop the record with: ip link set dev %s alias %q", link.Attrs().Name, own)
	}
	return s, nil
}

func noteWarning(link netlink.Link, cause error) string {
	return fmt.Sprintf("The qdiscs of %s could not be recorded in its alias (%v). "+
		"If Open vSwitch restarts while modacast is stopped, set the link up again.", link.Attrs().Name, cause)
}

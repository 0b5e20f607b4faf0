// Package hostnames reads a hosts file, and turns hosts' names into addresses.
//
// It never asks DNS, so a name means the same host for as long as the file does. It does no I/O.
package hostnames

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/modacast/modacast/internal/format/quantity"
)

// ErrNoNames is wrapped by the error for a name that is looked up in an empty table.
var ErrNoNames = errors.New("no names of hosts are known (see serve --hosts)")

// Entry gives a name to an address.
type Entry struct {
	Name string
	Addr netip.Addr
}

// Table is a list of names. A name has at most one address of each family, and its case does not matter.
// An address may have several names, of which the first is the one to show.
type Table []Entry

// namePattern needs a letter, so that a mistyped IPv4 address is never taken for a name.
var namePattern = regexp.MustCompile(`^[\pL\pN_.-]*\pL[\pL\pM\pN_.-]*$`)

// IsName reports whether a text has the form of a name. No address has that form.
func IsName(text string) bool { return namePattern.MatchString(text) }

// Parse reads the format of /etc/hosts: an address and its names on each line, and comments after a #.
// It skips the addresses that no switch can lead to, such as those of loopback and of groups.
func Parse(text []byte) (table Table, err error) {
	known := index{}
	for i, line := range strings.Split(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(text)), "\n") {
		entries, err := parseLine(line)
		if err == nil {
			err = known.add(entries)
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", i+1, err)
		}
		table = append(table, entries...)
	}
	if len(table) == 0 {
		return nil, errors.New("it names no host; a line has an address and a name, such as 10.0.0.1 camera")
	}
	return table, nil
}

func parseLine(line string) (entries []Entry, err error) {
	line, _, _ = strings.Cut(line, "#")
	words := strings.Fields(line)
	if len(words) == 0 {
		return nil, nil
	}
	addr, err := netip.ParseAddr(words[0])
	switch {
	case err != nil:
		return nil, fmt.Errorf("%q is not an IP address; a line has an address and then its names, with spaces between them", words[0])
	case len(words) == 1:
		return nil, fmt.Errorf("%v has no name", addr)
	case !isHost(addr):
		return nil, nil
	}
	for _, name := range words[1:] {
		entries = append(entries, Entry{name, addr.Unmap()})
	}
	return entries, nil
}

// debianLocalNet is the address that Debian's /etc/hosts calls ip6-localnet.
var debianLocalNet = netip.MustParseAddr("fe00::")

func isHost(addr netip.Addr) bool {
	return addr.Zone() == "" && addr != debianLocalNet && (addr.IsGlobalUnicast() || addr.IsLinkLocalUnicast())
}

// index has the address of each name, in lower case, for each family.
type index map[indexKey]netip.Addr

type indexKey struct {
	name string
	is4  bool
}

func (known index) add(entries []Entry) error {
	for _, entry := range entries {
		key := indexKey{strings.ToLower(entry.Name), entry.Addr.Is4()}
		other, taken := known[key]
		switch {
		case !IsName(entry.Name):
			return fmt.Errorf("the name %q must have a letter, and otherwise only digits, '.', '_' and '-'", entry.Name)
		case !isHost(entry.Addr):
			return fmt.Errorf("%s has the address %v, which is not a host's", entry.Name, entry.Addr)
		case taken && other != entry.Addr:
			return fmt.Errorf("%s names both %v and %v", entry.Name, other, entry.Addr)
		}
		known[key] = entry.Addr
	}
	return nil
}

// Validate returns an error for a malformed name, or for a name with two addresses of one family.
func (t Table) Validate() error { return index{}.add(t) }

// lookUp returns a name's addresses in the same family as like, or all of them if like is the zero address.
func (t Table) lookUp(name string, like netip.Addr) (addrs []netip.Addr, err error) {
	var otherFamily netip.Addr
	for _, entry := range t {
		switch {
		case !strings.EqualFold(entry.Name, name) || slices.Contains(addrs, entry.Addr):
		case like.IsValid() && entry.Addr.Is4() != like.Is4():
			otherFamily = entry.Addr
		default:
			addrs = append(addrs, entry.Addr)
		}
	}
	switch {
	case len(addrs) > 0:
		return addrs, nil
	case otherFamily.IsValid():
		return nil, fmt.Errorf("%q has only the address %v, which is not in the family of %v", name, otherFamily, like)
	case len(t) == 0:
		return nil, fmt.Errorf("%q is not an IP address, and %w", name, ErrNoNames)
	}
	return nil, fmt.Errorf("%q is not an IP address, nor a name in the hosts file", name)
}

// Addr reads an address, or a name. Of a name's addresses it returns the one in the same family as like.
func (t Table) Addr(text string, like netip.Addr) (netip.Addr, error) {
	if !IsName(text) {
		addr, err := netip.ParseAddr(text)
		if err != nil {
			return addr, fmt.Errorf("%q is not an IP address", text)
		}
		return addr, nil
	}
	addrs, err := t.lookUp(text, like)
	if err != nil {
		return netip.Addr{}, err
	}
	return addrs[0], nil
}

// Prefixes reads a prefix, an address or a name. A name gives a prefix for its address in the same family
// as like, or for each of its addresses if like is the zero address.
func (t Table) Prefixes(text string, like netip.Addr) (prefixes []netip.Prefix, err error) {
	if !IsName(text) {
		prefix, err := quantity.ParsePrefix(text)
		return []netip.Prefix{prefix}, err
	}
	addrs, err := t.lookUp(text, like)
	for _, addr := range addrs {
		prefixes = append(prefixes, netip.PrefixFrom(addr, addr.BitLen()))
	}
	return prefixes, err
}

// ByAddr returns the name to show for each address.
func (t Table) ByAddr() map[netip.Addr]string {
	names := make(map[netip.Addr]string, len(t))
	for _, entry := range slices.Backward(t) {
		names[entry.Addr] = entry.Name
	}
	return names
}

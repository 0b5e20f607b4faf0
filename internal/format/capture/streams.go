package capture

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

const (
	// maxStreams is how many streams are counted, and listedStreams how many of them an error names.
	maxStreams    = 4096
	listedStreams = 10
)

// Stream names the packets that one session would carry.
type Stream struct {
	Source, Group netip.Addr
	// VLAN is zero for untagged frames.
	VLAN uint16
}

// Flags returns the stream as the flags of a command.
func (s Stream) Flags() string {
	text := fmt.Sprintf("--source %s --group %s", s.Source, s.Group)
	if s.VLAN != 0 {
		text += fmt.Sprintf(" --vlan %d", s.VLAN)
	}
	return text
}

// Filter chooses a stream. A field that is not set matches any value, except that groups of link scope, which
// carry routing protocols and name look-ups, match only if Group names them.
type Filter struct {
	Source, Group netip.Addr
	VLAN          *uint16
}

func (f Filter) matches(s Stream) bool {
	if f.Source.IsValid() && f.Source != s.Source || f.VLAN != nil && *f.VLAN != s.VLAN {
		return false
	}
	return f.Group == s.Group || !f.Group.IsValid() && !s.Group.IsLinkLocalMulticast()
}

// tally counts one stream's packets.
type tally struct {
	Stream
	packets, bytes int64
}

// census counts the packets of every stream, so that an error can offer a choice.
type census struct {
	tallies []tally
	index   map[Stream]int
	// last is the place of the latest packet's stream, which is most likely that of the next too.
	last int
	// full says that some streams were not counted.
	full bool
}

func (c *census) count(p *packet) {
	if len(c.tallies) == 0 || c.tallies[c.last].Stream != p.stream {
		place, known := c.index[p.stream]
		if !known && len(c.tallies) == maxStreams {
			c.full = true
			return
		}
		if !known {
			place = len(c.tallies)
			c.index[p.stream] = place
			c.tallies = append(c.tallies, tally{Stream: p.stream})
		}
		c.last = place
	}
	c.tallies[c.last].packets++
	c.tallies[c.last].bytes += int64(p.framing + p.length)
}

// list returns a line for each of the largest streams that wanted accepts.
func (c *census) list(wanted func(Stream) bool) string {
	tallies := slices.DeleteFunc(slices.Clone(c.tallies), func(t tally) bool { return !wanted(t.Stream) })
	slices.SortStableFunc(tallies, func(a, b tally) int { return cmp.Compare(b.bytes, a.bytes) })
	tagged := slices.ContainsFunc(tallies, func(t tally) bool { return t.VLAN != 0 })
	var text strings.Builder
	for _, t := range tallies[:min(len(tallies), listedStreams)] {
		flags := t.Flags()
		if tagged && t.VLAN == 0 {
			flags += " --vlan 0"
		}
		fmt.Fprintf(&text, "\n  %s  (packets: %d, bytes: %d)", flags, t.packets, t.bytes)
	}
	switch more := len(tallies) - listedStreams; {
	case c.full:
		text.WriteString("\n  and more, too many to count")
	case more > 0:
		fmt.Fprintf(&text, "\n  and %d smaller ones", more)
	}
	return text.String()
}

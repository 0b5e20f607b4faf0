package settings

import (
	"net/netip"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/modacast/modacast/internal/format/hostnames"
	"github.com/modacast/modacast/internal/format/quantity"
)

// hostReader reads the hosts of one session or policy, by address or by name.
type hostReader struct {
	names hostnames.Table
	// group decides which of a name's addresses is meant. It is zero if the group is missing or malformed.
	group netip.Addr
}

// newHostReader looks ahead for the group of a session's or a policy's mapping, since that key may come last.
func newHostReader(names hostnames.Table, mapping *yaml.Node) hostReader {
	r := hostReader{names: names}
	for pair := range slices.Chunk(resolve(mapping).Content, 2) {
		if key := keyOf(pair[0]); len(pair) == 2 && (key == "group" || key == "groups") {
			// The key's own field reports a malformed value.
			groups, _ := quantity.ParsePrefix(strings.TrimSpace(resolve(pair[1]).Value))
			r.group = groups.Addr()
		}
	}
	return r
}

func (r hostReader) addr(text string) (netip.Addr, error) { return r.names.Addr(text, r.group) }

// prefixList returns a field that reads a list of prefixes, addresses and names.
func (r hostReader) prefixList(list *[]netip.Prefix) field {
	return each(scalar(func(text string) error {
		prefixes, err := r.names.Prefixes(text, r.group)
		*list = append(*list, prefixes...)
		return err
	}))
}

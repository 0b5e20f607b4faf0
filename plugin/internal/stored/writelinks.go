package stored

import (
	"bytes"
	"encoding/json"
	"strconv"
)

// linksKey precedes a tree's links. In valid JSON it cannot occur inside a string, where the
// quotes would be escaped.
const linksKey = `,"links":`

// marshal returns the same bytes as json.Marshal(r), and leaves r without links. encoding/json
// writes the record with null for each tree's links, and appendLinks replaces each null.
func marshal(r *record, buffers *scratch) ([]byte, error) {
	trees := r.trees()
	lists := make([][]link, len(trees))
	for i, t := range trees {
		lists[i] = t.Links
		t.Links = nil
	}
	if err := json.NewEncoder(&buffers.outline).Encode(r); err != nil {
		return nil, err
	}
	rest := bytes.TrimSuffix(buffers.outline.Bytes(), []byte("\n"))
	out := buffers.text
	for _, links := range lists {
		before, after, _ := bytes.Cut(rest, []byte(linksKey+"null"))
		out = append(out, before...)
		out = append(out, linksKey...)
		out = appendLinks(out, links)
		rest = after
	}
	out = append(out, rest...)
	buffers.text = out
	return bytes.Clone(out), nil
}

func appendLinks(out []byte, links []link) []byte {
	out = append(out, '[')
	for i := range links {
		if i > 0 {
			out = append(out, ',')
		}
		out = appendLink(out, &links[i])
	}
	return append(out, ']')
}

// appendLink must follow the order and the tags of link's fields. Each append function below
// writes a prefix, which holds the punctuation and the key, and then a value.
func appendLink(out []byte, l *link) []byte {
	out = appendString(out, `{"from":`, l.From)
	out = appendString(out, `,"to":`, l.To)
	out = appendString(out, `,"if":`, l.Interface)
	out = appendOptionalPort(out, `,"out":[`, l.Out)
	out = appendOptionalPort(out, `,"in":[`, l.In)
	out = appendOptionalAddresses(out, `,"hosts":[`, l.Hosts)
	out = appendInt(out, `,"delay":[`, l.Delay[0])
	out = appendInt(out, `,`, l.Delay[1])
	out = appendInt(out, `,`, l.Delay[2])
	out = append(out, ']')
	if l.Capped {
		out = append(out, `,"capped":true`...)
	}
	out = appendInt(out, `,"egress":`, l.Egress)
	out = appendInt(out, `,"allowance":`, l.Allowance)
	out = appendInt(out, `,"traffic":[`, l.Traffic[0])
	out = appendInt(out, `,`, l.Traffic[1])
	out = appendInt(out, `],"budget":`, l.Budget)
	out = appendOptionalInt(out, `,"queue":`, l.Queue)
	out = appendOptionalInt(out, `,"rate":`, l.Rate)
	out = appendOptionalInt(out, `,"depth":`, l.Depth)
	out = appendOptionalInt(out, `,"held":`, l.Held)
	out = appendOptionalInt(out, `,"after":`, l.After)
	out = appendOptionalInt(out, `,"class":`, l.Class)
	out = appendOptionalInt(out, `,"limit":`, l.Limit)
	return append(out, '}')
}

// integer covers the types of a link's numbers that fit in an int64.
type integer interface{ ~int | ~int64 | ~uint32 }

func appendInt[T integer](out []byte, prefix string, value T) []byte {
	out = append(out, prefix...)
	return strconv.AppendInt(out, int64(value), 10)
}

func appendOptionalInt[T integer](out []byte, prefix string, value T) []byte {
	if value == 0 {
		return out
	}
	return appendInt(out, prefix, value)
}

func appendOptionalPort(out []byte, prefix string, p port) []byte {
	if p == (port{}) {
		return out
	}
	out = append(out, prefix...)
	out = strconv.AppendUint(out, p[0], 10)
	out = append(out, ',')
	out = strconv.AppendUint(out, p[1], 10)
	return append(out, ']')
}

func appendOptionalAddresses(out []byte, prefix string, list []address) []byte {
	if len(list) == 0 {
		return out
	}
	for i := range list {
		if addr := list[i].addr; addr.Zone() != "" {
			// Only a zone can contain characters that need escaping.
			out = appendString(out, prefix, addr.String())
		} else {
			out = append(out, prefix...)
			out = append(out, '"')
			out = addr.AppendTo(out)
			out = append(out, '"')
		}
		prefix = ","
	}
	return append(out, ']')
}

func appendString(out []byte, prefix, value string) []byte {
	out = append(out, prefix...)
	for i := range len(value) {
		if !isPlain(value[i]) {
			// Marshalling a string cannot fail.
			quoted, _ := json.Marshal(value)
			return append(out, quoted...)
		}
	}
	out = append(out, '"')
	out = append(out, value...)
	return append(out, '"')
}

// isPlain reports whether c is printable ASCII that encoding/json writes without escaping.
func isPlain(c byte) bool {
	return c >= ' ' && c <= '~' && c != '"' && c != '\\' && c != '<' && c != '>' && c != '&'
}

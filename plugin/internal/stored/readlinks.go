package stored

import (
	"bytes"
	"encoding/json"
	"math"
	"time"
)

// unmarshalFast decodes a record whose links are laid out as appendLinks writes them, and gives
// the same result as json.Unmarshal. For any other input, valid or not, it returns nil, and the
// caller falls back on encoding/json. So every error message comes from encoding/json.
//
// It scans each list of links, and replaces the nth list with the placeholder [{"egress":n}].
// encoding/json decodes the remaining outline, and the lists are then put back.
func unmarshalFast(data []byte, buffers *scratch) *record {
	var lists [][]link
	outline := buffers.text
	s := scanner{data: data, buffers: buffers}
	for {
		before, _, found := bytes.Cut(s.rest(), []byte(linksKey))
		outline = append(outline, before...)
		if !found {
			break
		}
		s.offset += len(before) + len(linksKey)
		lists = append(lists, s.links())
		if s.failed {
			return nil
		}
		outline = appendInt(outline, linksKey+`[{"egress":`, len(lists))
		outline = append(outline, "}]"...)
	}
	buffers.text = outline

	var r record
	if !hasLinksKeys(outline, len(lists)) || json.Unmarshal(outline, &r) != nil {
		return nil
	}
	trees := r.trees()
	if len(trees) != len(lists) {
		return nil
	}
	for i, t := range trees {
		if t == nil || len(t.Links) != 1 || t.Links[0].Egress != i+1 {
			return nil
		}
		t.Links = lists[i]
	}
	return &r
}

// hasLinksKeys reports whether the outline is certain to have exactly want keys that name links,
// so that only the placeholders can have set a tree's links. encoding/json matches a key in any
// case, and with escapes. An outline with any escape is simply ruled out.
func hasLinksKeys(outline []byte, want int) bool {
	if bytes.IndexByte(outline, '\\') >= 0 {
		return false
	}
	for part := range bytes.SplitSeq(outline, []byte(`"`)) {
		if bytes.EqualFold(part, []byte("links")) {
			want--
		}
	}
	return want == 0
}

// scanner reads what appendLinks writes: the keys in order, no white space and no escapes. Anything
// else sets failed, after which the results mean nothing.
type scanner struct {
	data    []byte
	offset  int
	failed  bool
	buffers *scratch
}

func (s *scanner) rest() []byte { return s.data[s.offset:] }

func (s *scanner) links() []link {
	start := len(s.buffers.links)
	s.expect("[")
	for more := true; more; more = !s.failed && s.accept(",") {
		s.buffers.links = append(s.buffers.links, s.link())
	}
	s.expect("]")
	return s.buffers.links[start:]
}

// link mirrors appendLink.
func (s *scanner) link() (l link) {
	l.From = intern(string(s.text(`{"from":`)))
	l.To = intern(string(s.text(`,"to":`)))
	l.Interface = intern(string(s.text(`,"if":`)))
	l.Out = s.optionalPort(`,"out":[`)
	l.In = s.optionalPort(`,"in":[`)
	l.Hosts = s.optionalAddresses(`,"hosts":[`)
	l.Delay[0] = scanInt[time.Duration](s, `,"delay":[`)
	l.Delay[1] = scanInt[time.Duration](s, `,`)
	l.Delay[2] = scanInt[time.Duration](s, `,`)
	s.expect("]")
	l.Capped = s.accept(`,"capped":true`)
	l.Egress = scanInt[int](s, `,"egress":`)
	l.Allowance = scanInt[time.Duration](s, `,"allowance":`)
	l.Traffic[0] = scanInt[int64](s, `,"traffic":[`)
	l.Traffic[1] = scanInt[int64](s, `,`)
	l.Budget = scanInt[time.Duration](s, `],"budget":`)
	l.Queue = scanOptionalInt[uint32](s, `,"queue":`)
	l.Rate = scanOptionalInt[int64](s, `,"rate":`)
	l.Depth = scanOptionalInt[int64](s, `,"depth":`)
	l.Held = scanOptionalInt[time.Duration](s, `,"held":`)
	l.After = scanOptionalInt[time.Duration](s, `,"after":`)
	l.Class = scanOptionalInt[int](s, `,"class":`)
	l.Limit = scanOptionalInt[time.Duration](s, `,"limit":`)
	s.expect("}")
	return l
}

// accept consumes literal if it comes next, and reports whether it did.
func (s *scanner) accept(literal string) bool {
	end := s.offset + len(literal)
	if end > len(s.data) || string(s.data[s.offset:end]) != literal {
		return false
	}
	s.offset = end
	return true
}

func (s *scanner) expect(literal string) {
	if !s.accept(literal) {
		s.failed = true
	}
}

// text reads prefix and a JSON string, and returns the string's contents.
func (s *scanner) text(prefix string) []byte {
	s.expect(prefix)
	s.expect(`"`)
	start := s.offset
	for s.offset < len(s.data) && isPlain(s.data[s.offset]) {
		s.offset++
	}
	text := s.data[start:s.offset]
	s.expect(`"`)
	return text
}

// unsigned reads a decimal number. It fails on a leading zero, which JSON forbids, and on overflow.
func (s *scanner) unsigned() (value uint64) {
	length := 0
	for _, c := range s.rest() {
		digit := uint64(c - '0')
		if digit > 9 {
			break
		}
		if value > math.MaxUint64/10 || value*10 > math.MaxUint64-digit {
			s.failed = true
		}
		value = value*10 + digit
		length++
	}
	if length == 0 || length > 1 && s.data[s.offset] == '0' {
		s.failed = true
	}
	s.offset += length
	return value
}

// scanInt reads prefix and a number that fits in T. It fails on a negative number: no admitted
// session has one in a link, so those are left to encoding/json.
func scanInt[T integer](s *scanner, prefix string) T {
	s.expect(prefix)
	value := s.unsigned()
	if T(value) < 0 || uint64(T(value)) != value {
		s.failed = true
	}
	return T(value)
}

func scanOptionalInt[T integer](s *scanner, prefix string) T {
	if !s.accept(prefix) {
		return 0
	}
	return scanInt[T](s, "")
}

func (s *scanner) optionalPort(prefix string) (p port) {
	if !s.accept(prefix) {
		return p
	}
	p[0] = s.unsigned()
	s.expect(",")
	p[1] = s.unsigned()
	s.expect("]")
	return p
}

func (s *scanner) optionalAddresses(prefix string) []address {
	if !s.accept(prefix) {
		return nil
	}
	start := len(s.buffers.hosts)
	for more := true; more; more = !s.failed && s.accept(",") {
		var host address
		if host.UnmarshalText(s.text("")) != nil {
			s.failed = true
		}
		s.buffers.hosts = append(s.buffers.hosts, host)
	}
	s.expect("]")
	return s.buffers.hosts[start:]
}

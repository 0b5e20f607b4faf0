package topofile

import (
	"fmt"
	"html"
	"regexp"
	"strings"

	"github.com/modacast/modacast/internal/textfile"
)

var gmlToken = regexp.MustCompile(`#[^\n]*|"[^"]*"|\[|\]|[^\s\[\]"]+|"`)

// readGML keeps parallel links whether or not the file declares a multigraph.
func (m *Map) readGML(text []byte) error {
	var open []string
	var key string
	records := map[string][]attributes{}
	for _, span := range gmlToken.FindAllIndex(text, -1) {
		token := string(text[span[0]:span[1]])
		inRecord := len(open) == 2 && open[0] == "graph"
		switch {
		case token[0] == '#':
		case token == "]" && key == "" && len(open) > 0:
			open = open[:len(open)-1]
		case token == "]", token == `"`, key == "" && !isLetter(token[0]):
			return fmt.Errorf("%s: not valid GML: %.40q is out of place", textfile.Position(text, span[0]), token)
		case key == "":
			key = strings.ToLower(token)
		case token == "[":
			if open = append(open, key); len(open) == 2 {
				records[key] = append(records[key], attributes{})
			}
			key = ""
		default:
			if inRecord {
				list := records[open[1]]
				list[len(list)-1].set(key, html.UnescapeString(strings.Trim(token, `"`)))
			}
			key = ""
		}
	}
	if len(open) > 0 || key != "" {
		return fmt.Errorf("not valid GML: the file ends inside %q", strings.Join(append(open, key), " "))
	}
	return m.addZoo(records["node"], records["edge"])
}

func isLetter(b byte) bool { return b|0x20 >= 'a' && b|0x20 <= 'z' || b == '_' }

package drawing

import (
	"bytes"
	"fmt"
	"strings"
)

var dotEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "&", "&amp;", "\n", `\n`)

// DOT returns the tree in Graphviz's DOT language. Nodes are identified by number, so names from the file
// appear only in escaped labels.
func (p Picture) DOT() []byte {
	var out bytes.Buffer
	fmt.Fprintf(&out, "digraph session {\n  label=\"%s\";\n  rankdir=LR;\n  node [shape=box, style=rounded];\n", dotEscapes.Replace(p.title))
	for node := range p.m.Nodes {
		if mark, onTree := p.marks[node]; onTree {
			label := strings.TrimSuffix(p.m.Nodes[node].Name+"\n"+mark.note, "\n")
			fmt.Fprintf(&out, "  n%d [label=\"%s\", color=\"%s\"];\n", node, dotEscapes.Replace(label), mark.colour)
		}
	}
	for _, b := range p.branches {
		fmt.Fprintf(&out, "  n%d -> n%d [label=\"%s\"];\n", b.from, b.to, b.budget+", "+b.rate)
	}
	out.WriteString("}\n")
	return out.Bytes()
}

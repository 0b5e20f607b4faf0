package drawing

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"slices"
)

const (
	titleHeight = 40
	// border is the empty space to the right of the drawing and below it.
	border    = 24
	legendRow = 18
)

// legendEntry explains one colour. Its symbol is a line of the given thickness, or a dot if that is zero.
type legendEntry struct {
	colour    string
	thickness int
	text      string
}

var (
	treeLegend = []legendEntry{
		{sourceColour, 0, "The source's switch"},
		{receiverColour, 0, "A receiver's switch, with the earliest and latest time at which the receiver gets a packet"},
		{treeColour, 0, "Another switch of the tree"},
		{treeColour, 3, "A link of the tree, with its delay budget and its reserved rate"},
	}
	idleLegend = legendEntry{idleColour, 1, "A link that the tree does not use"}
)

// canvas writes SVG elements.
type canvas struct{ bytes.Buffer }

func (c *canvas) line(s segment, colour string, thickness int) {
	fmt.Fprintf(c, `<path d="M%.1f %.1fL%.1f %.1f" stroke="%s" stroke-width="%d"/>`+"\n", s.from.x, s.from.y, s.to.x, s.to.y, colour, thickness)
}

func (c *canvas) dot(at point, colour string, radius int) {
	fmt.Fprintf(c, `<circle cx="%.1f" cy="%.1f" r="%d" fill="%s"/>`+"\n", at.x, at.y, radius, colour)
}

// text writes one line, whose baseline starts at the given point.
func (c *canvas) text(at point, colour, content string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f" fill="%s">`, at.x, at.y, colour)
	_ = xml.EscapeText(c, []byte(content))
	c.WriteString("</text>\n")
}

func (c *canvas) label(l label) {
	size := l.size()
	fmt.Fprintf(c, `<rect class="label" x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill="white" opacity="0.85"/>`+"\n", l.box.low.x, l.box.low.y, size.x, size.y)
	for i, line := range l.lines {
		c.text(point{l.box.low.x + padding, l.box.low.y + float64(i+1)*lineHeight - 1}, l.colour, line)
	}
}

func (c *canvas) legend(entries []legendEntry, top float64) {
	for i, entry := range entries {
		y := top + float64(i)*legendRow
		if entry.thickness == 0 {
			c.dot(point{border + 12, y}, entry.colour, nodeRadius)
		} else {
			c.line(segment{point{border, y}, point{border + 24, y}}, entry.colour, entry.thickness)
		}
		c.text(point{border + 32, y + 4}, "black", entry.text)
	}
}

// SVG draws the tree on top of the whole network, with a legend. If the file gives no usable positions for the
// nodes, SVG draws the tree alone.
func (p Picture) SVG() []byte {
	s := p.scene()
	legend := slices.Clone(treeLegend)
	if s.onMap {
		legend = append(legend, idleLegend)
	}
	corner := s.extent()
	width := max(corner.x, border+textWidth(p.title))
	for _, entry := range legend {
		width = max(width, 2*border+32+textWidth(entry.text))
	}
	legendTop := corner.y + 2*border

	var c canvas
	fmt.Fprintf(&c, `<svg xmlns="http://www.w3.org/2000/svg" width="%.0f" height="%.0f" font-family="monospace" font-size="%d">`+"\n",
		width+border, legendTop+float64(len(legend))*legendRow+border, fontSize)
	c.WriteString(`<rect width="100%" height="100%" fill="white"/>` + "\n")
	c.text(point{border, border}, "black", p.title)
	if s.onMap {
		p.drawNetwork(&c, s.places)
	}
	for _, line := range s.tree {
		c.line(line, treeColour, 3)
	}
	for _, l := range s.labels {
		c.line(l.leader(), linkTextColour, 1)
		c.label(l)
	}
	for node := range p.m.Nodes {
		if mark, onTree := p.marks[node]; onTree {
			c.dot(s.places[node], mark.colour, nodeRadius)
		}
	}
	c.legend(legend, legendTop)
	c.WriteString("</svg>\n")
	return c.Bytes()
}

// drawNetwork draws every link and node that has a place.
func (p Picture) drawNetwork(c *canvas, places map[int]point) {
	for _, link := range p.m.Cables {
		a, hasA := places[link.A]
		b, hasB := places[link.B]
		if hasA && hasB {
			c.line(segment{a, b}, idleColour, 1)
		}
	}
	for node := range p.m.Nodes {
		if at, placed := places[node]; placed {
			c.dot(at, idleColour, 3)
		}
	}
}

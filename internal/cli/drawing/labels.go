package drawing

import (
	"math"
	"slices"

	"golang.org/x/text/width"
)

// The text is in a monospaced font, so that its size is known without the font at hand.
const (
	fontSize   = 11
	charWidth  = 0.61 * fontSize
	lineHeight = 13
	padding    = 2
	nodeRadius = 6
	// farthest is how far from its anchor a label may be put, in pixels.
	farthest = 260
)

// label is some lines of text about the node or link at its anchor.
type label struct {
	lines  []string
	colour string
	anchor point
	// box is where placeLabels has put it.
	box box
}

type box struct{ low, high point }

func boxAround(centre, size point) box {
	return box{point{centre.x - size.x/2, centre.y - size.y/2}, point{centre.x + size.x/2, centre.y + size.y/2}}
}

func (b box) overlaps(other box) bool {
	return b.low.x < other.high.x && other.low.x < b.high.x && b.low.y < other.high.y && other.low.y < b.high.y
}

// nearest returns the point of the box that is nearest to p.
func (b box) nearest(p point) point {
	return point{min(max(p.x, b.low.x), b.high.x), min(max(p.y, b.low.y), b.high.y)}
}

// segment is a straight line that labels should not cover.
type segment struct{ from, to point }

// crosses reports whether a segment passes through a box. It clips the segment to the box, one axis at a time.
func (s segment) crosses(b box) bool {
	enter, leave := 0.0, 1.0
	clip := func(from, to, low, high float64) {
		if from == to {
			if from < low || from > high {
				leave = -1
			}
			return
		}
		first := (low - from) / (to - from)
		second := (high - from) / (to - from)
		enter = max(enter, min(first, second))
		leave = min(leave, max(first, second))
	}
	clip(s.from.x, s.to.x, b.low.x, b.high.x)
	clip(s.from.y, s.to.y, b.low.y, b.high.y)
	return enter <= leave
}

func textWidth(text string) (pixels float64) {
	for _, r := range text {
		pixels += charWidth
		if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
			pixels += charWidth
		}
	}
	return pixels
}

func (l label) size() point {
	size := point{y: float64(len(l.lines))*lineHeight + 2*padding}
	for _, line := range l.lines {
		size.x = max(size.x, textWidth(line)+2*padding)
	}
	return size
}

// leader returns the line from a label to its anchor.
func (l label) leader() segment { return segment{l.box.nearest(l.anchor), l.anchor} }

// placeLabels puts each label as near to its anchor as it can go without covering another label, a node or a
// line. It returns false if some label finds no such place.
func placeLabels(labels []label, nodes []point, lines []segment) bool {
	var taken []box
	for _, node := range nodes {
		taken = append(taken, boxAround(node, point{2 * nodeRadius, 2 * nodeRadius}))
	}
	lines = slices.Clone(lines)
	for i := range labels {
		l := &labels[i]
		isFree := func() bool {
			return l.box.low.x >= 0 && l.box.low.y >= titleHeight &&
				!slices.ContainsFunc(taken, l.box.overlaps) &&
				!slices.ContainsFunc(lines, func(s segment) bool { return s.crosses(l.box) }) &&
				!slices.ContainsFunc(taken[len(nodes):], l.leader().crosses)
		}
		if !l.search(isFree) {
			return false
		}
		taken = append(taken, l.box)
		lines = append(lines, l.leader())
	}
	return true
}

// search moves the label's box around its anchor, in ever wider circles, until isFree accepts it.
func (l *label) search(isFree func() bool) bool {
	const directions, step = 24, 6
	size := l.size()
	for gap := float64(nodeRadius + 1); gap <= farthest; gap += step {
		for turn := range directions {
			// The first direction is up.
			sin, cos := math.Sincos(2 * math.Pi * float64(turn) / directions)
			// This far along the direction, the box's edge touches the anchor.
			touching := min(size.x/2/math.Abs(sin), size.y/2/math.Abs(cos))
			l.box = boxAround(point{l.anchor.x + (touching+gap)*sin, l.anchor.y - (touching+gap)*cos}, size)
			if isFree() {
				return true
			}
		}
	}
	return false
}

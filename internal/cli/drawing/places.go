package drawing

import (
	"math"
	"slices"
)

const (
	margin = 110
	// mapSize is the longer side of a geographic drawing, in pixels.
	mapSize = 1300
	// row is the distance between two leaves of a tree that is drawn without its network.
	row = 84
)

type point struct{ x, y float64 }

// towards returns the point that lies a share of the way to another.
func (p point) towards(other point, share float64) point {
	return point{p.x + share*(other.x-p.x), p.y + share*(other.y-p.y)}
}

// onMap scales the nodes' positions in the file to the drawing. It returns nil if a node of the tree has no
// position, or would hide another.
func (p Picture) onMap() map[int]point {
	places := map[int]point{}
	low := point{math.Inf(1), math.Inf(1)}
	high := point{math.Inf(-1), math.Inf(-1)}
	for node := range p.m.Nodes {
		if at := p.m.Nodes[node].Position; at != nil {
			places[node] = point{at.X, -at.Y}
			low = point{min(low.x, at.X), min(low.y, -at.Y)}
			high = point{max(high.x, at.X), max(high.y, -at.Y)}
		}
	}
	scale := mapSize / max(high.x-low.x, high.y-low.y, 1e-9)
	for node, at := range places {
		places[node] = point{margin + scale*(at.x-low.x), margin + scale*(at.y-low.y)}
	}
	var onTree []point
	for node := range p.marks {
		at, placed := places[node]
		hides := func(other point) bool { return math.Hypot(at.x-other.x, at.y-other.y) < nodeRadius }
		if !placed || slices.ContainsFunc(onTree, hides) {
			return nil
		}
		onTree = append(onTree, at)
	}
	return places
}

// inLayers lays out the tree alone, with columns of the given width. A node's column is its depth. Each leaf has its own row, and every other
// node is centred on the rows of the leaves below it.
func (p Picture) inLayers(column float64) map[int]point {
	children := map[int][]int{}
	places := map[int]point{}
	leaves := 0
	for _, b := range p.branches {
		children[b.from] = append(children[b.from], b.to)
	}
	var place func(node, depth int)
	place = func(node, depth int) {
		first := leaves
		for _, child := range children[node] {
			place(child, depth+1)
		}
		leaves = max(leaves, first+1)
		places[node] = point{column/2 + float64(depth)*column, margin + float64(first+leaves-1)/2*row}
	}
	place(p.root, 0)
	return places
}

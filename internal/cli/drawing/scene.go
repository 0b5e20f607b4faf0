package drawing

import (
	"maps"
	"slices"
)

// scene is a picture with a place for everything in it.
type scene struct {
	places map[int]point
	// onMap says that the places are the file's, so that the links which the tree does not use can be drawn too.
	onMap bool
	// tree has the lines of the tree's links.
	tree   []segment
	labels []label
}

// scene puts the tree on the map, if the file gives positions and there is room there for every label.
// Otherwise it lays out the tree alone.
func (p Picture) scene() scene {
	if places := p.onMap(); places != nil {
		s := scene{places: places, onMap: true}
		for _, b := range p.branches {
			s.tree = append(s.tree, segment{places[b.from], places[b.to]})
		}
		if s.addLabels(p, func(b branch) point { return places[b.from].towards(places[b.to], 0.5) }) {
			return s
		}
	}
	return p.layeredScene()
}

// layeredScene gives each link a vertical and then a horizontal line. The horizontal line is the link's own, and is
// long enough for the link's label and for those of its two nodes.
func (p Picture) layeredScene() scene {
	var widest float64
	for _, l := range p.labels(nil, func(branch) point { return point{} }) {
		widest = max(widest, l.size().x)
	}
	column := 2*widest + 4*nodeRadius
	s := scene{places: p.inLayers(column)}
	for _, b := range p.branches {
		corner := point{s.places[b.from].x, s.places[b.to].y}
		s.tree = append(s.tree, segment{s.places[b.from], corner}, segment{corner, s.places[b.to]})
	}
	s.addLabels(p, func(b branch) point { return point{s.places[b.to].x - column/2, s.places[b.to].y} })
	return s
}

func (s *scene) addLabels(p Picture, anchorOf func(branch) point) (fit bool) {
	var nodes []point
	for node := range p.marks {
		nodes = append(nodes, s.places[node])
	}
	s.labels = p.labels(s.places, anchorOf)
	return placeLabels(s.labels, nodes, s.tree)
}

// labels lists the nodes' labels first, so that they get the nearest places.
func (p Picture) labels(places map[int]point, anchorOf func(branch) point) (labels []label) {
	for _, node := range slices.Sorted(maps.Keys(p.marks)) {
		mark := p.marks[node]
		lines := []string{p.m.Nodes[node].Name}
		if mark.note != "" {
			lines = append(lines, mark.note)
		}
		labels = append(labels, label{lines: lines, colour: mark.colour, anchor: places[node]})
	}
	for _, b := range p.branches {
		labels = append(labels, label{lines: []string{b.budget, b.rate}, colour: linkTextColour, anchor: anchorOf(b)})
	}
	return labels
}

// extent returns the lower right corner of all that the scene has.
func (s *scene) extent() (corner point) {
	for _, at := range s.places {
		corner = point{max(corner.x, at.x), max(corner.y, at.y)}
	}
	for _, l := range s.labels {
		corner = point{max(corner.x, l.box.high.x), max(corner.y, l.box.high.y)}
	}
	return corner
}

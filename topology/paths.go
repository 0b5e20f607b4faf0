package topology

import (
	"math"
	"slices"

	"github.com/modacast/modacast/internal/minheap"
	"github.com/modacast/modacast/openflow"
)

// Paths holds a shortest path from one switch to each that it can reach.
type Paths struct {
	root openflow.DatapathID
	into map[openflow.DatapathID]Link
}

// ShortestPaths runs Dijkstra's algorithm from root. Weights must not be
// negative; a link of infinite weight is not used. The result is deterministic.
func (g *Graph) ShortestPaths(root openflow.DatapathID, weight func(Link) float64) Paths {
	paths := Paths{root: root, into: map[openflow.DatapathID]Link{}}
	distance := map[openflow.DatapathID]float64{root: 0}
	var frontier minheap.Heap[float64, openflow.DatapathID]
	for frontier.Push(0, root); frontier.Len() > 0; {
		reached, at := frontier.Pop()
		if reached > distance[at] {
			continue
		}
		for _, link := range g.LinksFrom(at) {
			through := reached + weight(link)
			if best, seen := distance[link.To.Switch]; !math.IsInf(through, 1) && (!seen || through < best) {
				distance[link.To.Switch], paths.into[link.To.Switch] = through, link
				frontier.Push(through, link.To.Switch)
			}
		}
	}
	return paths
}

// Reaches reports whether there is a path to a switch.
func (p Paths) Reaches(id openflow.DatapathID) bool {
	_, ok := p.into[id]
	return ok || id == p.root
}

// LastLink returns the link by which the path to a switch arrives.
func (p Paths) LastLink(id openflow.DatapathID) (Link, bool) {
	link, ok := p.into[id]
	return link, ok
}

// Tree joins the paths to those of the terminals that can be reached. Each link
// comes after the one that leads to it.
func (p Paths) Tree(terminals []openflow.DatapathID) []Link {
	var tree []Link
	joined := map[openflow.DatapathID]bool{p.root: true}
	for _, at := range terminals {
		branch := len(tree)
		for p.Reaches(at) && !joined[at] {
			joined[at] = true
			tree = append(tree, p.into[at])
			at = p.into[at].From.Switch
		}
		slices.Reverse(tree[branch:])
	}
	return tree
}

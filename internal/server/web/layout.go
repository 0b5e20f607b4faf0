package web

import (
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"

	"gonum.org/v1/gonum/graph"
	"gonum.org/v1/gonum/graph/simple"
	"gonum.org/v1/gonum/graph/traverse"
	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/spatial/r2"
	"gonum.org/v1/gonum/stat/mds"
)

// The layout route needs no token, so these limits bound the work that one request can cause.
const (
	maxNodes     = 1000
	maxLinks     = 10_000
	maxShapeSize = 256 << 10
	// maxScaled is the most nodes for which classical multidimensional scaling is used, because it takes
	// cubic time.
	maxScaled = 300
	// pairMoves is roughly how many comparisons of two nodes one layout may make.
	pairMoves = 15_000_000
	// clearance is the least distance to leave between two nodes, as a fraction of a link's ideal length.
	clearance = 0.6
)

// shape is a graph whose nodes are numbered from 0.
type shape struct {
	Nodes int      `json:"nodes"`
	Links [][2]int `json:"links"`
}

// layoutHandler serves the layout of a posted graph. It computes only one layout at a time.
func layoutHandler() http.Handler {
	semaphore := make(chan struct{}, 1)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var s shape
		err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxShapeSize)).Decode(&s)
		if err == nil {
			err = s.check()
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusUnprocessableEntity)
			return
		}
		select {
		case semaphore <- struct{}{}:
		case <-r.Context().Done():
			return
		}
		places := s.layout()
		<-semaphore
		writeJSON(w, places)
	})
}

func (s shape) check() error {
	if s.Nodes < 1 || s.Nodes > maxNodes || len(s.Links) > maxLinks {
		return fmt.Errorf("the map draws 1 to %d switches and up to %d cables, not %d and %d", maxNodes, maxLinks, s.Nodes, len(s.Links))
	}
	for _, link := range s.Links {
		if min(link[0], link[1]) < 0 || max(link[0], link[1]) >= s.Nodes {
			return fmt.Errorf("link %v names no node", link)
		}
	}
	return nil
}

// layout positions the nodes so that the distance between any two is close to their hop count. It starts
// from classical multidimensional scaling, improves that by stress majorisation, and then separates nodes
// that are still too close. It then tries to remove any crossings. The same graph always gets the same layout.
func (s shape) layout() []r2.Vec {
	hops := s.hops()
	places := initialPlaces(hops)
	rounds := min(pairMoves/(s.Nodes*s.Nodes), 200)
	for range rounds {
		reduceStress(places, hops)
	}
	for range rounds / 4 {
		separate(places)
	}
	return untangle(places, hops, s.Links)
}

// hops returns the hop count between every two nodes. Nodes with no path between them get half of the
// largest hop count, plus one.
func (s shape) hops() *mat.SymDense {
	g := simple.NewUndirectedGraph()
	for node := range s.Nodes {
		g.AddNode(simple.Node(node))
	}
	for _, link := range s.Links {
		if link[0] != link[1] {
			g.SetEdge(simple.Edge{F: simple.Node(link[0]), T: simple.Node(link[1])})
		}
	}
	hops := mat.NewSymDense(s.Nodes, nil)
	for from := range s.Nodes {
		new(traverse.BreadthFirst).Walk(g, simple.Node(from), func(to graph.Node, depth int) bool {
			hops.SetSym(from, int(to.ID()), float64(depth))
			return false
		})
	}
	apart := mat.Max(hops)/2 + 1
	for i := range s.Nodes {
		for j := range i {
			if hops.At(i, j) == 0 {
				hops.SetSym(i, j, apart)
			}
		}
	}
	return hops
}

// initialPlaces returns the positions that the layout starts from. It adds a little jitter, because nodes
// with the same neighbours would otherwise coincide.
func initialPlaces(hops *mat.SymDense) []r2.Vec {
	var scaled mat.Dense
	places := make([]r2.Vec, hops.SymmetricDim())
	axes := 0
	if len(places) > 2 && len(places) <= maxScaled {
		axes, _ = mds.TorgersonScaling(&scaled, nil, hops)
	}
	random := rand.New(rand.NewPCG(1, 1))
	for i := range places {
		places[i] = r2.Vec{X: random.Float64() / 50, Y: random.Float64() / 50}
		if axes >= 2 {
			places[i] = r2.Add(places[i], r2.Vec{X: scaled.At(i, 0), Y: scaled.At(i, 1)})
		} else {
			// Without scaling, put the nodes in columns by their hop count from the first node.
			places[i] = r2.Add(places[i], r2.Vec{X: hops.At(0, i), Y: random.Float64()})
		}
	}
	return places
}

// reduceStress does one round of stress majorisation. Each other node suggests a position at the ideal
// distance from itself. A node moves to the mean of those positions, weighted by the inverse square of the
// hop counts.
func reduceStress(places []r2.Vec, hops *mat.SymDense) {
	for i := range places {
		var sum r2.Vec
		var total float64
		for j, other := range places {
			away := r2.Sub(places[i], other)
			if length := math.Sqrt(r2.Norm2(away)); length > 0 {
				ideal := hops.At(i, j)
				weight := 1 / (ideal * ideal)
				sum = r2.Add(sum, r2.Scale(weight, r2.Add(other, r2.Scale(ideal/length, away))))
				total += weight
			}
		}
		if total > 0 {
			places[i] = r2.Scale(1/total, sum)
		}
	}
}

// separate pushes apart every two nodes that are closer than clearance.
func separate(places []r2.Vec) {
	for i := range places {
		for j := range i {
			away := r2.Sub(places[i], places[j])
			if length := math.Sqrt(r2.Norm2(away)); length > 0 && length < clearance {
				push := r2.Scale((clearance-length)/length/2, away)
				places[i] = r2.Add(places[i], push)
				places[j] = r2.Sub(places[j], push)
			}
		}
	}
}

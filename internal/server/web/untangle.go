package web

import (
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/spatial/r2"
)

const (
	// maxUntangled is the most nodes for which a drawing without crossings is sought.
	maxUntangled = 40
	// An attempt moves each node about sweeps times. All attempts together make at most annealMoves moves.
	sweeps      = 600
	annealMoves = 100_000
	// An attempt cools between these temperatures, which have the unit of energy.
	hottest, coldest = 6, 0.001
	// crossingCost is the energy of one crossing. A link that is twice its ideal length has the energy 1.
	crossingCost = 20
	// crowdingCost is the energy of a node that lies on a link. It falls to zero at the distance clearance.
	crowdingCost = 12
)

// drawing is a graph with a place for each node.
type drawing struct {
	places []r2.Vec
	links  [][2]int
	hops   *mat.SymDense
}

// untangle returns places at which no links cross, or the given places if it finds none. It uses simulated
// annealing, which is a heuristic, so it can miss the drawing of a planar graph.
func untangle(places []r2.Vec, hops *mat.SymDense, links [][2]int) []r2.Vec {
	if len(places) > maxUntangled {
		return places
	}
	d := drawing{places: places, links: distinct(links), hops: hops}
	// By Euler's formula, a planar graph of n nodes has at most 3n-6 links.
	if len(d.links) > 3*len(places)-6 || d.crossings() == 0 {
		return places
	}
	random := rand.New(rand.NewPCG(1, 1))
	best := places
	least := math.Inf(1)
	for range annealMoves / (sweeps * len(places)) {
		d.places = slices.Clone(places)
		d.anneal(random)
		if energy := d.energy(); energy < least && d.crossings() == 0 {
			best = d.places
			least = energy
		}
	}
	return best
}

// distinct returns the links in order, without loops and parallel links.
func distinct(links [][2]int) (list [][2]int) {
	for _, link := range links {
		if link[0] != link[1] {
			list = append(list, [2]int{min(link[0], link[1]), max(link[0], link[1])})
		}
	}
	slices.SortFunc(list, func(a, b [2]int) int { return slices.Compare(a[:], b[:]) })
	return slices.Compact(list)
}

// anneal moves nodes at random. It keeps a move that raises the energy with a chance that falls as it cools.
func (d drawing) anneal(random *rand.Rand) {
	for sweep := range sweeps {
		temperature := hottest * math.Pow(coldest/hottest, float64(sweep)/sweeps)
		for node, old := range d.places {
			before := d.energyAt(node)
			step := r2.Vec{X: random.NormFloat64(), Y: random.NormFloat64()}
			d.places[node] = r2.Add(old, r2.Scale(min(1.5*math.Sqrt(temperature), 1.5), step))
			if d.energyAt(node)-before > temperature*random.ExpFloat64() {
				d.places[node] = old
			}
		}
	}
}

func (d drawing) energy() (sum float64) {
	for node := range d.places {
		sum += d.energyAt(node)
	}
	return sum
}

// energyAt sums the terms that depend on one node's place: stress, crossings, and nodes that are close to links.
func (d drawing) energyAt(node int) (sum float64) {
	for other, place := range d.places {
		if other != node {
			strain := math.Sqrt(r2.Norm2(r2.Sub(place, d.places[node])))/d.hops.At(node, other) - 1
			sum += strain * strain
		}
	}
	for _, link := range d.links {
		if link[0] != node && link[1] != node {
			sum += d.crowding(node, link)
			continue
		}
		sum += crossingCost * float64(d.crossingsOf(link))
		for other := range d.places {
			if link[0] != other && link[1] != other {
				sum += d.crowding(other, link)
			}
		}
	}
	return sum
}

func (d drawing) crowding(node int, link [2]int) float64 {
	along := r2.Sub(d.places[link[1]], d.places[link[0]])
	offset := r2.Sub(d.places[node], d.places[link[0]])
	nearest := r2.Scale(min(max(r2.Dot(offset, along)/r2.Norm2(along), 0), 1), along)
	lack := max(1-math.Sqrt(r2.Norm2(r2.Sub(offset, nearest)))/clearance, 0)
	return crowdingCost * lack * lack
}

func (d drawing) crossings() (count int) {
	for _, link := range d.links {
		count += d.crossingsOf(link)
	}
	return count / 2
}

func (d drawing) crossingsOf(link [2]int) (count int) {
	for _, other := range d.links {
		if d.separates(link, other) && d.separates(other, link) {
			count++
		}
	}
	return count
}

// separates reports whether the ends of other lie strictly on opposite sides of the line through link.
func (d drawing) separates(link, other [2]int) bool {
	if slices.Contains(link[:], other[0]) || slices.Contains(link[:], other[1]) {
		return false
	}
	origin := d.places[link[0]]
	along := r2.Sub(d.places[link[1]], origin)
	return r2.Cross(along, r2.Sub(d.places[other[0]], origin))*r2.Cross(along, r2.Sub(d.places[other[1]], origin)) < 0
}

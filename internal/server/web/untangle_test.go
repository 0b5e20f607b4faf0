package web_test

import (
	"encoding/json"
	"fmt"
	"math/cmplx"
	"math/rand/v2"
	"testing"
)

func TestRingsHaveNoCrossings(t *testing.T) {
	try := func(nodes int, chords ...[2]int) {
		// Switches are rarely numbered in the order of their ring.
		for _, order := range [][]int{nil, rand.New(rand.NewPCG(1, uint64(nodes))).Perm(nodes)} {
			links := append([][2]int{}, chords...)
			for i := range nodes {
				links = append(links, [2]int{i, (i + 1) % nodes})
			}
			for i, link := range links {
				if order != nil {
					links[i] = [2]int{order[link[0]], order[link[1]]}
				}
			}
			if fault := tangleIn(t, nodes, links); fault != "" {
				t.Errorf("a ring of %d with the chords %v in the order %v: %s", nodes, chords, order, fault)
			}
		}
	}
	for nodes := 4; nodes <= 30; nodes++ {
		try(nodes)
	}
	try(6, [2]int{0, 3}, [2]int{1, 4}) // the demo
	try(4, [2]int{0, 2}, [2]int{1, 3})
	try(12, [2]int{0, 6}, [2]int{3, 9})
}

// tangleIn lays a graph out, and describes two links that cross or a node that touches a link.
func tangleIn(t *testing.T, nodes int, links [][2]int) string {
	listed, _ := json.Marshal(links)
	var places []struct{ X, Y float64 }
	check(t, json.Unmarshal(ask(t, "POST /page/layout", fmt.Sprintf(`{"nodes": %d, "links": %s}`, nodes, listed)).Body.Bytes(), &places))
	at := func(node int) complex128 { return complex(places[node].X, places[node].Y) }
	for _, link := range links {
		// In these coordinates the link runs from 0 to 1 on the real axis.
		span := at(link[1]) - at(link[0])
		relative := func(node int) complex128 { return (at(node) - at(link[0])) / span }
		for node := range nodes {
			p := relative(node)
			if gap := cmplx.Abs((p - complex(min(max(real(p), 0), 1), 0)) * span); node != link[0] && node != link[1] && gap < 0.3 {
				return fmt.Sprintf("node %d is %.2f from the link %v", node, gap, link)
			}
		}
		for _, other := range links {
			p, q := relative(other[0]), relative(other[1])
			if x := real(p) + real(q-p)*imag(p)/imag(p-q); imag(p)*imag(q) < -1e-9 && x > 0 && x < 1 {
				return fmt.Sprintf("the links %v and %v cross", link, other)
			}
		}
	}
	return ""
}

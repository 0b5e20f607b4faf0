package verify

import (
	"fmt"

	"github.com/modacast/modacast/solver"
)

// vertex is a node of the problem's tree. Its link field is the index of the link into it.
type vertex struct {
	name          string
	link, depth   int
	isDestination bool
	parent        *vertex
	// jump is a skip pointer to an ancestor. It is chosen so that any ancestor can be reached in a
	// logarithmic number of steps.
	jump     *vertex
	children []*vertex

	latest, earliest int64
	last, first      *vertex
	price            float64

	// These are set only in a problem with runs.
	runTimes
}

type tree struct {
	solver.Problem
	// order lists the vertices with parents before their children. The source is first.
	order  []*vertex
	byName map[string]*vertex
	// tolerance is the largest difference in total cost that counts as rounding error.
	tolerance float64
	// hasRuns says that some link joins a run.
	hasRuns bool
	// hasChoices says that some link may take only listed budgets.
	hasChoices bool
}

func newTree(p solver.Problem) *tree {
	root := &vertex{name: p.Source}
	root.jump = root
	t := &tree{Problem: p, order: []*vertex{root}, byName: map[string]*vertex{p.Source: root}}
	for i, link := range p.Links {
		t.byName[link.To] = &vertex{name: link.To, link: i}
		t.hasRuns = t.hasRuns || link.JoinsRun
		if _, listed := link.Cost.(solver.Choices); listed {
			t.hasChoices = true
		}
	}
	for _, link := range p.Links {
		parent := t.byName[link.From]
		v := t.byName[link.To]
		v.parent = parent
		parent.children = append(parent.children, v)
	}
	for _, name := range p.Destinations {
		t.byName[name].isDestination = true
	}
	for i := 0; i < len(t.order); i++ {
		parent := t.order[i]
		for _, v := range parent.children {
			v.depth = parent.depth + 1
			v.jump = parent
			if parent.depth-parent.jump.depth == parent.jump.depth-parent.jump.jump.depth {
				v.jump = parent.jump.jump
			}
			t.order = append(t.order, v)
		}
	}
	return t
}

func (t *tree) destination(name string) (*vertex, error) {
	if v := t.byName[name]; v != nil && v.isDestination {
		return v, nil
	}
	return nil, fmt.Errorf("%q is not a destination", name)
}

// fork returns the lowest common ancestor of two vertices, where the paths to them diverge. It takes
// logarithmic time.
func fork(a, b *vertex) *vertex {
	if a.depth < b.depth {
		a, b = b, a
	}
	for a.depth > b.depth {
		if a.jump.depth >= b.depth {
			a = a.jump
		} else {
			a = a.parent
		}
	}
	for a != b {
		if a.jump != b.jump {
			a = a.jump
			b = b.jump
		} else {
			a = a.parent
			b = b.parent
		}
	}
	return a
}

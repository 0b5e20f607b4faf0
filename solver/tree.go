package solver

import (
	"errors"
	"fmt"
)

// tree is a checked problem. Node 0 is the source, and parents come before
// their children. A link is known by the node that it leads to.
type tree struct {
	Problem
	parent      []int
	linkIndex   []int
	destination []bool
}

func (t *tree) link(node int) *Link { return &t.Links[t.linkIndex[node]] }

func newTree(p Problem) (*tree, error) {
	if err := checkValues(p); err != nil {
		return nil, err
	}
	into := make(map[string]int, len(p.Links))
	children := make(map[string][]int, len(p.Links))
	for i, link := range p.Links {
		if link.To == p.Source {
			return nil, fmt.Errorf("link %s->%s leads into the source", link.From, link.To)
		}
		if other, seen := into[link.To]; seen {
			return nil, fmt.Errorf("node %q has two links into it, from %q and %q", link.To, p.Links[other].From, link.From)
		}
		into[link.To] = i
		children[link.From] = append(children[link.From], i)
	}

	t := &tree{Problem: p, parent: []int{-1}, linkIndex: []int{-1}}
	names, number := []string{p.Source}, map[string]int{p.Source: 0}
	for node := 0; node < len(names); node++ {
		for _, i := range children[names[node]] {
			number[p.Links[i].To] = len(names)
			names = append(names, p.Links[i].To)
			t.parent, t.linkIndex = append(t.parent, node), append(t.linkIndex, i)
		}
	}
	for _, link := range p.Links {
		if _, reached := number[link.To]; !reached {
			return nil, explainUnreached(p, into, link)
		}
	}

	t.destination = make([]bool, len(names))
	for _, name := range p.Destinations {
		node, known := number[name]
		if !known {
			return nil, fmt.Errorf("destination %q is not a node of the tree", name)
		}
		t.destination[node] = true
	}
	for node, name := range names {
		if len(children[name]) == 0 && !t.destination[node] {
			return nil, fmt.Errorf("leaf %q is not a destination", name)
		}
	}
	return t, nil
}

// explainUnreached walks up from a link that the source does not reach.
func explainUnreached(p Problem, into map[string]int, link Link) error {
	for range p.Links {
		above, exists := into[link.From]
		if !exists {
			return fmt.Errorf("link %s->%s starts at %q, which is neither the source nor the end of a link", link.From, link.To, link.From)
		}
		link = p.Links[above]
	}
	return fmt.Errorf("link %s->%s is part of a cycle", link.From, link.To)
}

func checkValues(p Problem) error {
	if p.Model != Held && p.Model != WorkConserving {
		return fmt.Errorf("unknown model %d", p.Model)
	}
	if len(p.Destinations) == 0 {
		return errors.New("there are no destinations")
	}
	if err := checkRange("max_delay", p.MaxDelay); err != nil {
		return err
	}
	if p.MaxSkew != nil {
		if err := checkRange("max_skew", *p.MaxSkew); err != nil {
			return err
		}
	}
	for _, link := range p.Links {
		err := errors.Join(checkRange("propagation", link.Propagation), checkRange("variation", link.Variation),
			checkRange("min_budget", link.MinBudget))
		if err != nil {
			return fmt.Errorf("link %s->%s: %w", link.From, link.To, err)
		}
		if err := checkCost(link); err != nil {
			return fmt.Errorf("cost of link %s->%s: %w", link.From, link.To, err)
		}
	}
	return nil
}

func checkRange(name string, value int64) error {
	if value < 0 || value > MaxValue {
		return fmt.Errorf("%s is %d, but must be from 0 to 2^40", name, value)
	}
	return nil
}

// cumulative sums a quantity over the links from the source to each node.
func (t *tree) cumulative(perLink func(node int) int64) []int64 {
	total := make([]int64, len(t.parent))
	for node := 1; node < len(total); node++ {
		total[node] = total[t.parent[node]] + perLink(node)
	}
	return total
}

package solver

import "math"

var everything = math.Inf(1)

// A certificate prices literal constraints, each on a leaf or on a leaf and an
// early destination. Every leaf's link has a price; pairing deals those out to
// the caps above, and what is left at the root to the bound on delay.

// pair is a priced constraint. early is -1 for the bound on delay. anchor is
// the node whose delay the constraint ties to late's.
type pair struct {
	late, early, anchor int32
	price               float64
}

// supply is a list of leaves with price left to deal out. Zero ends a list,
// since the root is never in one.
type supply struct{ head, tail int32 }

type pairing struct {
	*capped
	left  []float64
	next  []int32
	pairs []pair
}

func newPairing(c *capped) *pairing {
	return &pairing{capped: c, left: make([]float64, len(c.nodes)), next: make([]int32, len(c.nodes)), pairs: make([]pair, 0, len(c.nodes))}
}

func (p *pairing) leaf(at int32) supply {
	if p.left[at] = p.nodes[at].weight; p.left[at] == 0 || at == 0 {
		return supply{}
	}
	return supply{at, at}
}

func (p *pairing) join(first, second supply) supply {
	if first.head == 0 {
		return second
	}
	if second.head != 0 {
		p.next[first.tail], first.tail = second.head, second.tail
	}
	return first
}

// deal pairs up to amount from a supply with one constraint, and returns what it
// could not. Remains that are only rounding are dropped.
func (p *pairing) deal(from *supply, amount float64, early, anchor int32) float64 {
	for whole := amount; from.head != 0 && amount > 0; {
		at := from.head
		price := smaller(amount, p.left[at])
		if late := p.nodes[at].origin; late != early {
			p.pairs = append(p.pairs, pair{late, early, anchor, price})
		}
		if p.left[at] -= price; p.left[at] <= tie*p.nodes[at].weight {
			from.head = p.next[at]
		}
		if amount -= price; amount < tie*whole {
			return 0
		}
	}
	return amount
}

// capPrice is how much of its supply a node's cap takes. Under a link with no
// price that is all of it, whatever rounding has done.
func (n *node) capPrice() float64 {
	if n.price == 0 && n.weight > 0 {
		return everything
	}
	return n.weight - n.price
}

func (t *tree) certificate(pairs []pair) *Certificate {
	delays := 0
	for _, p := range pairs {
		if p.early < 0 {
			delays++
		}
	}
	certificate := &Certificate{Delay: make([]DelayPrice, 0, delays), Skew: make([]SkewPrice, 0, len(pairs)-delays)}
	for _, p := range pairs {
		if p.early < 0 {
			certificate.Delay = append(certificate.Delay, DelayPrice{t.name(p.late), p.price})
		} else {
			certificate.Skew = append(certificate.Skew, SkewPrice{t.name(p.late), t.name(p.early), p.price})
		}
	}
	return certificate
}

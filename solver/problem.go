// Package solver solves MODA exactly: it splits a multicast tree's delay and
// skew bounds into per-link delay budgets at least total cost.
//
// The problem is from Tran and Harris, "Near-optimal allocation of delay
// requirements on multicast trees". Delays are integers in any one unit.
//
// The package keeps no state between calls, does no I/O and starts no goroutines.
// [Solve] runs on the caller's goroutine and calls each link's [Cost] there, with no
// lock held. Calls may run concurrently if their costs allow it. The only other parts
// of modacast that it uses are a tree numbering and a heap.
package solver

import "fmt"

const (
	// MaxValue is the largest delay that a problem may state.
	MaxValue = 1 << 40
	// MaxLinks is the most links that a problem may have, so that no sum overflows.
	MaxLinks = 1 << 20
)

// Model says how early a packet can cross a link.
type Model int

const (
	// Held links take at least their budget less their variation. That is true
	// only of a network that holds early packets back.
	Held Model = iota
	// WorkConserving links take at least their propagation delay, as plain
	// queues and meters do.
	WorkConserving
)

func (m Model) String() string {
	switch m {
	case Held:
		return "held"
	case WorkConserving:
		return "work-conserving"
	}
	return fmt.Sprintf("Model(%d)", int(m))
}

// Link is a link of the tree, pointing away from the source.
type Link struct {
	From, To string
	// A budget is at least Propagation + Variation, and at least MinBudget.
	Propagation, Variation, MinBudget int64
	Cost                              Cost
	// JoinsRun says that the link continues the run of guaranteed-rate queues
	// that the link feeding it belongs to. Otherwise the link starts a run.
	//
	// A link's fixed part is Propagation + Variation, and its wait is the rest of
	// its budget. A path takes at most the sum of its fixed parts plus, for each
	// run that it crosses, the largest wait among its links in that run. For skew,
	// the path starts where the paths to the two destinations part.
	//
	// JoinsRun needs the WorkConserving model, and a link that feeds this one. A
	// problem with [Choices] cannot have it.
	JoinsRun bool
}

// LeastBudget returns the smallest budget that the link allows.
func (l Link) LeastBudget() int64 { return max(l.Propagation+l.Variation, l.MinBudget) }

// Problem is a tree and the bounds that its budgets must keep.
type Problem struct {
	Source string
	// Destinations must include every leaf, and may include other nodes.
	Destinations []string
	// Links may come in any order.
	Links []Link
	// MaxDelay bounds the latest arrival at each destination. That is the sum of
	// the budgets from the source, unless a link joins a run.
	MaxDelay int64
	// MaxSkew, unless nil, bounds how much later one destination can get a
	// packet than another.
	MaxSkew *int64
	Model   Model
}

// Validate returns the error that [Solve] would give for a malformed problem.
func (p Problem) Validate() error {
	t, err := newTree(p)
	if err != nil {
		return err
	}
	return t.checkChoices()
}

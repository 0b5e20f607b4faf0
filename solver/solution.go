package solver

import "fmt"

// Status says what is known about a problem.
type Status int

const (
	// Optimal means that no budgets cost less.
	Optimal Status = iota + 1
	// Infeasible means that no budgets keep the bounds.
	Infeasible
	// Feasible means that a heuristic's budgets keep the bounds.
	Feasible
	// Unknown means that a heuristic found no budgets that keep the bounds.
	Unknown
)

func (s Status) String() string {
	if s < Optimal || s > Unknown {
		return fmt.Sprintf("Status(%d)", int(s))
	}
	return [...]string{Optimal: "optimal", Infeasible: "infeasible", Feasible: "feasible", Unknown: "unknown"}[s]
}

// Solution is the answer to a [Problem].
type Solution struct {
	Status Status
	// Budgets are in the order of the problem's links.
	Budgets []int64
	Cost    float64
	// Certificate proves [Solve]'s budgets optimal. A problem with [Choices] has none.
	Certificate *Certificate
	// Conflict proves the problem infeasible, and says what would work.
	Conflict *Conflict
}

// Certificate is a solution of the dual problem: a price on each constraint
// that binds. A link's own price is the sum of those that its budget counts
// towards. Budgets are optimal if every priced constraint is met exactly, and
// each budget minimises its link's cost plus price times budget.
type Certificate struct {
	Delay []DelayPrice
	Skew  []SkewPrice
	// Runs takes the place of Delay and Skew if any link joins a run.
	Runs []RunPrice
}

// RunPrice prices the stretch of a path that lies in one run. It names links by
// their To. Let latest(l) be the longest time from the upper end of link l, through
// l, to a destination. The priced constraint is
//
//	latest(First) >= the stretch's fixed parts + the wait of Longest + latest(End)
//
// Longest is First, or a link below it in the same run. End is either the first link
// of the next run, or the stretch's own last link, and then latest(End) is left out.
//
// The price counts towards the budget of Longest. The prices of the stretches that
// begin with a link must add up to those of the stretches that lead into it. They
// may add up to more where MaxDelay or MaxSkew lets latest(First) grow no further.
type RunPrice struct {
	First, Longest, End string
	Price               float64
}

// DelayPrice prices the bound on one destination's delay.
type DelayPrice struct {
	Destination string
	Price       float64
}

// SkewPrice prices the bound on how much later Late can get a packet than Early.
type SkewPrice struct {
	Late, Early string
	Price       float64
}

// Conflict is a part of a problem that is infeasible by itself.
//
// If a link has none of its [Choices] left, the conflict is that link and a destination
// below it, and no bounds would work. With Choices in the Held model, a conflict may
// need more than four destinations, and it leaves out any bound that could not be
// found within the work limit.
type Conflict struct {
	// Destinations lists at most four destinations whose bounds cannot all be kept.
	Destinations []string
	// Links lists the links whose delays cause the conflict, as indexes into Problem.Links.
	Links []int
	// LeastMaxDelay and LeastMaxSkew each make the whole problem feasible while
	// the other bound stays as it is. Each is nil if no such value exists.
	LeastMaxDelay, LeastMaxSkew *int64
	// Both is set if neither bound can be raised alone. It has the least
	// MaxSkew that any MaxDelay allows, and the least MaxDelay for that.
	Both *Bounds
}

// Bounds is a MaxDelay with a MaxSkew.
type Bounds struct{ MaxDelay, MaxSkew int64 }

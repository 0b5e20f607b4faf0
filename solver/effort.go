package solver

import (
	"context"
	"errors"
	"fmt"
)

// ErrWorkLimit is wrapped by the error that [Solve] gives for a problem with [Choices]
// that is too hard to solve exactly. Such problems are NP-hard.
var ErrWorkLimit = errors.New("the problem is too hard to solve exactly within the work limit")

const (
	// maxSteps bounds the time of a search over choices, and maxKept bounds its memory.
	maxSteps = 1 << 29
	maxKept  = 1 << 22
	// A step is about one comparison. Evaluating a cost, offering a window and sorting one count for several.
	stepsPerCost  = 4
	stepsPerOffer = 8
	stepsPerSort  = 64
	// stepsPerPoll is the number of steps between two looks at the context.
	stepsPerPoll = 1 << 14
)

// effort counts the work of a search over choices. The count does not depend on the
// machine, so a problem that is solved once is always solved.
type effort struct {
	ctx             context.Context
	steps, nextPoll int64
}

// spend accounts for steps that are about to be taken, and for the number of partial
// solutions that are in memory. It returns an error if the search must stop.
func (e *effort) spend(steps, kept int64) error {
	const advice = "state the delays in a coarser unit, or list fewer choices"
	e.steps += steps
	switch {
	case kept > maxKept:
		return fmt.Errorf("%w of %d partial solutions: %s", ErrWorkLimit, maxKept, advice)
	case e.steps > maxSteps:
		return fmt.Errorf("%w of %d steps: %s", ErrWorkLimit, maxSteps, advice)
	case e.steps < e.nextPoll:
		return nil
	}
	e.nextPoll = e.steps + stepsPerPoll
	return e.ctx.Err()
}

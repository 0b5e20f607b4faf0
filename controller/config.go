package controller

import (
	"time"

	"github.com/modacast/modacast/qos"
)

// Config sets up a [Controller].
type Config struct {
	// Allowance is added to every link's budget to cover the switches' scheduling noise.
	// [SwitchState.Allowance] replaces it for one switch.
	Allowance time.Duration
	// Budgets is the rule for requests that name none. The zero value means [BurstOnce].
	Budgets BudgetRule
	// Layout is the part of each switch's tables and ids that modacast uses. The zero value means [qos.DefaultLayout].
	Layout qos.Layout
	// Recorded makes the controller track changed records for [Controller.Unsaved].
	Recorded bool
	// Baseline turns parts of modacast's planning off, for comparison. The bounds are still guaranteed.
	Baseline Baseline
}

// Baseline is a set of flags, each of which replaces a part of the planning with a simpler method.
type Baseline uint8

const (
	// ShortestPaths takes the tree of least fixed delay over the links that have
	// room, instead of searching.
	ShortestPaths Baseline = 1 << iota
	// EqualSplit shares each path's slack equally among its links, instead of
	// solving MODA. It implies [Additive].
	EqualSplit
	// OneClass gives a session the same class on every port with fixed queues: the cheapest that meets the bounds.
	OneClass
	// GreedyClasses chooses those classes one link at a time, from the source on.
	GreedyClasses
)

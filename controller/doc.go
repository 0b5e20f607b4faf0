// Package controller admits, changes and repairs sessions, and works out each switch's desired state.
//
// A [Controller] owns the sessions and the ledger of their reservations. It does no I/O, reads no clock and
// starts no goroutine: the caller passes in the [Network] and the time, and installs the result. It calls
// package topology for the graph, package qos for the link model, the ledger and the rules, and package
// solver to split a tree's bounds into link budgets.
//
// # Trees and stages
//
// A change to a session that needs new links or budgets makes a new [Session], which is installed beside
// the old one. The caller takes it through the stages with [Controller.Advance]: see [Stage].
//
//	Admit, Revise or Mend --> Preparing --> Opening --> Active --> Closing --> Remove
//
// [Controller.Review] finds the sessions that a change in the network has degraded, [Controller.Due] says
// which to repair now, and [Controller.Mend] repairs one. [Controller.Changes] returns a switch's desired
// state, and [Controller.Unsaved] returns the records to store.
//
// # Planning
//
// A plan takes four steps. The planner lists the links that the session can use, with their delays and
// prices. A local search finds a cheap tree that can meet the bounds. The solver gives that tree's links
// their budgets. Each budget then becomes a queue with a guaranteed rate. On a port with fixed queues, the
// allowed budgets are those of its classes: see classproblem.go.
//
// # Goroutines
//
// Only one goroutine at a time may call a Controller's methods. [Decision.Search] works on a snapshot, so
// any number of searches can run on other goroutines meanwhile. A [Session], a [View], a [Recipe] and the
// result of [Controller.Totals] are immutable, and any goroutine may read them.
package controller

// Package priority tests whether a port's fixed queues are served in strict priority. It needs only OpenFlow: it
// fills two queues with packet-outs, and reads their counters while they drain.
//
// A [Tester] owns only the fact that a test is running. A test runs on its caller's goroutine, and calls its switch.
package priority

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/plugin/internal/discovery"
	"github.com/modacast/modacast/plugin/internal/snapshot"
	"github.com/modacast/modacast/plugin/internal/switchsync"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// longestTest is less than an HTTP client waits.
const longestTest = 20 * time.Second

// Verdict says how a port serves two queues.
type Verdict string

// The verdicts.
const (
	// Strict means that the lower queue waited while the higher had frames.
	Strict Verdict = "strict"
	// NotStrict means that the lower queue kept sending while the higher had frames.
	NotStrict Verdict = "not-strict"
	// Uncounted means that a queue counted none of the frames that were sent to it.
	Uncounted Verdict = "uncounted"
	// Unknown means that the two queues never had a backlog together for long enough to tell.
	Unknown Verdict = "unknown"
)

// Pair is the result for a queue and the next lower one.
type Pair struct {
	Higher, Lower qos.QueueID
	Verdict       Verdict
	// HigherSent and LowerSent are what the queues sent while both had a backlog.
	HigherSent, LowerSent topology.Size
}

// Tester runs one test at a time. It is safe for concurrent use.
type Tester struct {
	Switches  *switchsync.Pool
	Discovery *discovery.Service
	Snapshots *snapshot.Store

	running atomic.Bool
}

var errUnderTest = errors.New("its priorities are being tested, which takes a few seconds")

// Test compares each of a port's classes with the next lower one, and the lowest with queue 0.
func (t *Tester) Test(ctx context.Context, id topology.PortID) ([]Pair, error) {
	if !t.running.CompareAndSwap(false, true) {
		return nil, errors.New("another port's priorities are being tested")
	}
	defer t.running.Store(false)

	network := controller.Network{Graph: t.Discovery.Graph(), Switches: t.Switches.States()}
	egress, err := network.Egress(id)
	if err != nil {
		return nil, fmt.Errorf("the port cannot be used: %w", err)
	}
	if egress.Classes == nil {
		return nil, fmt.Errorf("%w: the port does not have fixed queues", controller.ErrInvalid)
	}
	if err := t.checkIdle(id); err != nil {
		return nil, err
	}
	connection, giveBack, err := t.Switches.Withhold(id, errUnderTest)
	if err != nil {
		return nil, err
	}
	defer giveBack()
	ctx, cancel := context.WithTimeout(ctx, longestTest)
	defer cancel()

	port, _ := network.Graph.Port(id)
	loader := newLoader(connection, port, egress)
	loader.mayLoad = func() error { return t.checkIdle(id) }
	classes := egress.Classes.List
	pairs := make([]Pair, len(classes))
	for i, class := range classes {
		var lower qos.QueueID
		if i+1 < len(classes) {
			lower = classes[i+1].Queue
		}
		pairs[i], err = loader.compare(ctx, class.Queue, lower)
		if err != nil {
			return nil, err
		}
	}
	return pairs, nil
}

// checkIdle returns an error if a session uses a port's link. The other direction counts too, because the load
// delays the probes by which the whole link is timed.
func (t *Tester) checkIdle(id topology.PortID) error {
	ledger := t.Snapshots.Totals().Ledger
	if ledger.Reserved(id) > 0 || ledger.Entering(id) > 0 {
		return fmt.Errorf("%w: sessions cross the port, and the load would break their bounds; remove them first", controller.ErrInvalid)
	}
	return nil
}

package forward

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/bell"
	"github.com/modacast/modacast/plugin/internal/reconcile"
)

const (
	// An audit reads a switch's rules back and repairs them. The time between audits starts at
	// auditInterval, and grows by auditInterval for every switchesPerAudit connected switches.
	auditInterval    = 2 * time.Second
	switchesPerAudit = 100
	// maxSyncWait is how long punted packets wait for a slow switch to confirm its rules.
	maxSyncWait = 200 * time.Millisecond
)

// worker installs the desired rules on one switch. Each switch has its own worker, so that a slow
// switch delays no other.
type worker struct {
	sw   Switch
	wake bell.Bell
	// oneTable says that the switch lacks the tables for the pipeline, so its rules are flattened.
	oneTable bool

	mu sync.Mutex
	// desired are the rules to install, and generation counts their changes.
	desired    openflow.Rules
	generation int
	// floods are the ports on which the desired rules flood.
	floods []openflow.PortNo
	// mayFlood holds floods, and also the earlier flood ports whose removal the switch has not
	// yet confirmed.
	mayFlood map[openflow.PortNo]bool
	// synced is nil while the switch has the desired rules. Otherwise it is closed when the switch
	// confirms them, and behindSince is when the switch fell behind.
	synced      chan struct{}
	behindSince time.Time
	// inspected says that the switch's existing rules have been read since this controller took
	// charge. inherited holds those rules, if there were any, until takeOver.
	inspected bool
	inherited *inheritedRules
}

func newWorker(sw Switch) *worker {
	return &worker{sw: sw, wake: bell.New(), mayFlood: map[openflow.PortNo]bool{}}
}

// setDesired gives the worker the rules to install, and the ports on which they flood.
func (w *worker) setDesired(rules openflow.Rules, floods []openflow.PortNo) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.generation > 0 && w.inspected && w.inherited == nil && sameRules(w.desired, rules) {
		return
	}
	w.desired = rules
	w.floods = floods
	w.generation++
	for _, port := range floods {
		w.mayFlood[port] = true
	}
	if w.synced == nil {
		w.synced = make(chan struct{})
		w.behindSince = time.Now()
	}
	w.wake.Ring()
}

func sameRules(a, b openflow.Rules) bool {
	return slices.EqualFunc(a.Groups, b.Groups, openflow.Group.Equal) && slices.EqualFunc(a.Flows, b.Flows, func(a, b openflow.Flow) bool {
		return a.Table == b.Table && a.Priority == b.Priority && a.Match == b.Match && a.Instructions.Equal(b.Instructions)
	})
}

// reset drops the desired rules and makes the worker inspect the switch again. It is called when
// control passes to or from another controller.
func (w *worker) reset() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.inspected = false
	w.inherited = nil
	w.desired = openflow.Rules{}
	w.wake.Ring()
}

func (w *worker) inheritedRules() *inheritedRules {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.inherited
}

// takeOver lets the next desired rules replace the inherited rules.
func (w *worker) takeOver() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.inherited = nil
	w.desired = openflow.Rules{}
}

// blocks reports whether the switch is known not to flood on a port.
func (w *worker) blocks(port openflow.PortNo) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return !w.mayFlood[port]
}

// awaitSync waits until the switch has confirmed the desired rules, or has been behind for maxSyncWait.
func (w *worker) awaitSync(ctx context.Context) {
	w.mu.Lock()
	synced, since := w.synced, w.behindSince
	w.mu.Unlock()
	if synced != nil {
		select {
		case <-synced:
		case <-time.After(maxSyncWait - time.Since(since)):
		case <-ctx.Done():
		}
	}
}

// run installs and audits the rules until ctx ends. It rings recompute when it finds inherited
// rules, and when the switch has stopped flooding on a port. Both can change the flood tree.
func (w *worker) run(ctx context.Context, log *slog.Logger, recompute bell.Bell, switchCount func() int) {
	var sw openflow.Exchanger = w.sw
	if w.oneTable {
		sw = pacedSwitch{sw}
	}
	table := reconcile.New(sw, reconcile.Scope{
		Cookie: cookie, CookieMask: ^uint64(0),
		OwnsMeter: func(openflow.MeterID) bool { return false },
		OwnsGroup: func(id openflow.GroupID) bool { return id == floodGroup },
	})
	audit := time.NewTicker(auditInterval)
	defer audit.Stop()
	failing := false
	// The switch is inspected at once. It is given no rules while others wait for discovery, so nothing else would wake the worker.
	w.wake.Ring()
	for {
		select {
		case <-ctx.Done():
			return
		case <-audit.C:
			audit.Reset(auditInterval * time.Duration(1+switchCount()/switchesPerAudit))
			table.Forget()
		case <-w.wake:
		}
		if w.needsInspection() {
			table.Forget()
			w.inspect(ctx, recompute)
		}
		rules, generation := w.rulesToInstall()
		if len(rules.Flows) == 0 {
			continue
		}
		if w.oneTable {
			rules = flatten(rules)
		}
		err := table.Apply(ctx, rules)
		if err == nil && w.confirm(generation) {
			recompute.Ring()
		}
		if !failing && reconcile.Refused(err) {
			log.Warn("cannot install forwarding rules", "switch", w.sw.ID(), "error", err)
		}
		failing = err != nil
	}
}

func (w *worker) needsInspection() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return !w.inspected
}

// inspect reads the forwarding rules that the switch already has, and rings recompute if there are any.
func (w *worker) inspect(ctx context.Context, recompute bell.Bell) {
	found, err := readInheritedRules(ctx, w.sw)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.inspected = err == nil
	w.inherited = found
	if found != nil {
		for _, port := range found.floods {
			w.mayFlood[port] = true
		}
		recompute.Ring()
	}
}

// rulesToInstall returns the desired rules, or no rules while the switch must be left alone.
func (w *worker) rulesToInstall() (rules openflow.Rules, generation int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.inspected || w.inherited != nil {
		return openflow.Rules{}, 0
	}
	return w.desired, w.generation
}

// confirm records that the switch has installed a generation of the rules. It reports whether the
// switch has thereby stopped flooding on a port.
func (w *worker) confirm(generation int) (blocked bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if generation != w.generation || w.synced == nil {
		return false
	}
	close(w.synced)
	w.synced = nil
	for port := range w.mayFlood {
		if !slices.Contains(w.floods, port) {
			delete(w.mayFlood, port)
			blocked = true
		}
	}
	return blocked
}

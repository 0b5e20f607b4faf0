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

// The time between audits grows by as much again for each switchesPerAudit.
const auditInterval, switchesPerAudit = 2 * time.Second, 100

// worker applies rules to one switch, so that no other waits for it.
type worker struct {
	sw   Switch
	kick bell.Bell

	mu    sync.Mutex
	rules openflow.Rules
	// floods are the ports that the rules flood on. mayFlood adds those that
	// the switch has not yet confirmed it stopped flooding on.
	floods   []openflow.PortNo
	mayFlood map[openflow.PortNo]bool
	version  int
	// caughtUp is nil while the switch has the latest rules. Otherwise it is
	// closed when that is so again.
	caughtUp    chan struct{}
	behindSince time.Time
	// read says that the switch's old rules have been looked at since we came to be in
	// charge. legacy has them until they are taken over.
	read   bool
	legacy *legacy
}

func newWorker(sw Switch) *worker {
	return &worker{sw: sw, kick: bell.New(), mayFlood: map[openflow.PortNo]bool{}}
}

func (w *worker) want(rules openflow.Rules, floods []openflow.PortNo) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.version > 0 && w.read && w.legacy == nil && sameRules(w.rules, rules) {
		return
	}
	w.rules, w.floods = rules, floods
	w.version++
	for _, port := range floods {
		w.mayFlood[port] = true
	}
	if w.caughtUp == nil {
		w.caughtUp, w.behindSince = make(chan struct{}), time.Now()
	}
	w.kick.Ring()
}

func sameRules(a, b openflow.Rules) bool {
	return slices.EqualFunc(a.Groups, b.Groups, openflow.Group.Equal) && slices.EqualFunc(a.Flows, b.Flows, func(a, b openflow.Flow) bool {
		return a.Table == b.Table && a.Priority == b.Priority && a.Match == b.Match && a.Instructions.Equal(b.Instructions)
	})
}

// reset forgets all, for when another controller has been in charge.
func (w *worker) reset() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.read, w.legacy, w.rules = false, nil, openflow.Rules{}
	w.kick.Ring()
}

func (w *worker) inherited() *legacy {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.legacy
}

// takeOver lets the next rules replace the old ones.
func (w *worker) takeOver() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.legacy, w.rules = nil, openflow.Rules{}
}

// prepare looks at the switch's old rules if that is due, and returns the rules to
// apply, which are none while the switch is to be left alone.
func (w *worker) prepare(ctx context.Context, table *reconcile.Table, news bell.Bell) (rules openflow.Rules, version int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.read {
		w.mu.Unlock()
		found, err := readLegacy(ctx, w.sw)
		table.Forget()
		w.mu.Lock()
		if w.read, w.legacy = err == nil, found; found != nil {
			for _, port := range found.floods {
				w.mayFlood[port] = true
			}
			news.Ring()
		}
	}
	if !w.read || w.legacy != nil {
		return openflow.Rules{}, 0
	}
	return w.rules, w.version
}

func (w *worker) blocks(port openflow.PortNo) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return !w.mayFlood[port]
}

// await waits for the latest rules, unless the switch has lagged too long.
func (w *worker) await(ctx context.Context) {
	w.mu.Lock()
	caughtUp, since := w.caughtUp, w.behindSince
	w.mu.Unlock()
	if caughtUp != nil {
		select {
		case <-caughtUp:
		case <-time.After(patience - time.Since(since)):
		case <-ctx.Done():
		}
	}
}

// run signals blocked whenever the switch has stopped flooding on a port.
func (w *worker) run(ctx context.Context, log *slog.Logger, blocked bell.Bell, switches func() int) {
	table := reconcile.New(w.sw, reconcile.Scope{
		Cookie: cookie, CookieMask: ^uint64(0),
		OwnsMeter: func(openflow.MeterID) bool { return false },
		OwnsGroup: func(id openflow.GroupID) bool { return id == floodGroup },
	})
	audit := time.NewTicker(auditInterval)
	defer audit.Stop()
	for failing := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-audit.C:
			audit.Reset(auditInterval * time.Duration(1+switches()/switchesPerAudit))
			table.Forget()
		case <-w.kick:
		}
		rules, version := w.prepare(ctx, table, blocked)
		if len(rules.Flows) == 0 {
			continue
		}
		err := table.Apply(ctx, rules)
		if err == nil && w.confirm(version) {
			blocked.Ring()
		}
		if !failing && reconcile.Refused(err) {
			log.Warn("cannot install forwarding rules", "switch", w.sw.ID(), "error", err)
		}
		failing = err != nil
	}
}

// confirm reports whether a port has now stopped flooding.
func (w *worker) confirm(version int) (blocked bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if version != w.version || w.caughtUp == nil {
		return false
	}
	close(w.caughtUp)
	w.caughtUp = nil
	for port := range w.mayFlood {
		if !slices.Contains(w.floods, port) {
			delete(w.mayFlood, port)
			blocked = true
		}
	}
	return blocked
}

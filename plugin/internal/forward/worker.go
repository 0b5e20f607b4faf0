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

const auditInterval = 2 * time.Second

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
}

func newWorker(sw Switch) *worker {
	return &worker{sw: sw, kick: bell.New(), mayFlood: map[openflow.PortNo]bool{}}
}

func (w *worker) want(rules openflow.Rules, floods []openflow.PortNo) {
	w.mu.Lock()
	defer w.mu.Unlock()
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
func (w *worker) run(ctx context.Context, log *slog.Logger, blocked bell.Bell) {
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
			table.Forget()
		case <-w.kick:
		}
		w.mu.Lock()
		rules, version := w.rules, w.version
		w.mu.Unlock()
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

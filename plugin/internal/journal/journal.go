// Package journal numbers the plugin's events, keeps the latest, and writes them to the log.
//
// It owns the list of events. Any goroutine may add to it, and none waits for the logger, which
// is the caller's code: a goroutine of the journal's own writes the log, in order and under no lock.
package journal

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/modacast/modacast/internal/protocol/event"
)

const (
	// keptEvents is how many of the latest events can be asked for, at the least.
	keptEvents = 4096
	// maxUnwritten is how many lines may wait for a slow logger. Further lines are counted and dropped.
	maxUnwritten = 1 << 16
)

// Event is something that an operator may want to know. Package plugin exports its like.
type Event struct {
	Number    uint64
	Time      time.Time
	Kind      event.Kind
	Session   string
	Receivers []netip.Addr
	Link      string
	Text      string
}

// Journal is safe for concurrent use.
type Journal struct {
	log *slog.Logger

	mu     sync.Mutex
	events []Event
	last   uint64
	// more is closed at the next event, and is nil once there will be none.
	more chan struct{}
	// unwritten are the events that wait for the logger, and dropped counts those that found no room.
	unwritten []Event
	dropped   int
	// written is nil unless the writing goroutine runs, and is closed when that has caught up.
	written chan struct{}
}

// New returns an empty journal.
func New(log *slog.Logger) *Journal { return &Journal{log: log, more: make(chan struct{})} }

// Add gives an event its number and time, and records it.
func (j *Journal) Add(e Event) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.last++
	e.Number = j.last
	e.Time = time.Now()
	j.events = append(j.events, e)
	if len(j.events) == 2*keptEvents {
		j.events = slices.Clone(j.events[keptEvents:])
	}
	if j.more != nil {
		close(j.more)
		j.more = make(chan struct{})
	}

	if len(j.unwritten) < maxUnwritten {
		j.unwritten = append(j.unwritten, e)
	} else {
		j.dropped++
	}
	if j.written == nil {
		j.written = make(chan struct{})
		go j.write()
	}
}

// write logs events until none is left.
func (j *Journal) write() {
	for {
		events, dropped := j.takeUnwritten()
		if len(events) == 0 {
			return
		}
		for _, e := range events {
			j.writeLine(e)
		}
		if dropped > 0 {
			j.log.Warn("the log is too slow, and some events were left out of it", "count", dropped)
		}
	}
}

func (j *Journal) takeUnwritten() (events []Event, dropped int) {
	j.mu.Lock()
	defer j.mu.Unlock()
	events = j.unwritten
	dropped = j.dropped
	j.unwritten = nil
	j.dropped = 0
	if len(events) == 0 {
		close(j.written)
		j.written = nil
	}
	return events, dropped
}

var warnings = []event.Kind{
	event.JoinRefused, event.Degraded, event.AtRisk, event.Broken, event.Policed, event.Dropped, event.Late, event.Warning,
	event.Limited, event.Blocked, event.StoreFailed,
}

func (j *Journal) writeLine(e Event) {
	level := slog.LevelInfo
	if slices.Contains(warnings, e.Kind) {
		level = slog.LevelWarn
	}
	attrs := []slog.Attr{slog.String("session", e.Session), slog.String("link", e.Link), slog.String("detail", e.Text)}
	attrs = slices.DeleteFunc(attrs, func(a slog.Attr) bool { return a.Value.String() == "" })
	if len(e.Receivers) > 0 {
		attrs = append(attrs, slog.Any("receivers", e.Receivers))
	}
	j.log.LogAttrs(context.Background(), level, string(e.Kind), attrs...)
}

// After returns the kept events whose numbers are above a number. If there are none,
// it waits for one, or for ctx to end, or for the journal to be closed.
func (j *Journal) After(ctx context.Context, number uint64) []Event {
	events, more := j.since(number)
	for len(events) == 0 && more != nil {
		select {
		case <-ctx.Done():
			return nil
		case <-more:
			events, more = j.since(number)
		}
	}
	return events
}

func (j *Journal) since(number uint64) (events []Event, more <-chan struct{}) {
	j.mu.Lock()
	defer j.mu.Unlock()
	newer := min(j.last-min(number, j.last), uint64(len(j.events)))
	return slices.Clone(j.events[len(j.events)-int(newer):]), j.more
}

// Close ends every wait for events, and returns when the log has been written.
func (j *Journal) Close() {
	j.mu.Lock()
	close(j.more)
	j.more = nil
	written := j.written
	j.mu.Unlock()
	if written != nil {
		<-written
	}
}

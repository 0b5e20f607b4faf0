package outage

import (
	"context"
	"time"

	"github.com/modacast/modacast/plugin/internal/discovery"
	"github.com/modacast/modacast/plugin/internal/journal"
)

// FollowGraphs compares each graph that has gained or lost something with the one before it, until ctx ends.
func (m *Memory) FollowGraphs(ctx context.Context, service *discovery.Service) {
	last := service.View()
	for {
		select {
		case <-ctx.Done():
			return
		case <-last.Replaced():
		}
		next := service.View()
		if next.Generation != last.Generation {
			m.Compare(last.Graph, next.Graph, time.Now())
		}
		last = next
	}
}

// FollowEvents notes each event, until ctx ends or the journal is closed.
func (m *Memory) FollowEvents(ctx context.Context, events *journal.Journal) {
	var last uint64
	for ctx.Err() == nil {
		batch := events.After(ctx, last)
		if len(batch) == 0 {
			return
		}
		m.Note(batch)
		last = batch[len(batch)-1].Number
	}
}

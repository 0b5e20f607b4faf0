package discovery

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

// Stall returns by how much a switch's slowest loop probe of the last 10 s was late, and how many came back in that time.
func (s *Service) Stall(id openflow.DatapathID) (longest time.Duration, probes int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.discovery.Stall(id, time.Now())
}

// Time probes some switches closely for a span of time, and returns their timings in the same order.
// Only one call runs at a time, which limits the load on the switches.
func (s *Service) Time(ctx context.Context, ids []openflow.DatapathID, span time.Duration) ([]topology.Timing, error) {
	if !s.timing.CompareAndSwap(false, true) {
		return nil, errors.New("another calibration is running")
	}
	defer s.timing.Store(false)

	var err error
	s.update(func() {
		for _, id := range ids {
			if !s.discovery.StartTiming(id, time.Now()) {
				err = fmt.Errorf("switch %v is not connected, or returns no probes", id)
			}
		}
	})
	if err == nil {
		select {
		case <-ctx.Done():
			err = ctx.Err()
		case <-time.After(span):
		}
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	timings := make([]topology.Timing, len(ids))
	for i, id := range ids {
		timing, connected := s.discovery.EndTiming(id, time.Now())
		if !connected && err == nil {
			err = fmt.Errorf("switch %v disconnected while it was timed", id)
		}
		timings[i] = timing
	}
	return timings, err
}

package measure

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/switchsync"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

const (
	// pollInterval is how often the meter's counters are read. They date the packets that were not copied.
	pollInterval = 20 * time.Millisecond
	// leastLag allows for a copy's wait inside the switch, which no round trip shows.
	leastLag = 5 * time.Millisecond
	// quietTime is how long the counters must stand still to show that the datapath has stopped copying.
	quietTime = 100 * time.Millisecond
	// answerTimeout is how long a switch has to answer.
	answerTimeout = 3 * time.Second
	// backlog is how many copies may wait while the measurement waits for the switch. Any more are lost.
	backlog = copyRate*int(answerTimeout/time.Second) + copyBurst
)

// arrival is a copy of a frame.
type arrival struct {
	at    time.Time
	bytes int
}

// tap is one measurement over OpenFlow. All but copies belongs to the measurement's goroutine.
type tap struct {
	copies chan arrival
	sw     switchsync.Connection
	rules  tapRules

	tally tally
	start time.Time
	// offered and refused are the meter's counters, and askedAt is when they were asked for.
	offered uint64
	refused openflow.BandStats
	askedAt time.Time
}

// Receive takes a packet-in if it is a measurement's copy, and reports whether it was. It never waits.
func (s *Service) Receive(from topology.PortID, in *openflow.PacketIn, at time.Time) bool {
	if in.Cookie != switchsync.LoanCookie(s.config.Layout) {
		return false
	}
	// A server that was killed may have left its flow, so a copy need not have a tap.
	if found, watched := s.taps.Load(from.Switch); watched {
		select {
		case found.(*tap).copies <- arrival{at, int(in.Length)}:
		default:
		}
	}
	return true
}

// watchCopies watches a stream by having its first switch send copies.
func (s *Service) watchCopies(ctx context.Context, port topology.PortID, stream qos.Stream, span time.Duration) (*tally, error) {
	sw, giveBack, err := s.config.Switches.Borrow(port.Switch)
	if err != nil {
		return nil, err
	}
	defer giveBack()
	t := &tap{copies: make(chan arrival, backlog), sw: sw, rules: newTapRules(s.config.Layout, sw, port.Number, stream, span), start: time.Now()}
	if s.config.OtherController.Load() {
		if err := t.rules.checkMarkIsFree(ctx); err != nil {
			return nil, err
		}
	}
	s.taps.Store(port.Switch, t)
	defer s.taps.Delete(port.Switch)

	t.askedAt = time.Now()
	err = t.rules.install(ctx)
	if err == nil {
		err = t.watch(ctx, span)
	}
	// The rules must go even if the caller has.
	removalErr := t.finish(context.WithoutCancel(ctx))
	if err != nil {
		return nil, err
	}
	if removalErr != nil {
		return nil, removalErr
	}
	t.tally.lost = max(0, int64(t.offered)-t.tally.skipped-t.tally.seen)
	t.tally.lag += leastLag
	t.tally.note("The packets were timed as their copies reached the controller, which is coarser than a capture. Every burst allows for an error of %v.",
		t.tally.lag.Round(time.Millisecond))
	return &t.tally, nil
}

func (t *tap) watch(ctx context.Context, span time.Duration) error {
	for end := time.Now().Add(span); time.Now().Before(end); {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pollInterval):
		}
		if err := t.poll(ctx); err != nil {
			return err
		}
	}
	return t.rules.checkInstalled(ctx)
}

// poll reads the meter's counters, and tallies the copies that have come and the packets that the meter has refused to copy.
func (t *tap) poll(ctx context.Context) error {
	asked := time.Now()
	counters, err := t.rules.readMeter(ctx)
	if err != nil {
		return err
	}
	answered := time.Now()
	refused := counters.Bands[0]
	if counters.Packets < t.offered || refused.Packets < t.refused.Packets {
		return errRulesDeleted
	}
	last := t.start
	for range len(t.copies) {
		frame := <-t.copies
		t.tally.see(frame.at.Sub(t.start), frame.bytes)
		last = frame.at
	}
	// Copies share the control channel with the answer, so the round trip shows how long a copy may take.
	earliest := asked
	if refused.Packets > t.refused.Packets {
		// These packets came at some time since the counters were last read.
		earliest = t.askedAt
		at := max(answered.Sub(t.start), last.Sub(t.start))
		t.tally.skip(at, int64(refused.Packets-t.refused.Packets), int64(refused.Bytes-t.refused.Bytes))
	}
	t.tally.lag = max(t.tally.lag, answered.Sub(earliest))
	t.offered = counters.Packets
	t.refused = refused
	t.askedAt = asked
	return nil
}

// finish removes the rules, and tallies the last packets. The meter goes last, because the datapath
// may go on copying for a moment after the flow has gone.
func (t *tap) finish(ctx context.Context) error {
	if err := t.rules.removeFlow(ctx); err != nil {
		return fmt.Errorf("remove the flow that copies the stream: %w", err)
	}
	err := t.awaitQuiet(ctx)
	return errors.Join(err, t.rules.removeMeter(ctx))
}

// awaitQuiet polls until neither the meter's count nor that of the copies has changed for quietTime.
func (t *tap) awaitQuiet(ctx context.Context) error {
	start := time.Now()
	for changedAt := start; time.Since(changedAt) < quietTime; {
		if time.Since(start) > answerTimeout {
			return errors.New("the switch still copies the stream, although the flow for that is gone")
		}
		offered := t.offered
		seen := t.tally.seen
		time.Sleep(pollInterval)
		if err := t.poll(ctx); err != nil {
			return err
		}
		if t.offered != offered || t.tally.seen != seen {
			changedAt = time.Now()
		}
	}
	return nil
}

package switchsync

import (
	"context"
	"testing"

	"github.com/modacast/modacast/openflow"
)

// answering gives every exchange the same outcome.
type answering struct {
	Connection
	meters []openflow.Meter
	err    error
}

func (s answering) Exchange(context.Context, ...openflow.Message) ([]openflow.Message, error) {
	if s.err != nil {
		return nil, s.err
	}
	return []openflow.Message{&openflow.Page[openflow.Meter]{Entries: s.meters}}, nil
}

func TestOnlyAnAnswerShowsAWipe(t *testing.T) {
	for name, c := range map[string]struct {
		sw    answering
		wiped bool
	}{
		"the meter is there": {answering{meters: []openflow.Meter{{ID: 1}}}, false},
		"it is not listed":   {answering{}, true},
		"it is unknown":      {answering{err: &openflow.Error{}}, true},
		"the switch is slow": {answering{err: context.DeadlineExceeded}, false},
	} {
		r := newReconciler(&shared{}, 1)
		r.connection, r.synced, r.desired.metered = c.sw, true, map[uint32]openflow.MeterID{1: 1}
		if got := r.wasWiped(t.Context()); got != c.wiped {
			t.Errorf("%s: got %t", name, got)
		}
	}
}

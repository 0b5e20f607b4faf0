package qos_test

import (
	"context"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// meteredSwitch has one meter, which adds surplus of its rate to its burst.
type meteredSwitch struct {
	maxMeters uint32
	surplus   time.Duration
	tokens    topology.Size
	stats     *openflow.MeterStats
}

func (s *meteredSwitch) Exchange(_ context.Context, messages ...openflow.Message) (replies []openflow.Message, _ error) {
	for _, message := range messages {
		switch m := message.(type) {
		case *openflow.Query[openflow.MeterFeatures]:
			replies = append(replies, &openflow.Page[openflow.MeterFeatures]{
				Entries: []openflow.MeterFeatures{{MaxMeters: s.maxMeters, BandTypes: 2, Flags: 15}},
			})
		case *openflow.MeterMod:
			if s.stats = nil; m.Command == openflow.Add {
				band := m.Meter.Bands[0]
				s.tokens = topology.Size(band.Burst)*125 + (topology.Rate(band.Rate) * topology.Kbit).Over(s.surplus)
				s.stats = &openflow.MeterStats{Bands: make([]openflow.BandStats, 1)}
			}
		case *openflow.PacketOut:
			s.stats.Packets++
			if s.tokens -= topology.Size(len(m.Data)); s.tokens < 0 {
				s.stats.Bands[0].Packets++
			}
		case *openflow.Query[openflow.MeterStats]:
			replies = append(replies, &openflow.Page[openflow.MeterStats]{Entries: []openflow.MeterStats{*s.stats}})
		}
	}
	return replies, nil
}

func TestTheRealBurstIsFound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		declared := qos.Traffic{Rate: topology.Mbit, Burst: 3000}
		for surplus, wantBurst := range map[time.Duration]topology.Size{0: 3250, time.Second: 3250 + 137_500} {
			sw := &meteredSwitch{maxMeters: 1 << 18, surplus: surplus}
			policer, err := qos.MeasurePolicer(t.Context(), sw, qos.DefaultLayout())
			if _, enforced := policer.Police(declared, 0); err != nil || enforced.Burst != wantBurst || sw.stats != nil {
				t.Errorf("surplus %v: got %+v, %v, and the trial meter is %v", surplus, enforced, err, sw.stats)
			}
		}
	})
}

func TestUselessMetersAreFoundOut(t *testing.T) {
	for want, sw := range map[string]*meteredSwitch{"has no meters": {}, "do not police": {maxMeters: 1 << 18, surplus: time.Hour}} {
		if _, err := qos.MeasurePolicer(t.Context(), sw, qos.DefaultLayout()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

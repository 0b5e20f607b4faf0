package qos

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

const (
	// meterTick is how coarsely Open vSwitch refills a meter.
	meterTick = time.Millisecond
	// kilobit is the unit of a meter's burst.
	kilobit topology.Size = 125
)

// Policer describes the measured behaviour of a switch's meters.
type Policer struct {
	// MaxMeter is the highest meter id.
	MaxMeter openflow.MeterID
	// Count is how many meters the switch has for sessions. Zero means as many as there are ids.
	Count int
	// Surplus is the extra burst that a meter allows beyond its configured burst, as a time at the meter's
	// rate.
	Surplus time.Duration
}

// Police returns the meter setting that passes all of the declared traffic, even if the frames arrive with
// a jitter of up to spread. It also returns the most traffic that this meter can let through.
func (p Policer) Police(declared Traffic, spread time.Duration) (meter, enforced Traffic) {
	declared.Rate = roundUp(declared.Rate, topology.Kbit)
	meter = declared.Jittered(spread + meterTick)
	// After a pause, Open vSwitch adds only the whole ticks that fit in the bucket.
	meter.Burst = meter.Rate.Over(roundUp(meter.Rate.TimeFor(meter.Burst), meterTick))
	meter.Burst = roundUp(meter.Burst, kilobit)
	return meter, meter.Jittered(meterTick + p.Surplus)
}

func meterEntry(id openflow.MeterID, t Traffic) openflow.Meter {
	return openflow.Meter{
		ID: id, Flags: openflow.MeterKbps | openflow.MeterBurst | openflow.MeterCounters,
		Bands: []openflow.Band{{Type: openflow.BandDrop, Rate: uint32(t.Rate / topology.Kbit), Burst: uint32(t.Burst / kilobit)}},
	}
}

// MeasurePolicer measures a switch's meters by sending more frames through a trial meter than the meter
// should pass. Every delay bound depends on the real burst, and some datapaths add one second's worth of
// the rate to the configured burst. No frame leaves the switch.
//
// Deprecated: It is plumbing between modacast's own packages. Programs outside them should not use it.
func MeasurePolicer(ctx context.Context, sw openflow.Exchanger, layout Layout) (Policer, error) {
	features, err := openflow.Read(ctx, sw, openflow.Query[openflow.MeterFeatures]{})
	if err != nil {
		return Policer{}, fmt.Errorf("it has no meters: %w", err)
	}
	const flags = uint32(openflow.MeterKbps | openflow.MeterBurst)
	if len(features) != 1 || features[0].MaxMeters == 0 || features[0].BandTypes&(1<<openflow.BandDrop) == 0 || features[0].Flags&flags != flags {
		return Policer{}, errors.New("it has no meters that drop by rate and burst")
	}
	if features[0].MaxMeters <= uint32(layout.FirstMeter) {
		return Policer{}, fmt.Errorf("it has %d meters, and ours start at %d; choose a lower first meter, "+
			"such as --first-meter 1, or one above those that another controller uses", features[0].MaxMeters, layout.FirstMeter)
	}
	surplus, err := measureSurplus(ctx, sw, layout)
	maxMeters := features[0].MaxMeters
	return Policer{MaxMeter: openflow.MeterID(maxMeters), Count: int(maxMeters - uint32(layout.FirstMeter)), Surplus: surplus}, err
}

// measureSurplus installs a trial meter, sends a burst through it, removes it, and returns
// [Policer.Surplus].
func measureSurplus(ctx context.Context, sw openflow.Exchanger, layout Layout) (time.Duration, error) {
	const (
		frameSize = 250
		frames    = 48
		// trialEthType is set aside by the IEEE for local experiments.
		trialEthType = 0x88b5
	)
	trial := Traffic{Rate: 20 * topology.Kbit, Burst: 4 * frameSize}
	frame := make([]byte, frameSize)
	frame[12] = trialEthType >> 8
	frame[13] = trialEthType & 0xff

	flow := layout.Flow(rankTrial, openflow.Match{InPort: openflow.PortController, EthType: trialEthType},
		openflow.Output{Port: openflow.PortController, MaxLength: openflow.WholePacket})
	flow.Instructions.Meter = layout.FirstMeter
	flow.Flags = 0
	remove := &openflow.MeterMod{Command: openflow.Delete, Meter: openflow.Meter{ID: layout.FirstMeter}}
	add := &openflow.MeterMod{Command: openflow.Add, Meter: meterEntry(layout.FirstMeter, trial)}
	install := []openflow.Message{remove, &openflow.BarrierRequest{}, add, &openflow.BarrierRequest{}, &openflow.FlowMod{Flow: flow}}
	if _, err := sw.Exchange(ctx, install...); err != nil {
		return 0, fmt.Errorf("install a trial meter: %w", err)
	}

	burst := make([]openflow.Message, frames)
	for i := range burst {
		burst[i] = &openflow.PacketOut{
			InPort: openflow.PortController, Actions: []openflow.Action{openflow.Output{Port: openflow.PortTable}}, Data: frame,
		}
	}
	start := time.Now()
	_, sendErr := sw.Exchange(ctx, burst...)
	refill := trial.Rate.Over(time.Since(start) + meterTick)
	stats, readErr := openflow.Read(ctx, sw, openflow.Query[openflow.MeterStats]{ID: uint32(layout.FirstMeter)})
	_, removeErr := sw.Exchange(ctx, remove)
	if err := errors.Join(sendErr, readErr, removeErr); err != nil {
		return 0, fmt.Errorf("try a meter: %w", err)
	}
	if len(stats) == 1 && stats[0].Packets == 0 {
		return 0, fmt.Errorf("packets do not reach our flows in table %d; another controller's flows must lead them there", layout.Table)
	}
	if len(stats) != 1 || len(stats[0].Bands) != 1 || stats[0].Packets != frames || stats[0].Bands[0].Packets == 0 {
		return 0, fmt.Errorf("its meters do not police: %d frames at once gave %+v", frames, stats)
	}
	passed := topology.Size(frames-stats[0].Bands[0].Packets) * frameSize
	if passed <= trial.Burst+refill {
		return 0, nil
	}
	// The bucket may have held up to a frame more than it passed.
	return trial.Rate.TimeFor(passed + frameSize - trial.Burst), nil
}

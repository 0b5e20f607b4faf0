package plugin_test

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/algo/envelope"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv/fakenet"
	"github.com/modacast/modacast/topology"
)

// startMeasuring begins a measurement, and returns once its flow is on s1. The result waits for its end.
func (w *world) startMeasuring(ctx context.Context, stream qos.Stream, span time.Duration) (wait func() (plugin.Measurement, error)) {
	w.Helper()
	var measured plugin.Measurement
	ended := make(chan error, 1)
	go func() {
		var err error
		measured, err = w.modacast.Measure(ctx, stream, span, "")
		ended <- err
	}()
	w.await(time.Second, "the flow that copies", func() bool { return w.copyingFlow() != nil })
	return func() (plugin.Measurement, error) {
		err := <-ended
		return measured, err
	}
}

func (w *world) copyingFlow() *openflow.Flow {
	for _, flow := range w.Rules("s1").Flows {
		if flow.Priority == qos.DefaultLayout().Priority+uint16(qos.RankMeasure) {
			return &flow
		}
	}
	return nil
}

func (w *world) wantNoCopying() {
	w.Helper()
	hasMeter := slices.ContainsFunc(w.Rules("s1").Meters, func(m openflow.Meter) bool { return m.ID == qos.DefaultLayout().FirstMeter })
	if flow := w.copyingFlow(); flow != nil || hasMeter {
		w.Errorf("the measurement left the flow %+v; it left its meter: %v", flow, hasMeter)
	}
}

// sendBursts has h1 send ten bursts of 200-byte frames, 300 ms apart, and returns how many frames h3 got.
func (w *world) sendBursts(stream qos.Stream, frames int) (received int) {
	w.ForgetReceived()
	for range 10 {
		w.Send("h1", fakenet.Traffic{Stream: stream, Count: frames, Frame: 200})
		time.Sleep(300 * ms)
	}
	return len(w.Received("h3", stream))
}

type burstCase struct {
	name            string
	policed, missed bool
	frames          int
}

func TestAMeasuredDeclarationLosesNothing(t *testing.T) {
	for _, c := range []burstCase{
		{name: "NoSession", frames: 40},
		{name: "Policed", policed: true, frames: 40},
		{name: "MoreThanCanBeCopied", missed: true, frames: 600},
	} {
		t.Run(c.name, func(t *testing.T) { simulate(t, square(), plugin.Config{}, c.check) })
	}
}

func (c burstCase) check(w *world) {
	r := w.request(1, "h1", "h3")
	r.MaxDelay = time.Second
	if c.policed {
		w.add(r)
	}
	unwatched := w.sendBursts(r.Stream(), c.frames)
	wait := w.startMeasuring(w.Context(), r.Stream(), 3500*ms)
	if watched := w.sendBursts(r.Stream(), c.frames); watched != unwatched || watched == 10*c.frames {
		w.Errorf("h3 got %d frames, and %d when nobody watched", watched, unwatched)
	}
	got, err := wait()
	w.check(err)
	w.wantNoCopying()
	if s := got.Summary; s.Packets != int64(10*c.frames) || s.Bytes != 200*s.Packets || s.Largest != 200 || got.Method != "openflow" || got.Switch != "s1" {
		w.Errorf("got %+v", got)
	}
	if (got.Missed > 0) != c.missed || strings.Contains(strings.Join(got.Notes, " "), "were missed") != c.missed {
		w.Errorf("it missed %d packets, and says %q", got.Missed, got.Notes)
	}

	// There is no margin to hide an error.
	declared := envelope.Declare(got.Summary, 0)
	if need := int64(200 * c.frames); declared.Burst < need || declared.Burst > need*5/4 {
		w.Errorf("got %+v for bursts of %d bytes", declared, need)
	}
	r.Traffic = qos.Traffic{Rate: topology.Rate(declared.Rate), Burst: topology.Size(declared.Burst)}
	if c.policed {
		_, err := w.modacast.Remove(r.Name)
		w.check(err)
	}
	w.add(r)
	if received := w.sendBursts(r.Stream(), c.frames); received != 10*c.frames {
		w.Errorf("with %+v, h3 got %d of %d frames", declared, received, 10*c.frames)
	}
}

func TestMeasuringAFastStreamLosesNoLink(t *testing.T) {
	simulate(t, square(), plugin.Config{}, func(w *world) {
		stream := w.request(1, "h1").Stream()
		w.news()
		defer w.Send("h1", fakenet.Traffic{Stream: stream, Interval: 50 * time.Microsecond, Frame: 100})()
		wait := w.startMeasuring(w.Context(), stream, 3*time.Second)
		for range 60 {
			time.Sleep(50 * ms)
			if links := len(w.modacast.Snapshot().Graph.Links); links != 8 {
				t.Fatalf("%d of 8 links are left", links)
			}
		}
		got, err := wait()
		w.check(err)
		w.wantNews()
		// The stream has 20,000 packets a second, of which 2,500 may be copied.
		if copies := got.Summary.Packets - got.Missed; copies > 8000 || got.Summary.MeanRate < 16e6*0.99 || got.Summary.MeanRate > 16e6*1.01 {
			t.Errorf("%d copies gave a rate of %d bit/s, want 16 Mbit/s", copies, got.Summary.MeanRate)
		}
	})
}

func TestAPolicyWorksWhileItsStreamIsMeasured(t *testing.T) {
	simulate(t, square(), plugin.Config{Policies: []controller.Policy{video()}}, func(w *world) {
		stream := w.request(1, "h1").Stream()
		wait := w.startMeasuring(w.Context(), stream, time.Minute)
		defer w.Send("h1", fakenet.Traffic{Stream: stream, Interval: 20 * ms})()
		w.Join("h3", stream.Group, 0)
		w.awaitReach(10*time.Second, stream, "h3")
		_, err := wait()
		w.check(err)
		w.awaitReach(0, stream, "h3")
	})
}

func TestAMeasurementThatIsCutShortLeavesNothing(t *testing.T) {
	for _, c := range []struct {
		name, want string
		cut        func(w *world, cancel func())
	}{
		{"Cancelled", "context canceled", func(_ *world, cancel func()) { cancel() }},
		{"Stopped", plugin.ErrStopped.Error(), func(w *world, _ func()) { w.stop() }},
		{"Wiped", "deleted the rules", func(w *world, _ func()) { w.Wipe("s1") }},
		{"Reconnected", "of s1", func(w *world, _ func()) {
			w.SetConnected("s1", false)
			time.Sleep(100 * ms)
			w.SetConnected("s1", true)
			time.Sleep(2 * time.Second)
		}},
	} {
		t.Run(c.name, func(t *testing.T) {
			simulate(t, square(), plugin.Config{}, func(w *world) {
				stream := w.request(1, "h1").Stream()
				defer w.Send("h1", fakenet.Traffic{Stream: stream, Interval: 20 * ms})()
				ctx, cancel := context.WithCancel(w.Context())
				defer cancel()
				wait := w.startMeasuring(ctx, stream, time.Minute)
				if timeout := w.copyingFlow().HardTimeout; timeout != 65 {
					t.Errorf("the flow would outlast a killed server by a timeout of %d s", timeout)
				}
				time.Sleep(time.Second)
				c.cut(w, cancel)
				if _, err := wait(); err == nil || !strings.Contains(err.Error(), c.want) {
					t.Errorf("got %v, want an error with %q", err, c.want)
				}
				w.wantNoCopying()
			})
		})
	}
}

func TestAMeasurementSaysWhyItCannotBeMade(t *testing.T) {
	simulate(t, square(), plugin.Config{OtherController: true}, func(w *world) {
		want := func(stream qos.Stream, span time.Duration, method, text string, invalid bool) {
			t.Helper()
			_, err := w.modacast.Measure(w.Context(), stream, span, method)
			if err == nil || !strings.Contains(err.Error(), text) || errors.Is(err, controller.ErrInvalid) != invalid {
				t.Errorf("got %v, want an error with %q that is ErrInvalid: %v", err, text, invalid)
			}
		}
		stream := w.request(1, "h1").Stream()
		want(stream, time.Hour, "", "not between 100ms and 10m", true)
		want(stream, time.Second, "guess", `method "guess"`, true)
		want(stream, time.Second, "socket", "no packet socket", true)
		want(stream, time.Second, "", "no packet arrived", true)
		want(qos.Stream{Source: stream.Source, Group: stream.Source}, time.Second, "", "not a multicast address", true)
		want(qos.Stream{Source: netip.MustParseAddr("10.9.9.9"), Group: stream.Group}, time.Second, "", "does not answer", true)

		wait := w.startMeasuring(w.Context(), stream, time.Second)
		want(stream, time.Second, "", "another stream is being measured", false)
		w.Send("h1", fakenet.Traffic{Stream: stream, Count: 1})
		if _, err := wait(); err == nil || !strings.Contains(err.Error(), "too few packets") {
			t.Errorf("one packet gave %v", err)
		}

		usesRegister := openflow.Flow{Table: 9, Match: openflow.Match{Other: "\x00\x01\x1b\x08\x00\x00\x00\x00\x80\x00\x00\x00"}}
		w.otherController()("s1", &openflow.FlowMod{Flow: usesRegister})
		want(stream, time.Second, "", "reg13, which a flow in table 9 uses", true)
		w.wantNoCopying()
	})
}

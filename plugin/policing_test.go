package plugin_test

import (
	"errors"
	"testing"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/testenv/fakenet"
)

func TestAPolicedSessionSaysWhatIsShortUntilThatIsFixed(t *testing.T) {
	simulate(t, square(), plugin.Config{}, func(w *world) {
		r := w.request(1, "h1", "h3")
		w.add(r)
		time.Sleep(30 * time.Second)
		w.news()
		defer w.Send("h1", fakenet.Traffic{Stream: r.Stream(), Interval: 20 * ms, Frame: 1000})()
		time.Sleep(9 * time.Second)
		const diagnosis = "Its rate is short: the source offers 400 kbit/s. `modacast measure --source 10.0.0.1 --group "
		w.wantNews("policed n1 [] the source exceeds 200 kbit/s", diagnosis)
		w.wantWarning("n1", diagnosis)
		if status := w.status("n1"); status.Short != "rate" || status.Offered != 400*kbit {
			t.Errorf("its %q is short, with %v offered", status.Short, status.Offered)
		}
		w.check(w.update("n1", func(r *controller.Request) { r.Traffic.Rate = 450 * kbit }))
		w.wantWarning("n1", "")
		time.Sleep(10 * time.Second)
		if status := w.status("n1"); status.Short != "" || (status.Offered-400*kbit)/(40*kbit) != 0 {
			t.Errorf("after the change its %q is short, with %v offered", status.Short, status.Offered)
		}
	})
}

func TestABurstBelowOneFrameIsWarnedOf(t *testing.T) {
	simulate(t, square(), plugin.Config{}, func(w *world) {
		r := w.request(1, "h1", "h3")
		r.Traffic.Burst = 1513
		planned, err := w.modacast.Preview(w.Context(), r)
		w.check(err)
		if warnings := w.modacast.Warnings(planned); len(warnings) != 1 {
			t.Errorf("a preview has the warnings %q", warnings)
		}
		w.add(r)
		w.wantWarning("n1", "The burst of 1513 B is below one full frame of the source's link, which is 1514 B")
		w.check(w.update("n1", func(r *controller.Request) { r.Traffic.Burst = 1514 }))
		w.wantWarning("n1", "")
	})
}

func TestTheHistoryHasEachReceiversDelayAndEachStepsDrops(t *testing.T) {
	simulate(t, square(), plugin.Config{}, func(w *world) {
		r := w.request(1, "h1", "h2", "h3")
		session := w.add(r)
		defer w.Send("h1", fakenet.Traffic{Stream: r.Stream(), Interval: 50 * ms, Frame: 1000})()
		time.Sleep(12 * time.Second)
		w.Send("h1", fakenet.Traffic{Stream: r.Stream(), Count: 50, Frame: 1000})
		w.CountDrops(session.Links[1].Out, session.Plan.Branches[0].Queue.ID, 4)
		time.Sleep(20 * time.Second)

		history, err := w.modacast.History("n1")
		w.check(err)
		var policed, dropped uint64
		for _, sample := range history.Samples {
			policed += sample.Policed
			dropped += sample.Dropped
		}
		if len(history.Samples) != 6 || policed < 40 || policed != w.status("n1").Policed || dropped != 4 || history.Samples[2].Policed != policed {
			t.Fatalf("got %+v", history)
		}
		if last := history.Samples[5]; last.Offered != 160*kbit || (last.WorstDelay-7*ms).Abs() > ms/4 {
			t.Errorf("the last sample is %+v", last)
		}
		for host, want := range map[string]time.Duration{"h2": 4 * ms, "h3": 7 * ms} {
			if delays := history.Delays[w.Addr(host)]; len(delays) != 6 || (delays[5]-want).Abs() > ms/4 {
				t.Errorf("%s has the delays %v, want %v", host, delays, want)
			}
		}

		_, err = w.modacast.Remove("n1")
		w.check(err)
		if _, err := w.modacast.History("n1"); !errors.Is(err, controller.ErrNotFound) {
			t.Errorf("a removed session's history gave %v", err)
		}
	})
}

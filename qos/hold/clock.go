package hold

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

// clockSamples is how many of the latest an agent's clock is judged by.
const clockSamples = 20

// clockWatch compares another machine's clock with ours.
type clockWatch struct {
	samples []clockSample
	// blamed is the sample that the last error gave. It stands while the error is much the same, so that it is news only once.
	blamed clockSample
}

// clockSample says that the other clock is ahead by offset, give or take doubt.
type clockSample struct{ offset, doubt time.Duration }

// note takes a time that was read there between asking and hearing.
func (w *clockWatch) note(asked, theirs, heard time.Time) {
	doubt := heard.Sub(asked) / 2
	if len(w.samples) == clockSamples {
		w.samples = slices.Delete(w.samples, 0, 1)
	}
	w.samples = append(w.samples, clockSample{theirs.Sub(asked.Round(0).Add(doubt)), doubt})
}

// best returns the sample with the quickest round trip.
func (w *clockWatch) best() clockSample {
	if len(w.samples) == 0 {
		return clockSample{}
	}
	return slices.MinFunc(w.samples, func(a, b clockSample) int { return cmp.Compare(a.doubt, b.doubt) })
}

// check fails only on proof. A slow or lopsided channel can hide an error, but never make one up.
func (w *clockWatch) check(stated time.Duration) error {
	if len(w.samples) == 0 {
		return nil
	}
	for _, sample := range []clockSample{w.best(), w.samples[len(w.samples)-1]} {
		if sample.offset.Abs()-sample.doubt <= stated {
			continue
		}
		if (sample.offset - w.blamed.offset).Abs() > sample.offset.Abs()/4 {
			w.blamed = sample
		}
		sample = w.blamed
		side := "ahead of"
		if sample.offset < 0 {
			side = "behind"
		}
		return fmt.Errorf("its clock is %v %s the controller's, give or take %v, and was stated to be within %v; synchronise them with PTP or chrony",
			sample.offset.Abs().Round(10*time.Microsecond), side, sample.doubt.Round(10*time.Microsecond), stated)
	}
	return nil
}

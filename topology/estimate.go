package topology

import (
	"slices"
	"time"
)

const (
	// measurementError is how far an estimate may be from the truth, while the
	// samples behind it spread by no more than usualSpread in all.
	measurementError = 300 * time.Microsecond
	usualSpread      = 1500 * time.Microsecond
	// hysteresis is how far an estimate must move before the graph shows it.
	hysteresis = 40 * time.Microsecond

	windowSize     = 96
	settledSamples = 16
)

// window keeps the latest samples of a delay.
type window struct {
	samples [windowSize]time.Duration
	count   int
	// typical is the mean of their quicker half. Noise only adds to a sample, so
	// the slow ones say little, and the quickest alone is too much a matter of luck.
	typical time.Duration
	// spread is how far their median is above the quickest.
	spread time.Duration
}

func (w *window) add(sample time.Duration) {
	w.samples[w.count%windowSize] = sample
	w.count++
	copied := w.samples
	held := copied[:min(w.count, windowSize)]
	slices.Sort(held)
	quicker := held[:(len(held)+1)/2]
	var sum time.Duration
	for _, sample := range quicker {
		sum += sample
	}
	w.typical, w.spread = sum/time.Duration(len(quicker)), quicker[len(quicker)-1]-quicker[0]
}

func (w *window) settled() bool { return w.count >= settledSamples }

// balance moves one direction's estimate towards the other's. A control channel
// that is slower one way adds to one what it takes from the other.
func balance(own, reverse time.Duration) time.Duration {
	return own - min(max((own-reverse)/2, -measurementError/2), measurementError/2)
}

// delayAround widens the range on a noisy control channel, where the two timings
// that an estimate is the difference of can err by far more than usual.
func delayAround(measured, spread time.Duration, settled bool) Delay {
	measured = max(0, measured).Round(time.Microsecond)
	doubt := measurementError + max(0, spread-usualSpread).Round(time.Microsecond)
	return Delay{Measured: measured, Least: max(0, measured-doubt), Most: measured + doubt, Settled: settled}
}

// revise adopts an estimate that differs enough, and reports whether it did.
func (d *Delay) revise(estimate Delay) bool {
	if d.Settled == estimate.Settled && (d.Most-estimate.Most).Abs() < hysteresis && (d.Least-estimate.Least).Abs() < hysteresis {
		return false
	}
	*d = estimate
	return true
}

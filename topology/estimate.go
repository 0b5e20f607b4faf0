package topology

import (
	"slices"
	"time"
)

const (
	// measurementError is how far an estimate may be from the truth.
	measurementError = 300 * time.Microsecond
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
	w.typical = sum / time.Duration(len(quicker))
}

func (w *window) settled() bool { return w.count >= settledSamples }

// balance moves one direction's estimate towards the other's. A control channel
// that is slower one way adds to one what it takes from the other.
func balance(own, reverse time.Duration) time.Duration {
	return own - min(max((own-reverse)/2, -measurementError/2), measurementError/2)
}

func delayAround(measured time.Duration, settled bool) Delay {
	measured = max(0, measured).Round(time.Microsecond)
	return Delay{Measured: measured, Least: max(0, measured-measurementError), Most: measured + measurementError, Settled: settled}
}

// revise adopts an estimate that differs enough, and reports whether it did.
func (d *Delay) revise(estimate Delay) bool {
	if d.Settled == estimate.Settled && (d.Most-estimate.Most).Abs() < hysteresis && (d.Least-estimate.Least).Abs() < hysteresis {
		return false
	}
	*d = estimate
	return true
}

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

	windowSize     = 48
	settledSamples = 12
)

// window keeps the latest samples of a delay. Noise only ever adds to a
// sample, so the least one is the best estimate.
type window struct {
	samples [windowSize]time.Duration
	count   int
}

func (w *window) add(sample time.Duration) {
	w.samples[w.count%windowSize] = sample
	w.count++
}

func (w *window) settled() bool { return w.count >= settledSamples }

func (w *window) least() time.Duration {
	if w.count == 0 {
		return 0
	}
	return slices.Min(w.samples[:min(w.count, windowSize)])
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

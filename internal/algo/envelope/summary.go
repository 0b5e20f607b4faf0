package envelope

import (
	"cmp"
	"math"
	"slices"
	"time"
)

const (
	// DefaultMargin is the share that a declaration adds to the observed rate and burst.
	DefaultMargin = 0.25
	// Lateness is how late a sender may be, and then catch up, under a declaration that has a margin. A share of
	// the burst alone would leave a stream that was evenly paced no room for that.
	Lateness = 10 * time.Millisecond
	// leastBurst is the least that a session may declare.
	leastBurst = 64
	// kneeTime places the knee. Peaks that are shorter are covered by the burst, and longer ones by the rate.
	kneeTime = 250 * time.Millisecond
)

// Point is a token bucket.
type Point struct {
	// Rate is in bit/s.
	Rate int64 `json:"rate_bps"`
	// Burst is in bytes.
	Burst int64 `json:"burst_bytes"`
}

// Summary describes a stream. Sizes are in bytes, and rates in bit/s.
type Summary struct {
	Packets, Bytes int64
	// Span is the time from the first frame to the last.
	Span time.Duration
	// MeanRate is Bytes over Span, or zero if Span is zero.
	MeanRate          int64
	Largest, Smallest int64
	// Misplaced counts the frames whose timestamps were too far out of order to be used as they were.
	Misplaced int64
	// Points gives the least burst for each rate of the ladder, by rising rate. It starts at about half the
	// mean rate, and ends where a higher rate no longer lowers the burst.
	Points []Point
}

// BurstAt returns a burst with which the stream fits any given rate. It is the least such burst at the rates
// of Points. Between them it is interpolated, which can only overstate it, because the curve is convex.
func (s Summary) BurstAt(rate int64) int64 {
	if len(s.Points) == 0 {
		return s.Bytes
	}
	next, _ := slices.BinarySearchFunc(s.Points, rate, func(p Point, rate int64) int { return cmp.Compare(p.Rate, rate) })
	if next == len(s.Points) {
		return s.Points[next-1].Burst
	}
	low := Point{Rate: 0, Burst: s.Bytes}
	if next > 0 {
		low = s.Points[next-1]
	}
	high := s.Points[next]
	return high.Burst + int64(math.Ceil(float64(low.Burst-high.Burst)*float64(high.Rate-rate)/float64(high.Rate-low.Rate)))
}

// Knee returns the bucket beyond which more rate saves little burst: less than the extra rate carries in
// 250 ms. Its rate is never below the mean, because a lower rate fits only until the observation ends.
func (s Summary) Knee() Point {
	cost := func(p Point) float64 { return float64(p.Rate)/8*kneeTime.Seconds() + float64(p.Burst) }
	rate := roundUp(float64(s.MeanRate), lowestRate)
	knee := Point{rate, s.BurstAt(rate)}
	for _, point := range s.Points {
		if point.Rate > rate && cost(point) < cost(knee) {
			knee = point
		}
	}
	return knee
}

// Declare returns a bucket to declare for the stream: the knee, with both its rate and its burst raised by
// margin, a share such as [DefaultMargin]. With any margin, the burst also grows by what the stream sends in
// [Lateness]. Both are rounded up to three significant digits. The burst is never below the largest frame.
func Declare(s Summary, margin float64) Point {
	knee := s.Knee()
	return Point{roundUp(float64(knee.Rate)*(1+margin), lowestRate), s.withMargin(knee.Burst, margin)}
}

// DeclareAt is [Declare] for a rate that the caller has chosen. The margin keeps its meaning: the stream
// would still fit if every frame were larger by that share.
func DeclareAt(s Summary, rate int64, margin float64) Point {
	burst := s.BurstAt(int64(float64(rate) / (1 + margin)))
	return Point{rate, s.withMargin(burst, margin)}
}

func (s Summary) withMargin(burst int64, margin float64) int64 {
	bytes := float64(burst) * (1 + margin)
	if margin > 0 {
		bytes += float64(s.MeanRate) / 8 * Lateness.Seconds()
	}
	return max(leastBurst, roundUp(bytes, 1))
}

// roundUp rounds up to three significant digits, and to a positive multiple of unit, which is a power of ten.
func roundUp(value float64, unit int64) int64 {
	for value > 1000*float64(unit) {
		unit *= 10
	}
	return max(1, int64(math.Ceil(value/float64(unit)))) * unit
}

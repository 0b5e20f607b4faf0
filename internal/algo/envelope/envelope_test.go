package envelope

import (
	"cmp"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"
)

// randomStream mixes paced spells, bursts, equal timestamps and pauses.
func randomStream(random *rand.Rand, count int) (frames []frame) {
	at := time.Duration(random.Int64N(1 << 60))
	scale := math.Pow(10, 3+4*random.Float64())
	for len(frames) < count {
		gap := scale * random.ExpFloat64() * float64(random.IntN(3))
		jitter := float64(random.IntN(2))
		size := 58 + random.Int64N(1457)
		for range min(count-len(frames), 1+random.IntN(1<<random.IntN(12))) {
			at += time.Duration(gap * (1 + jitter*random.Float64()))
			frames = append(frames, frame{at, size + int64(jitter)*random.Int64N(100)})
		}
		at += time.Duration(scale * 20 * random.ExpFloat64())
	}
	return frames
}

func summarize(frames []frame) Summary {
	var e Envelope
	for _, f := range frames {
		e.Add(f.at, int(f.bytes))
	}
	return e.Summary()
}

// everyWindow is the definition of the burst.
func everyWindow(frames []frame, rate int64) (burst float64) {
	for i, first := range frames {
		var bytes int64
		for _, last := range frames[i:] {
			bytes += last.bytes
			burst = max(burst, float64(bytes)-float64(rate)/8*(last.at-first.at).Seconds())
		}
	}
	return burst
}

// oneBucket runs a single bucket, for streams that are too long for everyWindow.
func oneBucket(frames []frame, rate int64) (burst float64) {
	var level float64
	for i, f := range frames {
		level = max(0, level-float64(rate)/8*(f.at-frames[max(0, i-1)].at).Seconds()) + float64(f.bytes)
		burst = max(burst, level)
	}
	return burst
}

func TestEveryBurstIsTheLeastThatFits(t *testing.T) {
	for seed := range uint64(60) {
		random := rand.New(rand.NewPCG(seed, 0))
		frames := randomStream(random, 1+random.IntN(80))
		reference := everyWindow
		if seed%4 == 0 {
			frames = randomStream(random, 3*blockFrames+random.IntN(blockFrames))
			reference = oneBucket
		}
		summary := summarize(frames)
		if summary.Packets != int64(len(frames)) || summary.Span != frames[len(frames)-1].at-frames[0].at || len(summary.Points) == 0 {
			t.Fatalf("seed %d: %+v", seed, summary)
		}
		for _, point := range summary.Points {
			if want := reference(frames, point.Rate); float64(point.Burst) < want-0.01 || float64(point.Burst) > want+1 {
				t.Fatalf("seed %d: %+v, want a burst of %.2f", seed, point, want)
			}
		}
		rate := int64(math.Pow(10, 3+7*random.Float64()))
		for _, bucket := range []Point{{rate, summary.BurstAt(rate)}, Declare(summary, 0), DeclareAt(summary, rate, 0)} {
			if float64(bucket.Burst) < reference(frames, bucket.Rate)-0.01 || bucket.Burst < summary.Largest {
				t.Fatalf("seed %d: the stream does not fit %+v", seed, bucket)
			}
		}
	}
}

func TestTheMarginCoversLargerFrames(t *testing.T) {
	for seed := range uint64(30) {
		frames := randomStream(rand.New(rand.NewPCG(seed, 1)), 500)
		summary := summarize(frames)
		for i := range frames {
			frames[i].bytes += frames[i].bytes / 4
		}
		for _, bucket := range []Point{Declare(summary, 0.25), DeclareAt(summary, 2*summary.MeanRate, 0.25)} {
			if need := oneBucket(frames, bucket.Rate); need > float64(bucket.Burst)+0.01 || bucket.Rate < summary.MeanRate {
				t.Fatalf("seed %d: %+v, but the mean is %d and the burst must be %.0f", seed, bucket, summary.MeanRate, need)
			}
		}
	}
}

func TestAPacedStreamIsDeclaredAtItsRateWithOneFrameAndRoomToBeLate(t *testing.T) {
	var frames []frame
	for i := range 5000 {
		frames = append(frames, frame{time.Duration(i) * 8 * time.Millisecond, 1000})
	}
	if got, want := Declare(summarize(frames), 0.25), (Point{1_270_000, 2510}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestFramesOutOfOrderArePutBack(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var frames []frame
	for i := range 3 * blockFrames {
		frames = append(frames, frame{time.Duration(i*100+random.IntN(5000)) * time.Microsecond, 60 + random.Int64N(1400)})
	}
	got := summarize(frames)
	slices.SortStableFunc(frames, func(a, b frame) int { return cmp.Compare(a.at, b.at) })
	if want := summarize(frames); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestAClockThatIsSetBackMakesNoBurst(t *testing.T) {
	var e Envelope
	for i := range 2000 {
		e.Add(time.Duration(i)*time.Millisecond-time.Duration(i/1000)*time.Hour, 100)
		if i == 500 {
			e.Summary()
		}
	}
	if s := e.Summary(); s.Misplaced != 1 || s.BurstAt(1e6) != 200 || s.Span != 1998*time.Millisecond {
		t.Errorf("got %+v", s)
	}
}

func BenchmarkAdd(b *testing.B) {
	frames := randomStream(rand.New(rand.NewPCG(1, 3)), 1<<18)
	lap := frames[len(frames)-1].at - frames[0].at
	var e Envelope
	for i := 0; b.Loop(); i++ {
		f := frames[i&(1<<18-1)]
		e.Add(f.at+lap*time.Duration(i>>18), int(f.bytes))
	}
}

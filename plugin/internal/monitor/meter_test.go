package monitor

import (
	"testing"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// bucket is a meter of 1 Mbit/s that is offered frames of 1,250 B, of which it passes 100 a second.
type bucket struct {
	meterWatch
	traffic qos.Traffic
	tokens  topology.Size
	stats   openflow.MeterStats
	ticks   int
	events  int
}

const (
	tick      = 10 * ms
	testFrame = 1250
)

func newBucket(burst topology.Size) *bucket {
	return &bucket{traffic: qos.Traffic{Rate: topology.Mbit, Burst: burst}, tokens: burst, stats: openflow.MeterStats{Bands: make([]openflow.BandStats, 1)}}
}

// run offers frames(tick) frames at each tick, reads the counters every period, and returns each diagnosis that differs from the last.
func (b *bucket) run(seconds, period int, frames func(tick int) int) (said string) {
	var last Short
	for i := range 100 * seconds {
		b.ticks++
		b.tokens = min(b.traffic.Burst, b.tokens+testFrame)
		for range frames(i) {
			b.stats.Bytes += testFrame
			if b.tokens >= testFrame {
				b.tokens -= testFrame
				continue
			}
			b.stats.Bands[0].Packets++
			b.stats.Bands[0].Bytes += testFrame
		}
		if b.ticks%(100*period) != 0 {
			continue
		}
		b.stats.Age.Seconds = uint32(b.ticks / 100)
		if _, report := b.note(b.stats, b.traffic, time.Unix(0, 0).Add(time.Duration(b.ticks)*tick)); report {
			b.events++
		}
		if short := b.diagnosis(b.traffic).Short; short != last {
			last = short
			said += string(short) + ";"
		}
	}
	return said
}

func TestTheDiagnosisNamesWhatIsShort(t *testing.T) {
	// video has a key frame every so many ticks, and pictures of three frames in between.
	video := func(every, key int) func(int) int {
		return func(tick int) int {
			switch {
			case tick%every == 0:
				return key
			case tick%4 == 0:
				return 3
			}
			return 0
		}
	}
	// over sends a further frame every so many ticks.
	over := func(every, ticks int) func(int) int {
		return func(tick int) int {
			switch {
			case tick >= ticks:
				return 0
			case tick%every == 0:
				return 2
			}
			return 1
		}
	}
	for _, c := range []struct {
		name    string
		burst   topology.Size
		period  int
		frames  func(int) int
		said    string
		offered topology.Rate
	}{
		{"a source that conforms", 3000, 1, func(int) int { return 1 }, "", 1000},
		{"a key frame every 2 s", 3000, 1, video(200, 53), "burst;", 1000},
		{"a key frame every 10 s", 30_000, 1, video(1000, 253), "burst;", 1000},
		{"video with 10% of headers over its rate", 3000, 1, video(200, 73), "burst;", 1100},
		{"twice the rate", 3000, 1, over(1, 1e6), "rate;", 2000},
		{"4% over the rate", 3000, 1, over(25, 1e6), "rate;", 1040},
		{"counters every 30 s", 3000, 30, over(1, 1e6), "rate;", 2000},
		{"a source that stops within a second", 3000, 1, over(10, 1210), "rate;;", 0},
		{"a single burst", 3000, 1, func(tick int) int { return 50 * max(0, 1-tick) }, "burst;;", 0},
	} {
		t.Run(c.name, func(t *testing.T) {
			b := newBucket(c.burst)
			b.run(30, c.period, func(int) int { return 0 })
			said := b.run(90, c.period, c.frames)
			offered := b.diagnosis(b.traffic).Offered / topology.Kbit
			if said != c.said || offered < c.offered*95/100 || offered > c.offered*105/100 || b.events != 2*min(1, len(c.said)) {
				t.Errorf("got %q in %d events with %d kbit/s offered, want %q with %d", said, b.events, offered, c.said, c.offered)
			}
		})
	}
}

func TestOldDropsAreNoNews(t *testing.T) {
	b := newBucket(3000)
	b.ticks = 100 * 3600
	b.stats.Bytes = 1 << 30
	b.stats.Bands[0] = openflow.BandStats{Packets: 1000, Bytes: 1 << 20}
	if said := b.run(10, 1, func(int) int { return 1 }); said != "" || b.events > 0 || b.averageRate() != topology.Mbit {
		t.Errorf("got %q in %d events, with %v offered", said, b.events, b.averageRate())
	}
}

func TestADiagnosisEndsWithItsSwitchsCounters(t *testing.T) {
	b := newBucket(3000)
	b.run(10, 1, func(int) int { return 2 })
	if b.expire(b.readAt.Add(time.Second), time.Minute) || b.diagnosis(b.traffic).Short != ShortRate {
		t.Errorf("with fresh counters: got %+v", b.diagnosis(b.traffic))
	}
	if !b.expire(b.readAt.Add(time.Hour), time.Minute) || b.diagnosis(b.traffic) != (Diagnosis{}) {
		t.Errorf("with old counters: got %+v", b.diagnosis(b.traffic))
	}
}

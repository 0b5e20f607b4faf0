package topology_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

const (
	second    = time.Second
	trueDelay = 20 * ms
)

var seeds = flag.Int("seeds", 2, "how many runs of each trial of the delay estimates")

// trial is a world whose control channels can slow down, with a cable between
// switches 2 and 3 and a host on switch 2 that both start at trueDelay.
type trial struct {
	*world
	// slowOut and slowIn add to the messages to and from a switch.
	slowOut, slowIn func(openflow.DatapathID) time.Duration
}

func eachSeed(t *testing.T, name string, test func(*testing.T, *trial)) {
	t.Helper()
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint(name, "/", seed), func(t *testing.T) {
			w := &trial{world: newWorld()}
			w.rng = rand.New(rand.NewPCG(seed, 1))
			w.slow(nil, nil)
			w.setDelay(trueDelay)
			w.Watch(hostAddr, 0, w.now)
			test(t, w)
		})
	}
}

func (w *trial) slow(out, in func(openflow.DatapathID) time.Duration) {
	w.slowOut, w.slowIn = out, in
}

func extra(slow func(openflow.DatapathID) time.Duration, id openflow.DatapathID) time.Duration {
	if slow == nil {
		return 0
	}
	return slow(id)
}

func (w *trial) setDelay(delay time.Duration) {
	w.cable(at(2, 2), at(3, 1), delay)
	w.host(at(2, 3), hostAddr, 2*delay)
}

// run calls look whenever the graph has changed. The world has one delay for each leg
// of a probe, so the wait on its way in is added as it goes out.
func (w *trial) run(span time.Duration, look func()) {
	var seen *topology.Graph
	for end := w.now.Add(span); w.now.Before(end); {
		if g := w.Graph(); g != seen {
			seen = g
			look()
		}
		messages, next := w.Due(w.now)
		for _, out := range messages {
			returnsBy := out.Switch
			if packet, ok := out.Message.(*openflow.PacketOut); ok {
				from := at(out.Switch, packet.Actions[0].(openflow.Output).Port)
				if far, crosses := map[topology.PortID]openflow.DatapathID{at(2, 2): 3, at(3, 1): 2}[from]; crosses {
					returnsBy = far
				}
			}
			w.after(w.control(out.Switch)+extra(w.slowOut, out.Switch)+extra(w.slowIn, returnsBy), func() { w.deliver(out) })
		}
		if w.events.Len() > 0 && !w.start.Add(w.events.Least()).After(next) {
			due, event := w.events.Pop()
			w.now = w.start.Add(due)
			event()
		} else if next.After(w.now) {
			w.now = next
		}
	}
}

func (w *trial) wait(span time.Duration) { w.run(span, func() {}) }

// delays has the cable's two directions, and the host's link.
func (w *trial) delays(t *testing.T) [3]topology.Delay {
	t.Helper()
	g := w.Graph()
	there, linked := g.Link(at(2, 2))
	back, _ := g.Link(at(3, 1))
	hosts := g.Locate(hostAddr, 0)
	if !linked || len(hosts) != 1 {
		t.Fatalf("after %v the link or the host is gone", w.now.Sub(w.start))
	}
	return [3]topology.Delay{there.Delay, back.Delay, hosts[0].Delay}
}

// wantTrue fails if an estimate ever leaves out the truth by more than slack.
func (w *trial) wantTrue(t *testing.T, span, truth, slack time.Duration) {
	t.Helper()
	w.run(span, func() {
		for i, got := range w.delays(t) {
			if !got.Settled || got.Least > truth+slack || got.Most < truth-slack {
				t.Fatalf("after %v estimate %d is %+v, and the truth is %v", w.now.Sub(w.start), i, got, truth)
			}
		}
	})
}

func (w *trial) wantNarrow(t *testing.T, truth time.Duration) {
	t.Helper()
	for _, got := range w.delays(t) {
		wantDelay(t, got, truth)
	}
}

func TestAStepShowsWithinAboutTwoSeconds(t *testing.T) {
	for _, to := range []time.Duration{0, 19 * ms, 21 * ms, 25 * ms, 120 * ms} {
		eachSeed(t, to.String(), func(t *testing.T, w *trial) {
			w.wait(12 * second)
			for _, delay := range []time.Duration{to, trueDelay} {
				w.setDelay(delay)
				w.wait(2300*ms + 2*delay)
				w.wantNarrow(t, delay)
				w.wantTrue(t, 2*second, delay, 0)
			}
		})
	}
}

func TestAStepShowsThroughNoise(t *testing.T) {
	for _, to := range []time.Duration{0, 50 * ms} {
		eachSeed(t, to.String(), func(t *testing.T, w *trial) {
			w.noise = 3 * ms
			w.wait(12 * second)
			w.setDelay(to)
			w.wait(3 * second)
			w.wantTrue(t, 8*second, to, ms)
		})
	}
}

func TestAStepInOneDirectionLeavesTheOther(t *testing.T) {
	eachSeed(t, "", func(t *testing.T, w *trial) {
		w.wait(5 * second)
		unchanged := w.onPort[at(3, 1)]
		w.cable(at(2, 2), at(3, 1), 30*ms)
		w.onPort[at(3, 1)] = unchanged
		w.wait(2300 * ms)
		wantDelay(t, w.delays(t)[0], 30*ms)
		wantDelay(t, w.delays(t)[1], trueDelay)
	})
}

// Mininet adds a link's netem after its switch connects, and then modacast replaces it.
func TestProbesThatSkipTheDelayAreForgotten(t *testing.T) {
	for _, bare := range []time.Duration{100 * ms, 250 * ms, 450 * ms, second} {
		eachSeed(t, bare.String(), func(t *testing.T, w *trial) {
			for _, spell := range [][2]time.Duration{{0, bare}, {trueDelay, 350 * ms}, {0, 60 * ms}, {trueDelay, 2300 * ms}} {
				w.setDelay(spell[0])
				w.wait(spell[1])
			}
			w.wantNarrow(t, trueDelay)
		})
	}
}

func TestASlowSpellOfTheControlChannelIsNoStep(t *testing.T) {
	only := func(slowed openflow.DatapathID) func(openflow.DatapathID) time.Duration {
		return func(id openflow.DatapathID) time.Duration { return map[bool]time.Duration{true: 30 * ms}[id == slowed] }
	}
	spells := map[string]func(*trial){
		"both ways":       func(w *trial) { w.slow(only(2), only(2)) },
		"one way":         func(w *trial) { w.slow(only(2), nil) },
		"along the cable": func(w *trial) { w.slow(only(2), only(3)) },
		"noisy":           func(w *trial) { w.noise = 10 * ms },
	}
	for name, begin := range spells {
		for _, length := range []time.Duration{700 * ms, 1600 * ms, 2 * second, 4 * second, 12 * second} {
			eachSeed(t, fmt.Sprint(name, " for ", length), func(t *testing.T, w *trial) {
				w.wait(6 * second)
				quiet := w.noise
				begin(w)
				w.wantTrue(t, length, trueDelay, 0)
				w.noise = quiet
				w.slow(nil, nil)
				w.wantTrue(t, 11*second, trueDelay, 0)
				w.wantNarrow(t, trueDelay)
			})
		}
	}
}

func TestNoiseIsNoStep(t *testing.T) {
	for _, noise := range []time.Duration{ms / 5, ms, 10 * ms} {
		eachSeed(t, noise.String(), func(t *testing.T, w *trial) {
			w.noise = noise
			w.wait(5 * second)
			// A session's link has drifted once its range and an earlier one part.
			w.wantTrue(t, 50*second, trueDelay, 300*time.Microsecond)
		})
	}
}

// Under a flood the switches' answers are slower and scatter more, by turns.
func TestABusySpellKeepsWhatAQuietOneMeasured(t *testing.T) {
	eachSeed(t, "", func(t *testing.T, w *trial) {
		w.wait(2 * second)
		for _, noise := range []time.Duration{ms / 2, ms, ms / 3, 2 * ms, ms / 2, ms} {
			w.noise = noise
			w.run(3*second, func() { w.wantNarrow(t, trueDelay) })
		}
	})
}

func TestAStepShowsInABusySpell(t *testing.T) {
	eachSeed(t, "", func(t *testing.T, w *trial) {
		w.wait(12 * second)
		w.noise = ms / 2
		w.wait(5 * second)
		w.setDelay(trueDelay + 3*ms)
		w.wait(5 * second)
		w.wantTrue(t, 10*second, trueDelay+3*ms, 300*time.Microsecond)
	})
}

func TestASilentLinkEndsAfterASecond(t *testing.T) {
	for name, test := range map[string]struct {
		stalled     bool
		least, most time.Duration
	}{
		"switches answer":  {false, 800 * ms, 1150 * ms},
		"a switch is mute": {true, 2800 * ms, 3100 * ms},
	} {
		eachSeed(t, name, func(t *testing.T, w *trial) {
			w.wait(5 * second)
			delete(w.onPort, at(3, 1))
			if test.stalled {
				w.slow(func(id openflow.DatapathID) time.Duration { return map[bool]time.Duration{true: time.Hour}[id == 3] }, nil)
			}
			w.wait(test.least)
			w.delays(t)
			w.wait(test.most - test.least)
			if _, linked := w.Graph().Link(at(2, 2)); linked {
				t.Errorf("the link is still there after %v", test.most)
			}
		})
	}
}

func TestALinkOutlastsAStallOfTheControlChannel(t *testing.T) {
	eachSeed(t, "", func(t *testing.T, w *trial) {
		w.setDelay(200 * ms)
		w.wait(5 * second)
		end := w.now.Add(2 * second)
		w.slow(func(openflow.DatapathID) time.Duration { return max(0, end.Sub(w.now)) }, nil)
		w.wantTrue(t, 6*second, 200*ms, 0)
	})
}

func TestALossyLinkDoesNotFlap(t *testing.T) {
	for _, loss := range []float64{0.1, 0.4} {
		eachSeed(t, fmt.Sprint(loss), func(t *testing.T, w *trial) {
			for _, end := range []topology.PortID{at(2, 2), at(3, 1)} {
				carry := w.onPort[end]
				w.onPort[end] = func(frame []byte) {
					if w.rng.Float64() >= loss {
						carry(frame)
					}
				}
			}
			w.wait(4 * second)
			w.wantTrue(t, 50*second, trueDelay, 0)
		})
	}
}

func TestABusyControlChannelWidensNoEstimate(t *testing.T) {
	eachSeed(t, "busy", func(t *testing.T, w *trial) {
		w.wait(10 * second)
		busy := func(openflow.DatapathID) time.Duration { return time.Duration(w.rng.Int64N(int64(20 * ms))) }
		w.slow(busy, busy)
		w.wait(30 * second)
		for i, got := range w.delays(t) {
			if got.Most-got.Least > 2*ms || (got.Measured-trueDelay).Abs() > ms {
				t.Errorf("estimate %d is %+v", i, got)
			}
		}
	})
}

package live

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/cli/calibrate"
	"github.com/modacast/modacast/internal/cli/canary"
	"github.com/modacast/modacast/internal/cli/lab"
	"github.com/modacast/modacast/testenv"
)

func loadAverage() string {
	text, _ := os.ReadFile("/proc/loadavg")
	average, _, _ := strings.Cut(string(text), " ")
	return average
}

// busy has two spinning processes for each processor.
func busy() calibrate.Load { return calibrate.Load{Processes: 2 * runtime.NumCPU()} }

// measureNoise logs how long the switch keeps frames, at each priority, on an idle machine and a busy one.
func measureNoise(t *testing.T) {
	f := startNetwork(t, testenv.Spec{Switches: []string{"s1"}})
	bridge, err := lab.OpenCanary(t.Context(), f.Network, false)
	check(t, err)
	defer func() { check(t, bridge.Close()) }()
	pid, err := lab.SwitchProcess(t.Context(), f.Network)
	check(t, err)
	for _, priority := range []string{"nice -10", "real-time"} {
		if priority == "real-time" {
			check(t, lab.MakeRealTime(t.Context(), f.Network))
		} else {
			// Open vSwitch's own start-up script chooses this value.
			f.sh(t, fmt.Sprintf("renice -n -10 -p $(ls /proc/%d/task)", pid))
		}
		for _, load := range []calibrate.Load{{}, busy()} {
			record, err := bridge.Watch(t.Context(), func() error {
				_, err := load.During(t.Context(), bridge, func() error {
					time.Sleep(4 * time.Second)
					return nil
				})
				return err
			})
			check(t, err)
			s := record.Summary()
			if s.Firsts == 0 {
				t.Fatalf("no first packet was forwarded: %+v", s)
			}
			t.Logf("%s, %d busy processes, load average %s: %+v; %d stalls over 2 ms", priority, load.Processes, loadAverage(), s, len(record.Stalls(2*ms)))
		}
	}
}

// measureExpiry logs the delays of packets that come 1.5 s apart, when their datapath flow expires between them and when it stays.
func measureExpiry(t *testing.T, kernel bool) {
	f := startNetwork(t, testenv.Spec{
		Switches: []string{"s1"}, Hosts: []string{"h1", "h2"}, Links: []testenv.Link{{A: "s1", B: "h1"}, {A: "s1", B: "h2"}}, KernelDatapath: kernel,
	})
	f.sh(t, "ovs-ofctl add-flow s1 in_port=1,udp,actions=2")
	stream := talk(1, "h1", "h2").Stream
	stream.Rate, stream.Burst, stream.Frame = 4*kbit, 750, 750
	for _, maxIdle := range []int{500, 3_600_000} {
		f.sh(t, fmt.Sprint("ovs-vsctl set Open_vSwitch . other_config:max-idle=", maxIdle))
		for _, load := range []calibrate.Load{{}, busy()} {
			var traces []testenv.Trace
			_, err := load.During(t.Context(), nil, func() (err error) {
				traces, err = f.Run(t.Context(), testenv.Load{Streams: []testenv.Stream{stream}, Duration: 8 * time.Second})
				return err
			})
			check(t, err)
			// The first packet of a run may find no flow under either setting.
			trace := traces[0]
			trace.Times["h1"][0] = time.Time{}
			delays := trace.Between("s1", "h2")
			if delays.Count == 0 || delays.Lost > 0 {
				t.Fatalf("got %+v", delays)
			}
			t.Logf("max-idle %d ms, %d busy processes, load average %s: %+v", maxIdle, load.Processes, loadAverage(), trace.Between("h1", "h2"))
		}
	}
}

func TestSwitchNoise(t *testing.T) {
	needLong(t)
	t.Run("Priority", measureNoise)
	t.Run("Expiry", func(t *testing.T) { measureExpiry(t, false) })
}

// The guest is too slow to forward a timed frame every 0.5 ms, so priority is not measured there.
func checkKernelNoise(t *testing.T) {
	needLong(t)
	t.Run("Expiry", func(t *testing.T) { measureExpiry(t, true) })
}

// Whether a bound this tight holds depends on the machine. So a packet may miss it here, but only if it met a stall
// longer than the allowance.
func TestABoundUnderFiveMilliseconds(t *testing.T) {
	needLong(t)
	const tight, bound = 500 * time.Microsecond, 4900 * time.Microsecond
	f := startNetwork(t, testenv.Spec{Switches: []string{"s1", "s2", "s3"}, Hosts: []string{"h1", "h2"}, Links: []testenv.Link{
		{A: "h1", B: "s1", Rate: 100 * mbit}, {A: "s1", B: "s2", Rate: 100 * mbit},
		{A: "s2", B: "s3", Rate: 100 * mbit}, {A: "s3", B: "h2", Rate: 100 * mbit},
	}})
	check(t, lab.MakeRealTime(t.Context(), f.Network))
	bridge, err := lab.OpenCanary(t.Context(), f.Network, false)
	check(t, err)
	defer func() { check(t, bridge.Close()) }()
	f.attach(t, lab.Options{Allowance: tight})
	session := steady(talk(1, "h1", "h2"))
	session.MaxDelay, session.MaxSkew = bound, 0
	// A declared burst should hold a full frame, as admission advises.
	request := session.Request(f.Network)
	request.Traffic.Burst = 1514
	var admitted *controller.Session
	eventually(t, func() string {
		admitted, err = f.modacast.Add(t.Context(), request)
		if _, refused := errors.AsType[*controller.Refusal](err); refused {
			return err.Error()
		}
		check(t, err)
		return ""
	})
	for _, load := range []calibrate.Load{{}, busy()} {
		var trace testenv.Trace
		record, err := bridge.Watch(t.Context(), func() error {
			_, err := load.During(t.Context(), bridge, func() error {
				trace = f.run(t, 5*time.Second, nil, session)[0]
				return nil
			})
			return err
		})
		check(t, err)
		misses := session.Misses(nil, trace)
		t.Logf("%d busy processes, load average %s: admitted %v, packets %+v; %d missed the bound, and %d a link's budget or deadline; switch %+v",
			load.Processes, loadAverage(), admitted.Delay, trace.Between("h1", "h2"), len(misses), len(session.Misses(session.Links(admitted), trace)), record.Summary())
		// The watch cannot tell a stall from the pause between its own frames, so this takes only those that are certain.
		stalls := record.Stalls(tight + canary.Interval)
		for _, miss := range misses {
			if !slices.ContainsFunc(stalls, func(s canary.Stall) bool { return s.To.After(miss.Sent) && s.From.Before(miss.Until) }) {
				t.Errorf("no stall explains %+v", miss)
			}
		}
	}
}

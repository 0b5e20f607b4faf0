package plugin_test

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/testutil/apitest"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/topology"
)

var (
	modelSeeds = flag.Uint64("seeds", 1, "how many networks the model-based test tries")
	firstSeed  = flag.Uint64("first-seed", 0, "the seed of the first")
)

const modelSteps, hardwareSteps = 250, 80

// model takes random steps, and knows what they should have led to.
type model struct {
	*world
	rng   *rand.Rand
	steps []string
	// requests has the sessions that should exist.
	requests map[string]controller.Request
	joined   map[membership]bool
	// mends undo the faults that stand.
	mends  []func() time.Duration
	spare  []topology.PortID
	number int
	tally  map[string]int
	// toRefuse is how many changes the switches were still to refuse, when last asked.
	toRefuse  int
	refusedAt time.Time
}

type membership struct {
	host  string
	group netip.Addr
	vlan  uint16
}

func randomSpec(rng *rand.Rand) (spec testenv.Spec) {
	const switches = 6
	link := func(a, b string, rate topology.Rate, most time.Duration) {
		spec.Links = append(spec.Links, testenv.Link{A: a, B: b, Rate: rate, Delay: time.Duration(rng.Int64N(int64(most)))})
	}
	for i := range switches {
		spec.Switches = append(spec.Switches, fmt.Sprint("s", i+1))
	}
	for i := range switches + 2 {
		link(spec.Switches[i%switches], spec.Switches[(i+1+i/switches*(1+rng.IntN(2)))%switches], topology.Rate(2+rng.IntN(6))*mbit, 12*ms)
	}
	for i := range switches + 1 {
		spec.Hosts = append(spec.Hosts, fmt.Sprint("h", i+1))
		link(spec.Switches[i%switches], spec.Hosts[i], 10*mbit, 2*ms)
	}
	return spec
}

func pick[T any](rng *rand.Rand, list []T) T { return list[rng.IntN(len(list))] }

func TestRandomStepsKeepEveryPromise(t *testing.T) {
	takeRandomSteps(t, modelSteps, func(testenv.Spec) apitest.Hardware { return apitest.Hardware{} })
}

func TestRandomStepsOnHardwareKeepEveryPromise(t *testing.T) {
	for _, kind := range hardwareKinds {
		t.Run(kind.name, func(t *testing.T) { takeRandomSteps(t, hardwareSteps, kind.of) })
	}
}

func takeRandomSteps(t *testing.T, steps int, hardwareOf func(testenv.Spec) apitest.Hardware) {
	tally := map[string]int{}
	for seed := *firstSeed; seed < *firstSeed+*modelSeeds; seed++ {
		rng := rand.New(rand.NewPCG(seed, 6))
		inBubble(t, randomSpec(rng), func(w *world) {
			// Small buffers make the classes run out of room.
			hardware := hardwareOf(w.spec)
			hardware.Settings.Buffer = 12_000
			w.useHardware(hardware)
			for _, link := range w.spec.Links {
				w.SetRate(w.Port(link.A, link.B), w.scaled(link.Rate))
			}
			w.run(plugin.Config{}, plugin.Embedded{Listener: w.Listener()})
			m := &model{world: w, rng: rng, requests: map[string]controller.Request{}, joined: map[membership]bool{}, tally: tally}
			defer func() {
				if w.Failed() {
					w.Logf("seed %d, after %q", seed, m.steps[max(0, len(m.steps)-12):])
				}
			}()
			for _, sw := range w.spec.Switches {
				m.spare = append(m.spare, w.AddPort(sw))
			}
			for range steps {
				time.Sleep(m.step())
				m.inspect()
			}
			m.finish()
		})
	}
	t.Log(tally)
	for _, kind := range []plugin.EventKind{"admitted", "refused", "changed", "joined", "left", "degraded", "restored", "rerouted", "removed"} {
		// Without rewriting there is no second tree, so a session is seldom rerouted.
		seldom := kind == "rerouted" && hardwareOf(testenv.Spec{}).Profile.NoRewrite
		if tally[string(kind)] < int(*modelSeeds) && !seldom {
			t.Errorf("the steps led to too few events of kind %s", kind)
		}
	}
}

// scaled makes the links of a network with hardware faster, so that they can keep the classes' limits.
func (w *world) scaled(rate topology.Rate) topology.Rate {
	if len(w.hardware.Switches) > 0 {
		return 3 * rate
	}
	return rate
}

// step returns how long the plugin may take to notice and settle.
func (m *model) step() time.Duration {
	note := func(what ...any) { m.steps = append(m.steps, fmt.Sprintln(what...)) }
	names := slices.Sorted(maps.Keys(m.requests))
	switch roll := m.rng.IntN(100); {
	case len(names) < 3 || roll < 15 && len(names) < 14:
		r := m.randomRequest()
		session, err := m.modacast.Add(m.Context(), r)
		if note("add", r, err); err == nil {
			m.requests[r.Name] = session.Request
		}
	case roll < 23:
		name := pick(m.rng, names)
		_, err := m.modacast.Remove(name)
		note("remove", name)
		m.check(err)
		delete(m.requests, name)
	case roll < 38:
		r := m.edit(m.requests[pick(m.rng, names)])
		err := m.update(r.Name, func(old *controller.Request) { *old = r })
		if note("update", r, err); err == nil {
			m.requests[r.Name] = r
		} else if errors.Is(err, controller.ErrInvalid) || errors.Is(err, controller.ErrBusy) {
			m.Fatal(err)
		}
	case roll < 72:
		r := m.requests[pick(m.rng, names)]
		who := membership{pick(m.rng, m.spec.Hosts), r.Group, r.VLAN}
		if m.joined[who] = !m.joined[who]; m.joined[who] {
			m.Join(who.host, who.group, who.vlan)
		} else {
			m.Leave(who.host, who.group, who.vlan)
		}
		note("member", who, m.joined[who])
	case len(m.mends) > 1 || len(m.mends) > 0 && roll < 85:
		note("mend")
		mend := m.mends[0]
		m.mends = m.mends[1:]
		return mend()
	default:
		return m.breakSomething(note)
	}
	return 50 * ms
}

func (m *model) breakSomething(note func(...any)) time.Duration {
	link, sw := pick(m.rng, m.spec.Links[:len(m.spec.Links)-len(m.spec.Hosts)]), pick(m.rng, m.spec.Switches)
	port := m.Port(link.A, link.B)
	until := func(notice time.Duration, set func(broken bool)) time.Duration {
		set(true)
		m.mends = append(m.mends, func() time.Duration { set(false); return notice })
		return notice
	}
	kind := m.rng.IntN(10)
	note("fault", kind, link, sw)
	switch kind {
	case 0:
		return until(3500*ms, func(broken bool) { m.SetCut(port, broken) })
	case 1:
		return until(1500*ms, func(broken bool) { m.SetAlive(sw, !broken) })
	case 2:
		m.SetDelay(port, time.Duration(m.rng.IntN(12))*2*ms+link.Delay%(2*ms))
		return 4 * time.Second
	case 3:
		m.SetRate(port, m.scaled(topology.Rate(1+m.rng.IntN(7))*mbit))
		return 1500 * ms
	case 4:
		m.Wipe(sw)
		return 50 * ms
	case 5, 6:
		// It meets the next changes, whatever they are.
		m.Refuse(sw, 1+m.rng.IntN(3))
		return 0
	case 7:
		host, at := pick(m.rng, m.spec.Hosts), m.rng.IntN(len(m.spare))
		left := m.HostPort(host)
		m.Move(host, m.spare[at])
		m.spare[at] = left
		return 2 * time.Second
	}
	return until(50*ms, func(broken bool) { m.SetPortUp(port, !broken) })
}

func (m *model) randomRequest() controller.Request {
	m.number++
	r := m.request(m.number, pick(m.rng, m.spec.Hosts))
	r.Group = netip.AddrFrom4([4]byte{239, 1, 0, byte(m.rng.IntN(12))})
	if m.rng.IntN(3) == 0 {
		r.Source, r.Group = m.Addr6(m.hostOf(r.Source)), netip.AddrFrom16([16]byte{0xff, 0x0e, 15: byte(m.rng.IntN(6))})
	}
	r.VLAN, r.Open = uint16(m.rng.IntN(4)/3*5), m.rng.IntN(3) > 0
	for range 3 {
		r = m.edit(r)
	}
	return r
}

func (m *model) edit(r controller.Request) controller.Request {
	r = r.Clone()
	switch m.rng.IntN(5) {
	case 0:
		r.Traffic = qos.Traffic{Rate: topology.Rate(20+m.rng.IntN(1500)) * kbit, Burst: topology.Size(500 + m.rng.IntN(6000))}
	case 1:
		if r.MaxDelay, r.MaxSkew = time.Duration(40+m.rng.IntN(160))*ms, nil; m.rng.IntN(2) == 0 {
			r.MaxSkew = new(time.Duration(20+m.rng.IntN(80)) * ms)
		}
	case 2:
		r.Priority, r.Preempt = m.rng.IntN(4), m.rng.IntN(2) == 0
	default:
		addr := m.Addr(pick(m.rng, m.spec.Hosts))
		if r.Group.Is6() {
			addr = m.Addr6(m.hostOf(addr))
		}
		if at := slices.Index(r.Receivers, addr); at >= 0 {
			r.Receivers = slices.Delete(r.Receivers, at, at+1)
		} else if addr != r.Source {
			r.Receivers = append(r.Receivers, addr)
		}
	}
	return r
}

// inspect allows a little time only for what is on its way, or what a switch's refusal has put off.
func (m *model) inspect() {
	m.Helper()
	fault := m.fault()
	if errors.Is(fault, errUnlikeLedger) {
		// An old tree may have ended at this very moment, while its switch was being waited for.
		time.Sleep(2 * ms)
		fault = m.fault()
	}
	// Hardware takes its time over each rule, but no class may be overloaded meanwhile.
	for tries := 0; len(m.hardware.Switches) > 0 && fault != nil && !errors.Is(fault, errOverloaded) && tries < 30; tries++ {
		time.Sleep(50 * ms)
		fault = m.fault()
	}
	for tries := 0; m.refusing() && fault != nil && tries < 20; tries++ {
		time.Sleep(250 * ms)
		fault = m.fault()
	}
	if fault != nil {
		m.Fatalf("%v\n%s", fault, m.news())
	}
	for _, event := range m.modacast.Events(ended(), m.seen) {
		m.tally[string(event.Kind)]++
		m.seen = event.Number
	}
	m.tally["steps"]++
}

// refusing reports whether a switch has refused something in the last few seconds.
func (m *model) refusing() bool {
	left := 0
	for _, sw := range m.spec.Switches {
		left += m.ToRefuse(sw)
	}
	if left < m.toRefuse {
		m.refusedAt = time.Now()
	}
	m.toRefuse = left
	return time.Since(m.refusedAt) < 3*time.Second
}

func (m *model) fault() error {
	statuses := m.modacast.Sessions()
	if len(statuses) != len(m.requests) {
		return fmt.Errorf("there are %d sessions, want %d", len(statuses), len(m.requests))
	}
	for _, status := range statuses {
		want := m.requests[status.Name]
		if !status.SameTerms(want) || !slices.Equal(status.Receivers, want.Receivers) {
			return fmt.Errorf("got %+v, want %+v", status.Request, want)
		}
	}
	return m.audit()
}

// finish mends all, checks that every member is known, and that nothing is left.
func (m *model) finish() {
	for _, mend := range m.mends {
		mend()
	}
	for _, sw := range m.spec.Switches {
		m.Refuse(sw, 0)
	}
	// A host that has left while it was cut off is forgotten only in time.
	time.Sleep(10 * time.Second)
	m.inspect()
	for name, r := range m.requests {
		status := m.status(name)
		for _, host := range m.spec.Hosts {
			listed := slices.ContainsFunc(status.Receptions, func(r controller.Reception) bool { return m.hostOf(r.Receiver) == host })
			if m.joined[membership{host, r.Group, r.VLAN}] && r.Open && host != m.hostOf(r.Source) && !listed {
				m.Errorf("%s has joined %s, which has %+v", host, name, status.Receptions)
			}
		}
		_, err := m.modacast.Remove(name)
		m.check(err)
	}
	layout := qos.DefaultLayout()
	m.wantOnly("after the last removal", func(cookie uint64) bool { return !layout.OwnsCookie(cookie) || cookie == layout.CookieOf(0) })
	m.stop()
	m.wantOnly("after stopping", func(cookie uint64) bool { return !layout.OwnsCookie(cookie) })
}

func (m *model) wantOnly(when string, allowed func(cookie uint64) bool) {
	for _, sw := range m.spec.Switches {
		rules, left := m.Rules(sw), 0
		for _, flow := range rules.Flows {
			if !allowed(flow.Cookie) {
				left++
			}
		}
		for _, port := range m.Ports(sw) {
			left += len(m.QueuesOf(port))
		}
		// The one group is the embedded host's.
		if left+len(rules.Meters) > 0 || len(rules.Groups) > 1 {
			m.Errorf("%s, %s has %d flows and queues, and %v %v", when, sw, left, rules.Meters, rules.Groups)
		}
	}
}

package plugin_test

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/testutil/apitest"
	"github.com/modacast/modacast/internal/testutil/history"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/store"
	"github.com/modacast/modacast/topology"
)

var (
	crashes      = flag.Int("crashes", 20, "how many times the crash test kills the plugin")
	writeSamples = flag.Bool("write-sample", false, "add a stored sample of the present format, if there is none")
)

// doomedName is a session that the store fails to write, and is slow to say so.
const doomedName = "doomed"

var errKilled = errors.New("it has been killed")

// life is one run of the plugin, which can be killed just before or after any write
// to a switch, a port or the store.
type life struct {
	net.Listener
	queues qos.Queues
	store  plugin.Store
	// left counts the moments until its death.
	left atomic.Int64
	// full makes the store fail.
	full atomic.Bool
}

func (l *life) moment() error {
	if l.left.Add(-1) < 0 {
		return errKilled
	}
	return nil
}

func (l *life) dead() bool { return l.left.Load() < 0 }

func (l *life) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return mortalConn{conn, l}, err
}

type mortalConn struct {
	net.Conn
	life *life
}

// Write counts only changes to rules, which probes would otherwise far outnumber.
func (c mortalConn) Write(data []byte) (int, error) {
	if kind := data[1]; c.life.dead() || (kind == 14 || kind == 15 || kind == 29) && c.life.moment() != nil {
		return 0, errKilled
	}
	return c.Conn.Write(data)
}

func (l *life) Ensure(port topology.Port, queues []qos.Queue) (qos.Egress, error) {
	if l.dead() || len(queues) > 0 && l.moment() != nil {
		return qos.Egress{}, errKilled
	}
	return l.queues.Ensure(port, queues)
}

func (l *life) Release(port topology.PortID) error {
	if l.dead() {
		return nil
	}
	return l.queues.Release(port)
}

func (l *life) Load(ctx context.Context) (map[string][]byte, error) { return l.store.Load(ctx) }

func (l *life) Save(ctx context.Context, records map[string][]byte) error {
	if records[doomedName] != nil {
		time.Sleep(2 * time.Second)
	}
	if l.full.Load() || records[doomedName] != nil {
		return errors.New("no space left on device")
	}
	if err := l.moment(); err != nil {
		return err
	}
	time.Sleep(ms)
	return errors.Join(l.store.Save(ctx, records), l.moment())
}

// begin starts the plugin on a store's folder, and waits until it has taken up what is there.
func (w *world) begin(folder string, config plugin.Config) (l *life, end func() error) {
	w.Helper()
	file, err := store.OpenFile(folder)
	w.check(err)
	l = &life{Listener: w.Listener(), queues: w.Queues(), store: file}
	l.left.Store(1 << 60)
	config.Queues, config.Store, config.Allowance = l, l, allowance
	config.Layout = cmp.Or(config.Layout, w.hardware.Layout())
	modacast, err := plugin.New(config)
	w.check(err)
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	go func() { ended <- modacast.Run(ctx, plugin.Embedded{Listener: l}) }()
	end = sync.OnceValue(func() error { cancel(); return errors.Join(<-ended, file.Close()) })
	w.modacast, w.seen = modacast, 0
	w.Cleanup(func() { _ = end() })
	w.awaitDiscovery()
	return l, end
}

// told is what clients have been told of a session. After a failure it may be either.
type told struct{ before, after *controller.Request }

func TestACrashAtAnyMomentLosesNothing(t *testing.T) {
	crashRepeatedly(t, apitest.Hardware{}, *crashes)
}

func TestACrashOnHardwareLosesNothing(t *testing.T) {
	for _, kind := range hardwareKinds {
		t.Run(kind.name, func(t *testing.T) { crashRepeatedly(t, kind.of(square()), *crashes/len(hardwareKinds)) })
	}
}

func crashRepeatedly(t *testing.T, hardware apitest.Hardware, times int) {
	folder, rng := t.TempDir(), rand.New(rand.NewPCG(8, 8))
	inBubble(t, square(), func(w *world) {
		w.useHardware(hardware)
		l, end := w.begin(folder, plugin.Config{})
		steady := w.request(100, "h1", "h2", "h3")
		steady.Open = true
		w.add(steady)
		w.Join("h4", steady.Group, 0)
		w.awaitReach(time.Second, steady.Stream(), "h2 h3 h4")
		wantAll := w.send(steady.Stream(), 20*ms)
		sessions, uncertain := make([]told, 6), 0
		for range times {
			l.left.Store(int64(rng.IntN(120)))
			var clients sync.WaitGroup
			for i := range sessions {
				rng := rand.New(rand.NewPCG(rng.Uint64(), 0))
				clients.Go(func() { w.work(i, &sessions[i], rng, l) })
			}
			clients.Wait()
			_ = end()

			l, end = w.begin(folder, plugin.Config{})
			time.Sleep(time.Second)
			for i := range sessions {
				if sessions[i].before != sessions[i].after {
					uncertain++
				}
				w.settleDoubt(i, &sessions[i])
			}
			if err := w.audit(); err != nil {
				t.Fatalf("%v\n%s", err, w.news())
			}
		}
		if wantAll("h2", "h3", "h4"); uncertain < times {
			t.Errorf("only %d requests were cut short", uncertain)
		}
	})
}

// work adds, changes and removes one session until the plugin dies.
func (w *world) work(number int, s *told, rng *rand.Rand, l *life) {
	for !l.dead() {
		r := w.request(number, w.spec.Hosts[number%4], w.spec.Hosts[(number+1+rng.IntN(3))%4], "g3")
		r.Traffic.Rate = topology.Rate(100+rng.IntN(3000)) * kbit
		var err error
		switch s.after = &r; {
		case s.before == nil:
			_, err = w.modacast.Add(w.Context(), r)
		case rng.IntN(2) == 0:
			err = w.update(r.Name, func(old *controller.Request) { *old = r })
		default:
			s.after = nil
			_, err = w.modacast.Remove(r.Name)
		}
		if _, refused := errors.AsType[*controller.Refusal](err); refused {
			s.after = s.before
		} else if err != nil {
			return
		}
		s.before = s.after
	}
}

func (w *world) settleDoubt(number int, s *told) {
	w.Helper()
	status, err := w.modacast.Session(fmt.Sprint("n", number))
	for _, possible := range []*controller.Request{s.before, s.after} {
		if possible == nil && err != nil || possible != nil && err == nil && possible.Equal(status.Request) && status.Fault == nil {
			*s = told{possible, possible}
			return
		}
	}
	w.Fatalf("n%d is %+v, %v, but was %+v and was to be %+v", number, status.Status, err, s.before, s.after)
}

var errUnlikeLedger = errors.New("the queues are not those of the ledger")

// audit proves every session, and that the switches have nothing but what the ledger does.
func (w *world) audit() error {
	if err := w.proveClasses(); err != nil {
		return err
	}
	layout, ids := qos.DefaultLayout(), map[uint64]bool{0: true}
	for _, status := range w.modacast.Sessions() {
		if err := w.prove(status); err != nil {
			return fmt.Errorf("%s: %w: %+v", status.Name, err, status.Receptions)
		}
		ids[uint64(status.Plan.ID)] = true
	}
	for _, sw := range w.spec.Switches {
		for _, flow := range w.Rules(sw).Flows {
			if layout.OwnsCookie(flow.Cookie) && !ids[flow.Cookie&^qos.CookieMask] {
				return fmt.Errorf("%s has the orphan %+v", sw, flow)
			}
		}
	}
	found := w.modacast.Snapshot()
	for _, port := range found.Graph.Ports {
		var installed topology.Rate
		for _, queue := range w.QueuesOf(port.ID) {
			installed += queue.Rate
		}
		if installed != found.Reserved[port.ID] && !w.isHardware(port.ID.Switch) {
			return fmt.Errorf("%w: port %s has %v, and %v is booked", errUnlikeLedger, port.Name, installed, found.Reserved[port.ID])
		}
	}
	return w.auditClasses()
}

func TestStoppingLeavesSessionsRunningAndPurgingLeavesNothing(t *testing.T) {
	folder := t.TempDir()
	inBubble(t, square(), func(w *world) {
		_, end := w.begin(folder, plugin.Config{})
		r := w.request(1, "h1", "h2")
		first := w.add(r)
		if again := w.add(r); again != first {
			t.Error("a repeated request made another session")
		}
		// The forwarder learns h2, and must not lose it either.
		unicast := w.Addresses("h2").MAC
		w.Inject("h2", slices.Concat([]byte{255, 255, 255, 255, 255, 255}, unicast[:], make([]byte, 48)))
		time.Sleep(100 * ms)
		forwarding := w.Rules("s4")
		wantAll := w.send(r.Stream(), 5*ms)
		w.check(end())
		time.Sleep(time.Minute)
		if layout := qos.DefaultLayout(); slices.ContainsFunc(w.Rules("s4").Flows, func(f openflow.Flow) bool { return layout.OwnsCookie(f.Cookie) }) {
			t.Error("a switch with no session keeps rules of ours")
		}

		_, end = w.begin(folder, plugin.Config{})
		wantAll("h2")
		w.wantNews()
		if now := w.Rules("s4"); len(now.Flows) != len(forwarding.Flows) || !now.Groups[0].Equal(forwarding.Groups[0]) {
			t.Errorf("forwarding has changed from %+v to %+v", forwarding, now)
		}
		w.SetAlive("s2", false)
		time.Sleep(time.Second)
		w.SetAlive("s2", true)
		w.awaitReach(3*time.Second, r.Stream(), "h2")

		w.check(w.modacast.Purge(w.Context()))
		w.check(end())
		for _, sw := range w.spec.Switches {
			if left := w.Rules(sw); len(left.Flows)+len(left.Groups)+len(left.Meters)+len(w.QueuesOf(w.Port("s1", "s2"))) > 0 {
				t.Errorf("%s is left with %+v", sw, left)
			}
		}
		if w.begin(folder, plugin.Config{}); len(w.modacast.Sessions()) > 0 {
			t.Error("a purged session is back")
		}
	})
}

func TestAFullStoreRefusesChangesAndHarmsNoSession(t *testing.T) {
	folder := t.TempDir()
	inBubble(t, square(), func(w *world) {
		l, end := w.begin(folder, plugin.Config{})
		r := w.request(1, "h1", "h3")
		w.add(r)
		l.full.Store(true)
		_, addErr := w.modacast.Add(w.Context(), w.request(2, "h1", "h2"))
		_, removeErr := w.modacast.Remove("n1")
		for _, err := range []error{addErr, removeErr, w.update("n1", func(r *controller.Request) { r.Traffic.Rate *= 2 })} {
			if err == nil || !strings.Contains(err.Error(), "cannot store sessions: no space left") {
				t.Errorf("got %v", err)
			}
		}
		// A repair does not wait for the store, which catches up later.
		w.SetPortUp(w.Port("s2", "s3"), false)
		w.awaitReach(20*ms, r.Stream(), "h3")
		time.Sleep(time.Second)
		w.check(w.audit())
		w.wantNews("store-failed")
		l.full.Store(false)
		time.Sleep(2 * time.Second)
		l.left.Store(0)
		_ = end()
		w.SetPortUp(w.Port("s2", "s3"), true)
		w.begin(folder, plugin.Config{})
		if all := w.modacast.Sessions(); len(all) != 1 || !all[0].Equal(r) || route(all[0].Session) != "s1->s4 s4->s3" {
			t.Errorf("the store had %+v", all)
		}
	})
}

// sampleRequests are what testdata's stores were made of. They never change.
func (w *world) sampleRequests() []controller.Request {
	named, open, held := w.request(1, "h1", "h2", "h3"), w.request(2, "h2"), w.together(3, "h2", "h3")
	named.Name, named.Priority, named.Preempt, named.MaxSkew = "séance", 7, true, new(90*ms)
	open.Source, open.Group, open.VLAN, open.Open = w.Addr6("h2"), netip.MustParseAddr("ff0e::2"), 5, true
	held.Hold = controller.HoldAlways
	return []controller.Request{open, held, named}
}

func TestEveryReleasesStoreOpens(t *testing.T) {
	const present = "testdata/store-2"
	if _, err := os.Stat(present); *writeSamples && err != nil {
		inBubble(t, fork(), func(w *world) {
			_, end := w.begin(present, plugin.Config{Holders: w.newAgents()})
			for _, r := range w.sampleRequests() {
				w.add(r)
			}
			w.Join("h4", w.sampleRequests()[0].Group, 5)
			time.Sleep(time.Second)
			w.check(end())
		})
	}
	samples, _ := filepath.Glob("testdata/store-*")
	if !slices.Contains(samples, present) {
		t.Fatal("there is no sample of the present format")
	}
	for _, sample := range samples {
		folder := t.TempDir()
		if err := os.CopyFS(folder, os.DirFS(sample)); err != nil {
			t.Fatal(err)
		}
		inBubble(t, fork(), func(w *world) {
			holders := w.newAgents()
			w.begin(folder, plugin.Config{Holders: holders})
			got, want := w.modacast.Sessions(), w.sampleRequests()
			if !slices.EqualFunc(got, want, func(s plugin.Status, r controller.Request) bool { return s.Equal(r) && s.Fault == nil }) {
				t.Fatalf("%s has %+v", sample, got)
			}
			w.awaitReach(0, want[0].Stream(), "h4")
			w.wantProved(got[0])
			w.wantProved(got[2])
			if w.wantNews(); len(holders.of(3)) != 1 || holders.of(3)[0].Releases[0].After != got[1].Windows[1].Held || got[1].Windows[1].Held < 45*ms {
				t.Errorf("%s: the held session has %+v", sample, got[1].Windows)
			}
		})
	}
}

func reservedBy(s plugin.Status) (sum topology.Rate) {
	for _, link := range s.Links {
		sum += link.Reserved
	}
	return sum
}

func TestAReleasedSessionKeepsItsReservationsUntilItIsChanged(t *testing.T) {
	folder := t.TempDir()
	if err := os.CopyFS(folder, os.DirFS("testdata/store-1")); err != nil {
		t.Fatal(err)
	}
	inBubble(t, fork(), func(w *world) {
		_, end := w.begin(folder, plugin.Config{Holders: w.newAgents()})
		time.Sleep(20 * time.Second)
		before := w.status("séance")
		last := before.Links[len(before.Links)-1]
		if before.Rule != controller.Additive || last.Deadline != before.Windows[1].Latest {
			t.Errorf("its rule is %q, and its last deadline %v of %v", before.Rule, last.Deadline, before.Windows[1].Latest)
		}
		after, err := w.modacast.Update(w.Context(), "séance", func(r *controller.Request) error { r.MaxDelay += ms; return nil })
		if w.check(err); after.Rule != controller.BurstOnce || reservedBy(after) >= reservedBy(before) {
			t.Errorf("by the rule %q it reserves %v, after %v", after.Rule, reservedBy(after), reservedBy(before))
		}

		// Both rules outlast a restart, whatever the next server's default is.
		additive := w.request(4, "h1", "h2")
		additive.Budgets = controller.Additive
		w.add(additive)
		w.check(end())
		w.begin(folder, plugin.Config{Holders: w.newAgents(), Budgets: controller.Additive})
		got := w.status("séance")
		if got.Rule != controller.BurstOnce || got.Links[2].Deadline != after.Links[2].Deadline || w.status("n4").Budgets != controller.Additive {
			t.Errorf("after a restart: %+v and %+v", got.Session, w.status("n4").Session)
		}
	})
}

type fixedStore map[string][]byte

func (s fixedStore) Load(context.Context) (map[string][]byte, error) { return maps.Clone(s), nil }
func (fixedStore) Save(context.Context, map[string][]byte) error {
	return errors.New("it was written to")
}

func sampleRecords(tb testing.TB) map[string][]byte {
	tb.Helper()
	folder := tb.TempDir()
	err := os.CopyFS(folder, os.DirFS("testdata/store-1"))
	file, openErr := store.OpenFile(folder)
	if err = errors.Join(err, openErr); err != nil {
		tb.Fatal(err)
	}
	records, err := file.Load(tb.Context())
	if err = errors.Join(err, file.Close()); err != nil {
		tb.Fatal(err)
	}
	return records
}

type idleHost struct{}

func (idleHost) Serve(context.Context, plugin.App) error { return nil }

func openRecord(name string, record []byte, layout qos.Layout) error {
	modacast, err := plugin.New(plugin.Config{Queues: struct{ qos.Queues }{}, Store: fixedStore{name: record}, Layout: layout})
	if err == nil {
		err = modacast.Run(context.Background(), idleHost{})
		modacast.Sessions()
	}
	return err
}

func TestARecordThatCannotBeUsedStopsTheStart(t *testing.T) {
	record, other := string(sampleRecords(t)["séance"]), qos.DefaultLayout()
	for want, spoilt := range map[string]string{
		"from a later modacast": strings.Replace(record, `"version":1`, `"version":99`, 1),
		"it is damaged":         record[:len(record)/2],
		"is fed by no other":    strings.Replace(record, `"out":[1,`, `"out":[9,`, 1),
	} {
		if err := openRecord("séance", []byte(spoilt), other); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if other.Cookie++; !strings.Contains(fmt.Sprint(openRecord("séance", []byte(record), other)), "it was installed with the layout") {
		t.Error("a record of another layout was taken up")
	}
}

func FuzzStoredRecord(f *testing.F) {
	for name, record := range sampleRecords(f) {
		f.Add(name, record)
	}
	f.Fuzz(func(t *testing.T, name string, record []byte) {
		if err := openRecord(name, record, qos.Layout{}); err != nil && !strings.HasPrefix(err.Error(), "the stored record") {
			t.Fatal(err)
		}
	})
}

func TestConcurrentAdmissionsAreLinearizable(t *testing.T) {
	folder, spec := t.TempDir(), square()
	spec.Links[6].Rate = 4 * mbit
	inBubble(t, spec, func(w *world) {
		w.begin(folder, plugin.Config{})
		var h history.History
		var clients sync.WaitGroup
		for client := range uint64(6) {
			clients.Go(func() {
				for rng, left := rand.New(rand.NewPCG(client, 3)), 60; left > 0; left-- {
					verb, number := history.Verb(rng.IntN(3)), rng.IntN(6)
					h.Do(verb, number, func() history.Answer { return w.ask(verb, number) })
					time.Sleep(time.Duration(rng.IntN(4000)) * time.Microsecond)
				}
			})
		}
		clients.Wait()
		w.check(h.Check(3))
		if refusals := h.Count(history.Add, history.No); refusals < 5 || h.Count(history.Add, history.Unknown) > 0 {
			t.Errorf("some requests failed, or only %d were refused", refusals)
		}
	})
}

// ask is about sessions of which three fit.
func (w *world) ask(verb history.Verb, number int) history.Answer {
	r := w.request(number, "h1", "h3")
	r.Traffic.Rate, r.MaxDelay = mbit, time.Second
	var err error
	status := plugin.Status{Status: controller.Status{Stage: controller.Active}}
	switch verb {
	case history.Add:
		_, err = w.modacast.Add(w.Context(), r)
	case history.Remove:
		_, err = w.modacast.Remove(r.Name)
	case history.Show:
		status, err = w.modacast.Session(r.Name)
	}
	if _, refused := errors.AsType[*controller.Refusal](err); refused || errors.Is(err, controller.ErrNotFound) {
		return history.No
	}
	if err != nil || status.Stage != controller.Active {
		return history.Unknown
	}
	return history.Yes
}

func TestNoRequestIsRefusedForOneThatFails(t *testing.T) {
	// The first fills the links between switches, and the second the source's own.
	for _, receiver := range []string{"h3", "h2"} {
		folder, spec := t.TempDir(), square()
		if receiver == "h2" {
			spec.Links[4].Rate = 10 * mbit
		}
		inBubble(t, spec, func(w *world) {
			w.begin(folder, plugin.Config{})
			doomed, next := w.request(1, "h1", receiver), w.request(2, "h1", receiver)
			doomed.Name, doomed.Traffic.Rate, next.Traffic.Rate = doomedName, 8*mbit, 8*mbit
			w.SetPortUp(w.Port("s4", "s3"), false)
			_, err := w.modacast.Preview(w.Context(), doomed)
			w.check(err)
			go w.modacast.Add(w.Context(), doomed) //nolint:errcheck // The store fails it.
			time.Sleep(100 * ms)
			if w.add(next); len(w.modacast.Sessions()) != 1 {
				t.Error("both were admitted")
			}
		})
	}
}

package web_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/modacast/modacast/internal/cli/demo"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/testenv/fakenet"
	"github.com/modacast/modacast/topology"
)

const (
	mapLabels    = "#map > :last-child"
	switchPlaces = `[...document.querySelectorAll("#map .switch")]
		.map(({dataset, cx, cy}) => [dataset.inspect, cx.baseVal.value, cy.baseVal.value]).join()`
)

// awaitTime waits for a word, followed by a time of day that is at most 3 s after a moment.
func (b *tab) awaitTime(selector, word string, moment time.Time) {
	b.Helper()
	b.await(`[0, 1000, 2000, 3000].some((late) => document.querySelector(%q).textContent.includes(
		%q + new Date(%d + late).toLocaleTimeString([], {timeStyle: "medium", hourCycle: "h23"})))`, selector, word+" ", moment.UnixMilli())
}

func TestFailuresStayOnTheMap(t *testing.T) {
	w := startWorld(t, demo.Ring().Network)
	defer w.stop()
	w.add(t, "video", topology.Mbit, 200*ms, "h1", "h3", "h4", "h5")
	b := openTab(t, w)
	b.awaitCount("#map .receiver", 3)
	places := evaluate[string](b, switchPlaces)
	fail := func(change func()) (moment time.Time) {
		w.after(10*time.Second, func() {
			moment = time.Now()
			change()
		})
		return moment
	}

	cut := fail(func() { w.SetPortUp(w.Port("s1", "s4"), false) })
	b.awaitText("#summary", "7 cables")
	b.awaitCount("#map .cable.failed", 1)
	b.screenshot("cut")
	died := fail(func() { w.SetPortUp(w.HostPort("h3"), false) })
	b.awaitCount("#map .receiver.failed", 1)
	b.screenshot("dead-receiver")
	lost := fail(func() { w.SetAlive("s6", false) })
	b.do(chromedp.Reload())
	b.awaitCount("#map .cable.failed", 3)
	b.awaitCount("#map .switch.failed", 1)
	b.awaitCount("#map .receiver.failed", 1)
	b.awaitTime(mapLabels, "down", cut)
	b.awaitTime(mapLabels, "10.0.0.3lost", died)
	b.awaitTime("#receivers", "Since", died)
	b.awaitTime(mapLabels, "s6lost", lost)
	b.await("%s === %q", switchPlaces, places)
	b.screenshot("lost-switch")
	b.tabTo("#faults button")
	b.press(kb.Enter)
	b.awaitTime("#switch", "It disconnected at", lost)
	b.awaitText("#switch", "s6-eth1", "down since")

	b.do(chromedp.EmulateViewport(400, 2000))
	b.await(`document.documentElement.scrollWidth <= 400`)
	b.screenshot("narrow")

	w.after(15*time.Second, func() {
		w.SetPortUp(w.Port("s1", "s4"), true)
		w.SetPortUp(w.HostPort("h3"), true)
		w.SetAlive("s6", true)
	})
	b.awaitCount("#map .failed", 0)
	b.awaitText("#faults", "No failures")
	w.do(func() {
		if left := w.modacast.Failures(); len(left.Switches)+len(left.Links)+len(left.Receivers) > 0 {
			t.Errorf("after the repairs there is still %+v", left)
		}
	})
}

func TestMeasurementsAndWarnings(t *testing.T) {
	w := startWorld(t, demo.Ring().Network)
	defer w.stop()
	video := w.add(t, "video", 1500*topology.Kbit, 150*ms, "h1", "h3", "h4", "h5")
	w.add(t, "voice", 100*topology.Kbit, time.Second, "h2", "h3", "h5")
	var stop func()
	send := func(interval time.Duration) {
		stop = w.Send("h1", fakenet.Traffic{Stream: video.Stream(), Interval: interval, Frame: 1500})
	}
	w.after(30*time.Second, func() { send(10 * ms) })
	b := openTab(t, w)
	b.awaitText("#history", "offered, now 1.2 Mbit/s", "0 policed", "h3h4h5bound", "1 event")
	b.awaitCount("#history .delay [class*=series][d^=M]", 3)
	// The direct link to s4 takes 15 ms.
	b.await(`[...document.querySelectorAll("#receivers tr")].some(({cells}) =>
		cells[0].textContent === "h4 10.0.0.4" && Math.abs(cells[1].textContent - 15) < 1)`)
	b.screenshot("healthy")
	w.after(20*time.Second, func() { w.SetPortUp(w.Port("s1", "s4"), false) })
	b.awaitCount("#map .cable.failed", 1)
	b.awaitText("#history", "4 events")
	b.awaitCount("#history .events .trace.bad", 1)
	b.screenshot("page")

	w.after(30*time.Second, func() {
		stop()
		send(6 * ms)
		w.warnings.Store(w.Port("s5", "h5"), "The card of s5-eth4 merges frames, which delays them. Turn that off with ethtool.")
		w.app.(plugin.BlockListener).PortsBlocked([]plugin.BlockedPort{{ID: w.Port("s5", "s6"), Name: "s5-eth2", Reason: "It closes a loop."}})
	})
	b.awaitText("#session", "The rate is too low", "offers 2 Mbit/s", "--source 10.0.0.1 --group", "merges frames")
	b.awaitText("#history", "The last 5 minutes", "offered, now 2 Mbit/s")
	b.awaitCount("#history .area.full[d^=M]", 1)
	b.awaitText("#sessions button", "policed")
	b.awaitCount("#map .block", 1)
	b.awaitCount("#map .switch.warned", 1)
	b.screenshot("policed")
	b.tabTo("#faults .warn")
	b.press(kb.Enter)
	b.awaitText("#switch", "s5-eth2 is blocked. It closes a loop.", "merges frames")
	b.screenshot("blocked")
	w.do(stop)
}

func TestEditingAndFiltering(t *testing.T) {
	w := startWorld(t, demo.Ring().Network)
	defer w.stop()
	w.add(t, "prices", 300_001, 150*ms, "h6", "h3", "h4")
	w.add(t, "video", topology.Mbit, 150*ms, "h1", "h2")
	// The nameless hosts are known once they have answered a query.
	w.after(15*time.Second, func() {})
	b := openTab(t, w)
	b.awaitCount("#map .host", 3)
	b.tabTo("#all-hosts")
	b.press(" ")
	b.awaitCount("#map .host", 12)
	b.screenshot("all-hosts")

	b.tabTo("[data-edit=prices]")
	b.press(kb.Enter, kb.Enter)
	b.awaitText("#verdict", "Nothing was changed")
	b.press(kb.End, kb.Backspace)
	b.await(`[...document.querySelectorAll("#next-receivers option")].some(({value}) => value === "h3, h5")`)
	b.press("5")
	b.screenshot("editing")
	b.tabTo("[name=max_delay_us]")
	b.press("2ms\t", kb.Backspace, kb.Enter)
	b.awaitText("#verdict", "Refused: the delay bound is too tight")
	b.tabTo("[name=max_delay_us]")
	b.press("200ms", kb.Enter)
	b.awaitText("#verdict", "Changed prices")
	b.await(`document.activeElement.matches("[data-edit]") && !document.querySelector("[name=name]").disabled`)
	receivers := []netip.Addr{netip.MustParseAddr("10.0.0.3"), netip.MustParseAddr("10.0.0.5")}
	if got := w.sessions()["prices"]; !slices.Equal(got.Receivers, receivers) || got.MaxDelay != 200*ms || got.MaxSkew != nil || got.Traffic.Rate != 300_001 {
		t.Errorf("got %+v", got.Request)
	}

	w.after(3*time.Second, func() { w.SetPortUp(w.HostPort("h2"), false) })
	b.tabTo("#event-filter [type=search]")
	b.press("ADMITTED vid")
	b.awaitCount("#events tr", 1)
	b.tabTo("#session-filter [type=search]")
	b.press("h5")
	b.await(`document.querySelector("#sessions").textContent.match(/^prices(?!.*video)/)`)
	b.screenshot("filters")
	b.tabTo("#session-filter [type=checkbox]")
	b.press(" ")
	b.awaitText("#sessions", "No session passes")
	b.press("\t", kb.Backspace)
	b.await(`document.querySelector("#sessions").textContent.match(/^video.*degraded$/)`)
}

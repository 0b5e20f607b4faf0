package web_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"math/cmplx"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/modacast/modacast/internal/cli/demo"
	"github.com/modacast/modacast/internal/server/api"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/testenv/fakenet"
	"github.com/modacast/modacast/topology"
)

func TestASessionsLifeByKeyboard(t *testing.T) {
	w := startWorld(t, demo.Ring().Network)
	defer w.stop()
	w.add(t, "prices", 300*topology.Kbit, 150*ms, "h6", "h3", "h4", "h5")
	video := w.add(t, "video", 1500*topology.Kbit, 150*ms, "h1", "h3", "h4", "h5")
	b := openTab(t, w)
	b.awaitText("#summary", "6 switches · 8 cables · 2 sessions")
	b.awaitText("#session h2", "prices")

	b.tabTo("#sessions button")
	b.press(kb.ArrowDown)
	status := w.sessions()["video"]
	b.awaitText("#session", "h1 (10.0.0.1) → 239.1.0.2", "bound 150.0 ms", "allowance", "The largest part is the burst")
	named := strings.NewReplacer("10.0.0.", "h")
	for _, link := range status.Links {
		b.await(`[...document.querySelectorAll("#session tr")].some(({cells}) => cells[0].textContent === %q &&
			Math.abs(cells[1].textContent - %v) < 0.5 && Math.abs(cells[2].textContent - %v) < 0.06 && Math.abs(cells[3].textContent - %v) < 0.06)`,
			named.Replace(link.From+" → "+link.To), link.Hop.Delay.Measured.Seconds()*1000, link.Budget.Seconds()*1000, link.Deadline.Seconds()*1000)
	}
	b.awaitCount("#map .branch", len(status.Links)-4)
	b.awaitCount("#map .receiver", 3)
	w.do(func() {
		defer w.Send("h1", fakenet.Traffic{Stream: video.Stream(), Interval: 20 * ms})()
		time.Sleep(6 * time.Second)
	})
	b.await(`/Meter at s1: [1-9]/.test(document.body.textContent)`)
	b.await(`document.activeElement.dataset.choose === "video"`)

	b.tabTo("[name=name]")
	b.press("talk\th2\t239.1.1.1\th4, 10.0.0.6\t10MB\t3 kB\t5ms", kb.Enter)
	b.awaitText("#verdict", "Rate:", "ambiguous")
	b.await(`document.activeElement.matches("[name=rate_bps][aria-invalid]")`)
	b.press(strings.Repeat(kb.Backspace, 4), "0.2 Mbps", kb.Enter)
	b.awaitText("#verdict", "Refused: the delay bound is too tight", "Try delay", "which reserves least", "the largest part is the allowance")
	b.screenshot("refusal")
	b.tabTo("[data-try]")
	b.press(kb.Enter)
	b.awaitText("#verdict", "It would fit")
	b.tabTo("[name=max_delay_us]")
	b.press("90ms", kb.Enter)
	b.awaitText("#session", "talk", "planned", "200 kbit/s · burst 3,000 bytes", "bound 90.0 ms")
	b.awaitCount("#map .planned .receiver", 2)
	if count := len(w.sessions()); count != 2 {
		t.Fatalf("after a preview there are %d sessions", count)
	}

	b.tabTo("#admit")
	b.press(kb.Enter)
	b.awaitText("#verdict", "Admitted talk")
	b.awaitText("#events tbody", "admittedtalk")
	if talk, found := w.sessions()["talk"]; !found || talk.Traffic.Rate != 200*topology.Kbit || talk.MaxDelay != 90*ms || len(talk.Receivers) != 2 {
		t.Fatalf("got %+v", talk)
	}
	b.tabTo("#sessions [tabindex='0']")
	b.press(kb.End)
	b.awaitText("#session h2", "video")
	b.press(kb.ArrowUp)

	b.tabTo("#find")
	b.press("S4", kb.Enter)
	b.awaitText("#switch", "s4-eth1", "of 9 Mbit/s", "allowance 5.0 ms", "h4 10.0.0.4")
	b.screenshot("switch")
	b.tabTo("[data-remove=talk]")
	b.press(kb.Enter, kb.Escape)
	b.await(`document.activeElement.matches("[data-remove=talk]")`)
	b.press(kb.Enter, kb.Tab, kb.Enter)
	b.awaitText("#verdict", "Removed talk")
	b.awaitCount("#sessions button", 2)
}

// backbone joins each of some random points to the nearest earlier one, and every
// second also to the next nearest.
func backbone(switches, hosts int) (spec testenv.Spec) {
	random := rand.New(rand.NewPCG(1, 2))
	var points []complex128
	for i := range switches {
		here := complex(2*random.Float64(), random.Float64())
		spec.Switches = append(spec.Switches, fmt.Sprint("s", i+1))
		for _, near := range nearest(points, here)[:min(i, 1+i%2)] {
			spec.Links = append(spec.Links, testenv.Link{A: spec.Switches[near], B: spec.Switches[i], Rate: 10 * topology.Mbit, Delay: time.Duration(1+i%5) * ms})
		}
		points = append(points, here)
	}
	for i := range hosts {
		spec.Hosts = append(spec.Hosts, fmt.Sprint("h", i+1))
		spec.Links = append(spec.Links, testenv.Link{A: spec.Switches[switches-1-i], B: spec.Hosts[i], Rate: 100 * topology.Mbit})
	}
	return spec
}

func nearest(points []complex128, to complex128) []int {
	order := make([]int, len(points))
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Compare(cmplx.Abs(points[a]-to), cmplx.Abs(points[b]-to)) })
	return order
}

// overlaps counts the pairs of the map's switches and labels that cover each other,
// and those that are out of view.
const overlaps = `(() => {
	const view = document.querySelector("#map").getBoundingClientRect();
	const boxes = [...document.querySelectorAll("#map .switch:not(.faint), #map .label rect")].map((node) => node.getBoundingClientRect());
	const meet = (a, b) => a.left < b.right - 1 && b.left < a.right - 1 && a.top < b.bottom - 1 && b.top < a.bottom - 1;
	return boxes.flatMap((a, i) => boxes.slice(0, i).filter((b) => meet(a, b))).length + boxes.filter((box) => !meet(box, view)).length;
})()`

func TestTwoHundredSwitchesStayReadable(t *testing.T) {
	w := startWorld(t, backbone(200, 9))
	defer w.stop()
	w.add(t, "video", 2*topology.Mbit, 900*ms, "h1", "h2", "h3", "h4", "h5", "h6")
	w.add(t, "bulk", 6*topology.Mbit, 900*ms, "h7", "h8", "h9")
	b := openTab(t, w)
	b.awaitCount("#map .switch", 200)
	b.tabTo("#sessions button")
	b.press(kb.End)
	b.awaitCount("#map .receiver", 5)
	b.awaitText("#map > :last-child", "10.0.0.1", "10.0.0.2", "10.0.0.3", "10.0.0.4", "10.0.0.5", "10.0.0.6")
	b.screenshot("large")
	withTree := evaluate[int](b, overlaps)
	b.press(kb.Enter)
	b.awaitCount("#map .faint", 0)
	b.screenshot("bare")
	if bare := evaluate[int](b, overlaps); withTree+bare > 0 {
		t.Errorf("%d switches and labels are hidden with a tree, and %d without", withTree, bare)
	}

	w.after(2*time.Second, func() { w.SetAlive("s100", false) })
	b.awaitText("#map > :last-child", "s100lost")
	b.screenshot("large-lost")

	b.tabTo("#find")
	b.press("s137", kb.Enter)
	b.awaitText("#switch h3", "s137")
	b.tabTo("#map")
	b.press("++++")
	b.awaitText("#map > :last-child", "s137", " ms")
	b.screenshot("zoomed")
	const x = `Number(document.querySelector("#map .inspected").getAttribute("cx"))`
	before := evaluate[float64](b, x)
	b.press(kb.ArrowLeft)
	b.await("%s > %v + 50", x, before)
}

func TestHostileNamesStayText(t *testing.T) {
	const sw, hostile = `<b>"&lt;`, `</title><img src=x onerror="document.title='taken'"><script>document.title='taken'</script>`
	spec := testenv.Spec{Switches: []string{sw, "length"}, Hosts: []string{"h1", "h2"}}
	for _, ends := range [][2]string{{sw, "length"}, {sw, "length"}, {sw, "h1"}, {"length", "h2"}} {
		spec.Links = append(spec.Links, testenv.Link{A: ends[0], B: ends[1], Rate: 10 * topology.Mbit})
	}
	w := startWorld(t, spec)
	defer w.stop()
	w.add(t, "NAME", topology.Mbit, time.Second, "h1", "h2")
	// The controller would refuse such a name, but the page must not count on that.
	quoted, _ := json.Marshal(hostile)
	b := openTab(t, http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		answer := httptest.NewRecorder()
		w.ServeHTTP(answer, r)
		maps.Copy(out.Header(), answer.Header())
		out.WriteHeader(answer.Code)
		fmt.Fprintf(out, "%s", strings.NewReplacer(`"NAME"`, string(quoted), `"name":"h2"`, `"name":`+string(quoted)).Replace(answer.Body.String()))
	}))
	for _, selector := range []string{"#sessions", "#session h2", "#receivers", "#events"} {
		b.awaitText(selector, hostile)
	}
	b.awaitText("#map > :last-child", sw)
	b.awaitCount("#map .cable", 2)
	b.awaitCount("#map .branch", 1)
	b.do(chromedp.Click(chromedp.CSS("#map .switch")))
	b.awaitText("#switch", sw+"-eth1")
	w.after(2*time.Second, func() { w.SetAlive(sw, false) })
	b.awaitText("#faults", sw+" lost")
	b.tabTo("[data-edit]")
	b.press(kb.Enter)
	b.awaitText("#form-title", hostile)
	b.screenshot("hostile")
	b.awaitCount("main b, main img, main script", 0)
	b.await(`document.title === "modacast"`)
}

func TestTokensAndStandbys(t *testing.T) {
	const admin, reader = "an-admin-token-for-tests", "a-reader-token-for-tests"
	tokens, err := api.NewTokens([]string{admin}, []string{reader})
	check(t, err)
	w := startWorld(t, demo.Ring().Network)
	defer w.stop()
	w.add(t, "video", topology.Mbit, time.Second, "h1", "h2")
	var standby atomic.Bool
	w.do(func() {
		w.routes = api.Server{Tokens: tokens, Leader: func() (*plugin.Plugin, error) {
			if standby.Load() {
				return nil, &api.Standby{Leader: "192.0.2.7:8653"}
			}
			return w.modacast, nil
		}}.Handler()
	})
	b := openTab(t, w)
	b.await(`document.activeElement.name === "token"`)
	b.press("wrong", kb.Enter)
	b.awaitText("#login", "not accepted")
	b.screenshot("token")
	b.press(" ", reader, kb.Enter)
	b.awaitCount("#map .switch", 6)
	b.do(chromedp.Reload())
	b.awaitCount("#map .switch", 6)

	remove := func(outcome string) {
		b.tabTo("[data-remove]")
		b.press(kb.Enter, kb.Tab, kb.Enter)
		b.awaitText("#verdict", outcome)
	}
	remove("video was not removed")
	b.tabTo("#change-token")
	b.press(kb.Enter, admin, kb.Enter)
	remove("Removed video")

	standby.Store(true)
	b.awaitText("#trouble", "this is a standby; the leader is at 192.0.2.7:8653")
	b.do(chromedp.Reload())
	b.awaitText("#connection", "standby")
	standby.Store(false)
	b.awaitCount("#map .switch", 6)
	b.await(`document.querySelector("#trouble").hidden`)
}

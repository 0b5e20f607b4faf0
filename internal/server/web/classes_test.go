package web_test

import (
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/modacast/modacast/internal/cli/demo"
	"github.com/modacast/modacast/topology"
)

func TestClassesAreOnThePage(t *testing.T) {
	w := startWorld(t, demo.Ring().Network, "s1", "s2", "s3")
	defer w.stop()
	w.add(t, "video", topology.Mbit, 400*ms, "h1", "h3", "h4", "h5")
	var ports int
	w.do(func() { ports = len(w.Ports("s1")) })
	b := openTab(t, w)
	b.awaitText("#session", "class 3, limit", "classes", "the limits of the fixed queues")
	b.await(`[...document.querySelectorAll("#map .cable title")].some(({textContent}) => /class \d [1-9]\d*%% full/.test(textContent))`)
	b.await(`document.querySelector('#map [data-inspect="s1"]').dispatchEvent(new MouseEvent("click", {bubbles: true}))`)
	b.awaitText("#switch", "class 1", "queue 7", "class 3", "queue 5", "limit", "or of a class")
	b.awaitCount("#switch tr.class", 3*ports)
	b.do(chromedp.EmulateViewport(1400, 1700))
	b.screenshot("classes")
	b.do(chromedp.EmulateViewport(400, 3000))
	b.await(`document.documentElement.scrollWidth <= 400`)
	b.screenshot("classes-narrow")
}

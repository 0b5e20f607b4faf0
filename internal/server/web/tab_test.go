package web_test

import (
	"context"
	"flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/modacast/modacast/internal/testutil/need"
)

const (
	ms       = time.Millisecond
	patience = time.Minute
)

var screenshots = flag.String("screenshots", "", "save pictures of the page in this `folder`")

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// tab is the page in a browser. The test fails if the page throws, breaks its
// policy or asks anything of another origin.
type tab struct {
	*testing.T
	ctx context.Context
}

func openTab(t *testing.T, backend http.Handler) *tab {
	t.Helper()
	need.Programs(t, "chromium")
	b := &tab{T: t}
	server := httptest.NewServer(backend)
	t.Cleanup(server.Close)

	ctx, cancel := chromedp.NewExecAllocator(context.Background(), append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath("chromium"), chromedp.DisableGPU, chromedp.WSURLReadTimeout(patience), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	t.Cleanup(cancel)
	var mu sync.Mutex
	var faults []string
	requests := 0
	b.ctx, cancel = chromedp.NewContext(ctx, chromedp.WithListener(func(event any) {
		mu.Lock()
		defer mu.Unlock()
		switch e := event.(type) {
		case *network.EventRequestWillBeSent:
			if requests++; !strings.HasPrefix(e.Request.URL, server.URL+"/") {
				faults = append(faults, "a request for "+e.Request.URL)
			}
		case *runtime.EventExceptionThrown:
			faults = append(faults, fmt.Sprintf("%s %+v", e.ExceptionDetails.Text, e.ExceptionDetails.Exception))
		case *log.EventEntryAdded:
			// Refusals and the like are logged as the network's errors.
			if e.Entry.Level == "error" && e.Entry.Source != "network" {
				faults = append(faults, e.Entry.Text)
			}
		}
	}))
	t.Cleanup(func() {
		cancel()
		mu.Lock()
		defer mu.Unlock()
		if len(faults) > 0 || requests == 0 {
			t.Errorf("in %d requests, the browser saw:\n%s", requests, strings.Join(faults, "\n"))
		}
	})
	b.do(chromedp.EmulateViewport(1280, 720), chromedp.Navigate(server.URL))
	return b
}

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.Helper()
	check(b.T, chromedp.Do(b.ctx, steps...))
}

func evaluate[T any](b *tab, expression string) T {
	b.Helper()
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](expression))
	check(b.T, err)
	return value
}

func (b *tab) await(format string, args ...any) {
	b.Helper()
	condition := fmt.Sprintf(format, args...)
	for start := time.Now(); !evaluate[bool](b, "Boolean("+condition+")"); time.Sleep(30 * ms) {
		if time.Since(start) > patience {
			b.Fatalf("never true: %s\nThe page says:\n%s", condition, evaluate[string](b, "document.body.innerText"))
		}
	}
}

func (b *tab) awaitText(selector string, texts ...string) {
	b.Helper()
	for _, text := range texts {
		b.await("document.querySelector(%q)?.textContent.includes(%q)", selector, text)
	}
}

func (b *tab) awaitCount(selector string, count int) {
	b.Helper()
	b.await("document.querySelectorAll(%q).length === %d", selector, count)
}

func (b *tab) press(keys ...string) {
	b.Helper()
	b.do(chromedp.KeyEvent(strings.Join(keys, "")))
}

// tabTo presses Tab, or Shift and Tab, until the focus is on what the selector names.
func (b *tab) tabTo(selector string) {
	b.Helper()
	var options []chromedp.KeyOption
	const isBehind = "Boolean(document.querySelector(%q).compareDocumentPosition(document.activeElement) & Node.DOCUMENT_POSITION_FOLLOWING)"
	if evaluate[bool](b, fmt.Sprintf(isBehind, selector)) {
		options = append(options, chromedp.KeyModifiers(kb.ModifierShift))
	}
	for range 40 {
		if evaluate[bool](b, fmt.Sprintf("document.activeElement.matches(%q)", selector)) {
			return
		}
		b.do(chromedp.KeyEvent(kb.Tab, options...))
	}
	b.Fatalf("the Tab key does not reach %s", selector)
}

func (b *tab) screenshot(name string) {
	b.Helper()
	if *screenshots != "" {
		time.Sleep(200 * ms)
		picture, err := chromedp.Run(b.ctx, chromedp.CaptureScreenshot())
		check(b.T, err)
		check(b.T, os.WriteFile(filepath.Join(*screenshots, name+".png"), picture, 0o644))
	}
}

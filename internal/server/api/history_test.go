package api_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/server/api"
	"github.com/modacast/modacast/internal/testutil/apitest"
	"github.com/modacast/modacast/plugin"
)

func TestTheClientReadsMeasuredDelaysAndTheirHistory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		handler := api.Handler(api.Sole(apitest.NewRing(t, plugin.Config{}).Plugin))
		c := must(client.New(client.Config{Transport: apitest.Servers{client.DefaultAddress: handler}}))
		exchange{"GET /v1/sessions/a/history", "", "", 404, ""}.check(t, handler)
		exchange{"POST /v1/sessions", good, "", 201, ""}.check(t, handler)
		exchange{"GET /v1/sessions/a/history", "", "", 200, `{"step_us":5000000,"samples":[],"receivers":[]}`}.check(t, handler)
		if window := must(c.Session(t.Context(), "a")).Windows[0]; window.Measured != nil || window.Worst != nil {
			t.Errorf("before any probe, the window is %+v", window)
		}
		time.Sleep(12 * time.Second)
		window := must(c.Session(t.Context(), "a")).Windows[0]
		if window.Measured == nil || *window.Measured < 1900 || *window.Worst > 2500 {
			t.Fatalf("across a link of 2 ms, the delay is %v and at worst %v", window.Measured, window.Worst)
		}
		history := must(c.History(t.Context(), "a"))
		if len(history.Samples) != 2 || history.Receivers[0].Receiver != "10.0.0.2" || *history.Receivers[0].Delays[1] != *window.Measured {
			t.Errorf("got %+v", history)
		}
	})
}

func TestADeadReceiverLeavesTheOthersMeasured(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ring := apitest.NewRing(t, plugin.Config{})
		handler := api.Handler(api.Sole(ring.Plugin))
		c := must(client.New(client.Config{Transport: apitest.Servers{client.DefaultAddress: handler}}))
		exchange{"POST /v1/sessions", good, "", 201, ""}.check(t, handler)
		must(c.Change(t.Context(), "a", client.Change{Add: []string{"10.0.0.3"}}))
		time.Sleep(12 * time.Second)
		ring.SetPortUp(ring.Port("s3", "h3"), false)
		time.Sleep(12 * time.Second)
		windows := must(c.Session(t.Context(), "a")).Windows
		if windows[0].Measured == nil || windows[1].Measured != nil || windows[1].Status != "degraded" {
			t.Errorf("got %+v", windows)
		}
	})
}

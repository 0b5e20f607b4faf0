package api_test

import (
	"net/http"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/server/api"
	"github.com/modacast/modacast/internal/testutil/apitest"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv/fakenet"
)

func TestMeasuringIsGuardedLikeAChange(t *testing.T) {
	const route, request = "POST /v1/measurements", `{"source": "10.0.0.1", "group": "239.1.1.1", "for_us": 0}`
	handler := api.Server{Leader: idle(), Tokens: bothTokens()}.Handler()
	exchange{route, request, "Authorization: Bearer " + readToken, http.StatusForbidden, "read-only"}.check(t, handler)
	exchange{route, request, "Authorization: Bearer " + adminToken, http.StatusUnprocessableEntity, "the time to watch"}.check(t, handler)
	exchange{route, request, "", http.StatusServiceUnavailable, "ctl2:8653"}.check(t, api.Handler(standby))
}

func TestAMeasurementMayOutlastTheClientsTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ring := apitest.NewRing(t, plugin.Config{})
		c := must(client.New(client.Config{Transport: apitest.Servers{client.DefaultAddress: api.Handler(api.Sole(ring.Plugin))}}))
		stream := qos.Stream{Source: ring.Addr("h1"), Group: netip.MustParseAddr("239.1.1.1")}
		defer ring.Send("h1", fakenet.Traffic{Stream: stream, Interval: 100 * time.Millisecond, Frame: 1000})()
		got, err := c.Measure(t.Context(), client.MeasureRequest{Source: "10.0.0.1", Group: "239.1.1.1", For: 62e6})
		if err != nil || got.Rate < 100e3 || got.Rate > 105e3 || got.Burst < 1250 || got.Burst > 1500 || got.Switch != "s1" || len(got.Points) == 0 {
			t.Errorf("80 kbit/s in frames of 1,000 bytes gave %+v, %v", got, err)
		}
	})
}

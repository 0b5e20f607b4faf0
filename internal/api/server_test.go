package api_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/modacast/modacast/internal/api"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
)

// These cases need no switch. The live tests admit sessions through the API.
func TestAnswersWithoutANetwork(t *testing.T) {
	const good = `{"name": "a", "source": "10.0.0.1", "group": "239.1.1.1", "receivers": ["10.0.0.2"],
		"rate_bps": 200000, "burst_bytes": 3000, "max_delay_us": 150000}`
	with := func(old, replacement string) string { return strings.Replace(good, old, replacement, 1) }
	for _, c := range []struct {
		request, body, header string
		status                int
		answer                string
	}{
		{"GET /v1/sessions", "", "", 200, `{"sessions":[]}`},
		{"GET /v1/topology", "", "", 200, `"switches":[]`},
		{"GET /openapi.json", "", "", 200, `"least_max_delay_us"`},
		{"GET /v1/sessions/a", "", "", 404, "no such session"},
		{"PATCH /v1/sessions/a", `{"rate_bps": 1000}`, "", 404, "no such session"},
		{"PATCH /v1/sessions/a", `{"rate": 1000}`, "", 422, "body.rate"},
		{"GET /v1/events", "", "", 200, `"events":[]`},
		{"GET /v1/events?after=7&wait=true", "", "", 200, `"events":[]`},
		{"DELETE /v1/sessions/a", "", "", 404, "no such session"},
		{"POST /v1/sessions", good, "", 409, `"status":"refused","cause":"host","reason":"no switch is connected"`},
		{"POST /v1/sessions?dry_run=true", good, "", 409, `"cause":"host"`},
		{"POST /v1/sessions", with(`"name"`, `"hold": "maybe", "name"`), "", 422, "body.hold"},
		{"POST /v1/sessions", with("10.0.0.2", "h2"), "", 422, `receiver \"h2\" is not an IP address`},
		{"POST /v1/sessions", with("239.", "10."), "", 422, "not a multicast address"},
		{"POST /v1/sessions", with(`"name"`, `"max_skew": 5, "name"`), "", 422, "body.max_skew"},
		{"POST /v1/sessions", with("150000", "9223372036854775807"), "", 422, "max_delay_us"},
		{"POST /v1/sessions", "{", "", 400, "unexpected end"},
		{"POST /v1/sessions", good, "Origin: http://example.test", 403, "cross-origin"},
		{"GET /v1/sessions", "", "Host: example.test", 403, "must name loopback"},
	} {
		synctest.Test(t, func(t *testing.T) {
			modacast, err := plugin.New(plugin.Config{Queues: struct{ qos.Queues }{}})
			if err != nil {
				t.Fatal(err)
			}
			method, path, _ := strings.Cut(c.request, " ")
			request := httptest.NewRequestWithContext(t.Context(), method, "http://127.0.0.1:8653"+path, strings.NewReader(c.body))
			request.Header = http.Header{"Content-Type": {"application/json"}}
			if name, value, _ := strings.Cut(c.header, ": "); name == "Host" {
				request.Host = value
			} else if name != "" {
				request.Header.Set(name, value)
			}
			answer := httptest.NewRecorder()
			api.Handler(api.Sole(modacast)).ServeHTTP(answer, request)
			if answer.Code != c.status || !strings.Contains(answer.Body.String(), c.answer) {
				t.Errorf("%s %s: got %d %.300s; want %d with %s", c.request, c.body, answer.Code, answer.Body, c.status, c.answer)
			}
		})
	}
}

package doctor

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/modacast/modacast/client"
)

func TestServesWarningsAreGivenOnce(t *testing.T) {
	const token = "secret"
	var sessions client.SessionList
	for _, name := range []string{"a", "b", "c", "d", "e"} {
		session := client.Session{Warnings: []string{"Of the switch.", "Of all sessions."}}
		session.Name = name
		sessions.Sessions = append(sessions.Sessions, session)
	}
	sessions.Sessions[1].Warnings = append(sessions.Sessions[1].Warnings, "Of one session.")
	answers := map[string]any{
		"/v1/topology": client.Topology{Switches: []client.Switch{{Name: "s1", Warnings: []string{"Of the switch."}}}},
		"/v1/sessions": sessions,
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "Bearer "+token {
			w.WriteHeader(http.StatusUnauthorized)
		} else if err := json.NewEncoder(w).Encode(answers[r.URL.Path]); err != nil {
			t.Error(err)
		}
	}))
	defer server.Close()
	ask := func(token string) Report {
		api, err := client.New(client.Config{Addresses: []string{server.URL}, Token: token})
		if err != nil {
			t.Fatal(err)
		}
		defer api.Close()
		e := &examiner{Config: Config{API: api}, reported: map[string]bool{}}
		e.askServe(t.Context())
		return e.Report
	}

	want := []Finding{
		{Check: SwitchRisk, Subject: "s1", Problem: "Of the switch."},
		{Check: SessionRisk, Subject: "a, b, c and 2 more", Problem: "Of all sessions."},
		{Check: SessionRisk, Subject: "b", Problem: "Of one session."},
	}
	if got := ask(token); !slices.Equal(got.Warnings, want) || len(got.Faults)+len(got.Notes) > 0 {
		t.Errorf("got %+v, want the warnings %+v", got, want)
	}
	if got := ask(""); len(got.Faults) > 0 || len(got.Notes) != 1 || !strings.Contains(got.Notes[0].Problem, "--token-file") {
		t.Errorf("without the token, got %+v", got)
	}
}

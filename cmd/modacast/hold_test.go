package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/qos/hold"
)

func TestAnAgentIsNamedWithItsClockError(t *testing.T) {
	var flags holdFlags
	for _, text := range []string{"far=1ms", "10.0.0.9:7=0ms", "[fd00::9]=50us"} {
		if err := flags.addAgent(text); err != nil {
			t.Fatal(err)
		}
	}
	want := []hold.Agent{
		{Address: "far:6655", ClockError: time.Millisecond}, {Address: "10.0.0.9:7"}, {Address: "[fd00::9]:6655", ClockError: 50 * time.Microsecond},
	}
	if !slices.Equal(flags.agents, want) {
		t.Errorf("got %v, want %v", flags.agents, want)
	}
}

func TestBadFlagsForHoldingAreNamed(t *testing.T) {
	secret := filepath.Join(t.TempDir(), "secret")
	if err := os.WriteFile(secret, []byte(strings.Repeat("s", 32)), 0o600); err != nil {
		t.Fatal(err)
	}
	const serve = "serve --state none --openflow 127.0.0.1:0 --api 127.0.0.1:0 "
	agent := "agent --listen 127.0.0.1:0 --secret " + secret
	for line, want := range map[string]string{
		serve + "--agent 127.0.0.1":           "as in 127.0.0.1=1ms",
		serve + "--agent 127.0.0.1=1s":        "not within 0 to 40ms",
		serve + "--agent ::1=1ms":             "in brackets",
		serve + "--agent 127.0.0.1=1ms":       "need each other",
		serve + "--hold --hold-rate 0":        "must be positive",
		"agent":                               `"secret" not set`,
		agent + "-missing":                    "read the secret",
		agent + " --hold-buffer 2GB":          "not within 0 to",
		agent + " --hold-ovsdb ssl:127.0.0.1": "on its own machine",
	} {
		if status, _, errs := execute(t, "", line); status != exitUsage || !strings.Contains(errs, want) {
			t.Errorf("%s: status %d and %q, want %q", line, status, errs, want)
		}
	}
}

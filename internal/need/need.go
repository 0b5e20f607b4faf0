// Package need lets a test state what it needs from the machine. A test whose
// needs are not met is skipped, except in CI, where it fails.
package need

import (
	"fmt"
	"os"
	"os/exec"
	"testing"
)

// Programs needs each of the named programs on the PATH.
func Programs(tb testing.TB, names ...string) {
	tb.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			unmet(tb, fmt.Sprintf("%s is not installed; `make test` installs it", name))
		}
	}
}

// Root needs the right to make namespaces. Such tests are left out by -short.
func Root(tb testing.TB) {
	tb.Helper()
	if testing.Short() {
		tb.Skip("live test left out by -short")
	}
	if os.Geteuid() != 0 {
		unmet(tb, "this test needs root; `make test` runs it with sudo")
	}
}

func unmet(tb testing.TB, reason string) {
	tb.Helper()
	if os.Getenv("CI") != "" {
		tb.Fatal(reason)
	}
	tb.Skip(reason)
}

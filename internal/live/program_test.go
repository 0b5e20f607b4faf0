package live

import (
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/testenv"
)

// built returns the file that `make test` names in a variable, or else has the
// go command build it.
func built(t testing.TB, variable string, build ...string) string {
	t.Helper()
	if path := os.Getenv(variable); path != "" {
		return path
	}
	path := filepath.Join(t.TempDir(), "program")
	cmd := exec.CommandContext(t.Context(), "go", append([]string{build[0], "-o", path}, build[1:]...)...)
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	return path
}

func program(t testing.TB) string {
	t.Helper()
	return built(t, "MODACAST_BINARY", "build", "../../cmd/modacast")
}

// server is `modacast serve` among a network's switches.
type server struct {
	binary  string
	network *testenv.Network
	process *os.Process
	exited  <-chan error
}

func serve(t testing.TB, network *testenv.Network, binary string, flags ...string) (*server, error) {
	t.Helper()
	if !slices.Contains(flags, "--etcd") && !slices.Contains(flags, "--state") {
		flags = append(flags, "--state", t.TempDir())
	}
	flags = append([]string{"serve", "--allowance", allowance.String()}, flags...)
	cmd := exec.Command(binary, flags...) //nolint:noctx // The network ends it.
	cmd.Stderr = t.Output()
	exited, err := network.Spawn(cmd)
	return &server{binary, network, cmd.Process, exited}, err
}

func (s *server) stop(t testing.TB, signal syscall.Signal) error {
	t.Helper()
	check(t, s.process.Signal(signal))
	return <-s.exited
}

// session runs `modacast session`, and fails unless it exits with status. With
// a result, it asks for JSON and decodes that.
func (s *server) session(t *testing.T, status int, result any, line string) string {
	t.Helper()
	if result != nil {
		line += " --json"
	}
	out, err := s.network.Exec(t.Context(), "", s.binary, strings.Fields("session "+line)...)
	got := 0
	if exit, failed := errors.AsType[*exec.ExitError](err); failed {
		got = exit.ExitCode()
	} else {
		check(t, err)
	}
	if got != status {
		t.Fatalf("session %s: exit status %d, want %d: %s %v", line, got, status, out, err)
	}
	if result != nil {
		check(t, json.Unmarshal([]byte(out), result))
	}
	return out
}

func (s *server) awaitAPI(t *testing.T) {
	t.Helper()
	awaitAPI(t, (&fixture{Network: s.network}).client(t, client.DefaultAddress))
}

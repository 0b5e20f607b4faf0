package live

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/modacast/modacast/testenv"
)

// processesUnder lists the processes whose environment mentions a folder.
func processesUnder(folder string) (found []string) {
	environments, _ := filepath.Glob("/proc/[0-9]*/environ")
	for _, path := range environments {
		if environment, _ := os.ReadFile(path); strings.Contains(string(environment), folder) {
			found = append(found, path)
		}
	}
	return found
}

func wantNoTraces(t *testing.T, folder string, files bool) {
	t.Helper()
	eventually(t, func() string {
		left, _ := os.ReadDir(folder)
		if processes := processesUnder(folder); len(processes) > 0 || files && len(left) > 0 {
			return fmt.Sprintf("left behind: %v %v", processes, left)
		}
		return ""
	})
}

func TestTheDemoCleansUpHoweverItEnds(t *testing.T) {
	needNetwork(t)
	binary := program(t)
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
		folder := t.TempDir()
		cmd := exec.CommandContext(t.Context(), binary, "demo")
		cmd.Env = append(os.Environ(), "TMPDIR="+folder)
		progress, err := cmd.StderrPipe()
		check(t, err)
		check(t, cmd.Start())
		for lines := bufio.NewScanner(progress); lines.Scan(); {
			if strings.HasPrefix(lines.Text(), "Flooding") {
				if running := processesUnder(folder); len(running) < 3 {
					t.Errorf("the demo's processes are not seen: %v", running)
				}
				check(t, cmd.Process.Signal(signal))
			}
		}
		if cmd.Wait() == nil {
			t.Errorf("the demo reported success after %v", signal)
		}
		// A killed program cannot remove its files.
		wantNoTraces(t, folder, signal != syscall.SIGKILL)
	}
}

func TestAFailedStartCleansUp(t *testing.T) {
	needNetwork(t)
	folder, tools := t.TempDir(), t.TempDir()
	check(t, os.WriteFile(filepath.Join(tools, "ethtool"), []byte("#!/bin/sh\necho broken >&2\nexit 1\n"), 0o700))
	t.Setenv("TMPDIR", folder)
	t.Setenv("PATH", tools+":"+os.Getenv("PATH"))
	_, err := testenv.Start(t.Context(), triangle())
	wantError(t, err, "broken")
	wantNoTraces(t, folder, true)
}

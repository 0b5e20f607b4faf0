// Package packaging holds what the Debian package is made of, and tests each way
// to get modacast from a clone.
package packaging

import (
	"bufio"
	"bytes"
	"context"
	"flag"
	"go/ast"
	"go/build"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/internal/testutil/need"
)

var whole = flag.Bool("whole", false, "run the demo to its end, and compile the solver for other systems")

// shell runs a script in a folder. Without cgo, the go command reuses what `make build` compiled.
func shell(t *testing.T, dir, script string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "sh", "-ec", script)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "CGO_ENABLED=0", "GOWORK=off")
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return string(out)
}

func TestFromAClone(t *testing.T) {
	need.Programs(t, "make", "dpkg-deb", "ovs-vswitchd", "tc", "ethtool")
	dir := t.TempDir()
	clone, err := filepath.Abs("..")
	if err != nil {
		t.Fatal(err)
	}
	t.Setenv("CLONE", clone)
	t.Setenv("GOBIN", filepath.Join(dir, "gobin"))
	shell(t, dir, `(cd "$CLONE"; go install ./cmd/modacast; make deb); cp "$(ls -t "$CLONE"/bin/modacast_*.deb | head -1)" modacast.deb`)

	t.Run("the solver builds for other systems", func(t *testing.T) {
		for _, system := range []string{"darwin", "windows"} {
			if checkSolver(t, system); *whole {
				shell(t, clone, "GOOS="+system+" go build ./solver/...")
			}
		}
	})
	t.Run("another module runs the examples", func(t *testing.T) {
		out := shell(t, dir, `mkdir other; cd other
			for package in solver plugin client; do mkdir $package; cp "$CLONE"/$package/example_test.go $package; done
			echo 'package client_test; var address string' >client/address_test.go
			go mod init example.test/other; cp "$CLONE"/go.sum .
			go mod edit -require github.com/modacast/modacast@v0.0.0 -replace github.com/modacast/modacast="$CLONE"
			go test -mod=mod -vet=off -v -run 'Example.' ./...`)
		if !strings.Contains(out, "--- PASS: ExampleSolve") || !strings.Contains(out, "--- PASS: ExamplePlugin") {
			t.Error(out)
		}
	})

	shell(t, dir, "dpkg-deb -x modacast.deb root")
	t.Run("the package is complete", func(t *testing.T) { checkPackage(t, dir) })
	t.Run("the demo runs with the clone gone", func(t *testing.T) {
		// They are the same, so one run speaks for both.
		shell(t, dir, "cmp gobin/modacast root/usr/bin/modacast")
		runDemo(t, clone, filepath.Join(dir, "root/usr/bin/modacast"))
	})
}

// checkSolver checks the types of the solver as another system sees it. Compiling
// would add little but that system's runtime, which is slow to compile.
func checkSolver(t *testing.T, system string) {
	defer func(ours build.Context) { build.Default = ours }(build.Default)
	build.Default.GOOS, build.Default.CgoEnabled = system, false
	positions := token.NewFileSet()
	config := types.Config{Importer: importer.ForCompiler(positions, "source", nil)}
	const files = `{{if not .Standard}}{{range .GoFiles}}{{$.Dir}}/{{.}}|{{end}}{{end}}`
	for line := range strings.Lines(shell(t, "..", "GOOS="+system+" go list -deps -f '"+files+"' ./solver/...")) {
		var parsed []*ast.File
		for name := range strings.SplitSeq(strings.TrimSuffix(line, "|\n"), "|") {
			file, err := parser.ParseFile(positions, name, nil, 0)
			if err != nil {
				t.Fatal(err)
			}
			parsed = append(parsed, file)
		}
		if _, err := config.Check(parsed[0].Name.Name, positions, parsed, nil); err != nil {
			t.Errorf("on %s: %v", system, err)
		}
	}
}

func checkPackage(t *testing.T, dir string) {
	if depends := shell(t, dir, "dpkg-deb -f modacast.deb Depends"); !strings.Contains(depends, "openvswitch-switch, iproute2, ethtool") {
		t.Errorf("it depends on %s", depends)
	}
	unit := shell(t, dir, "cat root/usr/lib/systemd/system/modacast.service")
	start := regexp.MustCompile(`ExecStart=(\S+) serve --config (\S+)`).FindStringSubmatch(unit)
	if start == nil {
		t.Fatal(unit)
	}
	// With the commented keys turned on, it must get as far as missing their files.
	out := shell(t, dir, `sed 's/^#\([a-z]\)/\1/; s|/etc/|root/etc/|' root`+start[2]+" >all.yaml; ! root"+start[1]+" serve --config all.yaml")
	if !strings.Contains(out, "--api-cert or --api-key: no such file") {
		t.Errorf("the configuration gave: %s", out)
	}
	shell(t, dir, `cd root/usr/share; bash -n bash-completion/completions/modacast
		ls zsh/vendor-completions/_modacast fish/vendor_completions.d/modacast.fish doc/modacast/packaging/alerts.yaml doc/modacast/packaging/dashboard.json`)
}

// runDemo hides the clone from the demo, and interrupts it at its first admission, which follows discovery.
func runDemo(t *testing.T, clone, program string) {
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	scratch := t.TempDir()
	command := []string{"env", "PATH=" + os.Getenv("PATH"), "TMPDIR=" + scratch,
		"unshare", "--mount", "sh", "-ec", `mount -t tmpfs none "$1"; exec "$2" demo`, "sh", clone, program}
	if os.Geteuid() != 0 {
		command = append([]string{"sudo"}, command...)
	}
	var report, progress bytes.Buffer
	cmd := exec.CommandContext(ctx, command[0], command[1:]...)
	cmd.Dir, cmd.Stdout = "/", &report
	stderr, err := cmd.StderrPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	interrupted := false
	for lines := bufio.NewScanner(stderr); lines.Scan(); {
		if progress.WriteString(lines.Text() + "\n"); !*whole && !interrupted && strings.HasPrefix(lines.Text(), "Admitted") {
			interrupted = cmd.Process.Signal(os.Interrupt) == nil
		}
	}
	err = cmd.Wait()
	ended := interrupted && strings.HasSuffix(progress.String(), "modacast: interrupted\n")
	if *whole {
		ended = err == nil
	}
	if left, _ := os.ReadDir(scratch); !ended || len(left) > 0 {
		t.Errorf("%v, leaving %v", err, left)
	}
	t.Logf("\n%s%s", &progress, &report)
}

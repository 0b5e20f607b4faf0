package main

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/spf13/pflag"

	"github.com/modacast/modacast/internal/server/api"
	"github.com/modacast/modacast/internal/server/settings"
	"github.com/modacast/modacast/internal/testutil/apitest"
	"github.com/modacast/modacast/internal/testutil/need"
	"github.com/modacast/modacast/plugin"
)

// TestMain is the program itself when a shell calls it by that name.
func TestMain(m *testing.M) {
	if filepath.Base(os.Args[0]) == "modacast" {
		main()
	}
	m.Run()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// serveAPI does what serve does with its flags for the API, but on a free port of
// loopback, which it returns.
func serveAPI(t *testing.T, ring *apitest.Ring, args ...string) (port string) {
	var f apiFlags
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	f.add(flags)
	must(0, flags.Parse(args))
	must(0, f.check())
	f.address = "127.0.0.1:0"
	listener := must(f.listen(t.Context()))
	var serving sync.WaitGroup
	serving.Go(func() { must(0, f.serve(t.Context(), listener, api.Sole(ring.Plugin), nil)) })
	t.Cleanup(serving.Wait)
	_, port, _ = net.SplitHostPort(listener.Addr().String())
	return port
}

var shellBlock = regexp.MustCompile("(?s)```sh\n(.*?)```")

// Each page runs on a fake ring of its own.
func TestTheManualsExamples(t *testing.T) {
	need.Programs(t, "curl", "openssl")
	top := must(filepath.Abs("../.."))
	for _, page := range []string{"interface.md", "api.md", "security.md"} {
		t.Run(page, func(t *testing.T) {
			dir := t.TempDir()
			t.Chdir(dir)
			must(0, os.Symlink(must(os.Executable()), "modacast"))
			must(0, os.Symlink(filepath.Join(top, "examples"), "examples"))
			ring := apitest.NewRing(t, plugin.Config{})
			port := serveAPI(t, ring)
			blocks := shellBlock.FindAllStringSubmatch(string(must(os.ReadFile(filepath.Join(top, "docs", page)))), -1)
			if len(blocks) == 0 {
				t.Fatal("it has no examples")
			}
			for _, block := range blocks {
				script := strings.NewReplacer("\\\n", "", "ctl1", "localhost", ":8653", ":"+port).Replace(block[1])
				if args, serves := strings.CutPrefix(script, "sudo modacast serve"); serves {
					port = serveAPI(t, ring, strings.Fields(args)...)
					continue
				}
				cmd := exec.CommandContext(t.Context(), "sh", "-exc", script)
				cmd.Env = []string{"PATH=" + dir + ":" + os.Getenv("PATH"), "MODACAST_API=127.0.0.1:" + port, "GORACE=atexit_sleep_ms=0"}
				if out, err := cmd.CombinedOutput(); err != nil {
					t.Fatalf("%v:\n%s", err, out)
				}
			}
		})
	}
}

func TestTheExampleConfiguration(t *testing.T) {
	flags := serveCommand().Flags()
	policies, err := must(settings.FromFile(flags, must(os.ReadFile("../../examples/modacast.yaml")))).Read(nil)
	if interval := flags.Lookup("query-interval").Value.String(); err != nil || len(policies) != 2 || interval != "30s" {
		t.Errorf("got %v, %s and %v", policies, interval, err)
	}
}

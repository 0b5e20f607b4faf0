package live

import (
	"context"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/internal/testutil/need"
)

// guestInit is a guest's first process. Its blanks are the folder of the kernel's modules, the modules
// to load besides the usual ones, the tests, the program, the pattern of tests to run, -long, and the manual.
const guestInit = `#!/bin/sh
export PATH=/usr/sbin:/usr/bin:/sbin:/bin:/run/unpacked CI=true GOGC=400 MODACAST_IN_GUEST=1 MODACAST_BINARY=/run/modacast
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mkdir -p /dev/pts
mount -t devpts devpts /dev/pts
mount -t tmpfs tmpfs /run
mkdir /run/lib
ln -s '%s' /run/lib/modules
modprobe -d /run -a veth tun ipv6 8021q openvswitch sch_htb sch_tbf sch_netem sch_ingress cls_bpf %s
cp '%s' /run/tests
cp '%s' /run/modacast
cp -r "$(dirname '%[3]s')/unpacked" /run 2>/dev/null
cp -r '%[7]s' /run/docs
mount -t tmpfs tmpfs /tmp
/run/tests -test.run '%[5]s' -test.v -long=%[6]t
echo "guest status $?"
echo o > /proc/sysrq-trigger
# If this script ended first, the kernel would panic. QEMU's guest can no longer load a program by now.
sleep 60 2>/dev/null || read -r _
`

const guestTimeLimit = 15 * time.Minute

func inGuest() bool { return os.Getenv("MODACAST_IN_GUEST") != "" }

// runInGuest runs the calling test in User-mode Linux, which has the modules
// that this kernel may lack. The guest has no network and cannot write our files.
func runInGuest(t *testing.T) {
	t.Helper()
	if inGuest() {
		t.Fatal("the guest lacks what this test needs too")
	}
	needNetwork(t)
	needGuest(t)
	script := writeGuestInit(t, "/usr/lib/uml/modules")

	ctx, cancel := context.WithTimeout(t.Context(), guestTimeLimit)
	defer cancel()
	// The guest's kernel and processes only ever take turns, which is quicker on one processor.
	// They have a session of their own, and the scheduler shares time out by session before it looks at any priority.
	cmd := exec.CommandContext(ctx, "sh", "-c", `setsid sh -c 'echo -20 >/proc/self/autogroup; exec "$@"' sh "$@"; exit`, "sh",
		"nice", "-n", "-10", "taskset", "-c", strconv.Itoa(lastProcessor(t)),
		"env", preloadForGuest(t), "linux.uml", "mem=1G", "rootfstype=hostfs", "rootflags=/", "ro", "quiet",
		"init="+script, "con=null", "con0=null,fd:1", "uml_dir="+filepath.Dir(script))
	// The guest is many processes, which signal their whole group as they end, and
	// can outlive their first. In a namespace of their own they all end with the shell.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL, Cloneflags: syscall.CLONE_NEWPID}
	wantPassInGuest(t, cmd)
}

// writeGuestInit writes a script that runs the calling test in a guest, and returns the script's path.
func writeGuestInit(t *testing.T, moduleFolder string, moreModules ...string) string {
	t.Helper()
	script := filepath.Join(t.TempDir(), "init")
	tests := built(t, "MODACAST_GUEST_TESTS", "test", "-c", ".")
	// What -run says of this test's subtests holds in the guest too.
	levels := strings.Split(t.Name(), "/")
	chosen := strings.Split(flag.Lookup("test.run").Value.String(), "/")
	pattern := append([]string{"^" + strings.Join(levels, "$/^") + "$"}, chosen[min(len(levels), len(chosen)):]...)
	manual, err := filepath.Abs("../../docs")
	check(t, err)
	text := fmt.Appendf(nil, guestInit, moduleFolder, strings.Join(moreModules, " "), tests, program(t), strings.Join(pattern, "/"), *long, manual)
	check(t, os.WriteFile(script, text, 0o700))
	return script
}

// wantPassInGuest runs a guest, and fails unless its console shows that the calling test passed there.
func wantPassInGuest(t *testing.T, guest *exec.Cmd) {
	t.Helper()
	var out strings.Builder
	guest.Stdout = io.MultiWriter(&out, t.Output())
	guest.Stderr = guest.Stdout
	err := guest.Run()
	if !strings.Contains(out.String(), "--- PASS: "+t.Name()+" ") || !strings.Contains(out.String(), "guest status 0") {
		t.Fatalf("the test failed in the guest (%v)", err)
	}
}

func lastProcessor(t *testing.T) (number int) {
	t.Helper()
	var allowed unix.CPUSet
	check(t, unix.SchedGetaffinity(0, &allowed))
	for ; allowed.Count() > 1 || !allowed.IsSet(number); number++ {
		allowed.Clear(number)
	}
	return number
}

// needGuest skips a test, even in CI, where the distribution has no guest to install.
func needGuest(t *testing.T) {
	t.Helper()
	if _, err := exec.LookPath("linux.uml"); err != nil {
		if out, _ := exec.CommandContext(t.Context(), "apt-cache", "show", "user-mode-linux").Output(); len(out) == 0 {
			t.Skip("this distribution has no user-mode-linux package")
		}
	}
	need.Programs(t, "linux.uml", "modprobe")
}

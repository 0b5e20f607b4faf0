package live

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/modacast/modacast/internal/need"
)

const guestInit = `#!/bin/sh
export PATH=/usr/sbin:/usr/bin:/sbin:/bin CI=true
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t tmpfs tmpfs /run
mkdir /run/lib
ln -s /usr/lib/uml/modules /run/lib/modules
modprobe -d /run -a veth tun sch_htb sch_netem sch_ingress cls_u32 cls_bpf
cp '%s' /run/tests
mount -t tmpfs tmpfs /tmp
/run/tests -test.run '^%s$' -test.v
echo "guest status $?"
echo o > /proc/sysrq-trigger
sleep 60
`

// runInGuest runs the calling test in User-mode Linux, which has the modules
// that this kernel may lack. The guest has no network and cannot write our files.
func runInGuest(t *testing.T) {
	t.Helper()
	need.Programs(t, "linux.uml", "modprobe")
	folder := t.TempDir()
	script := filepath.Join(folder, "init")
	tests := built(t, "MODACAST_GUEST_TESTS", "test", "-c", ".")
	check(t, os.WriteFile(script, fmt.Appendf(nil, guestInit, tests, t.Name()), 0o700))

	ctx, cancel := context.WithTimeout(t.Context(), 4*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, "linux.uml", "mem=1G", "rootfstype=hostfs", "rootflags=/", "ro", "quiet",
		"init="+script, "con=null", "con0=null,fd:1", "uml_dir="+folder)
	// The guest is many processes, and signals its whole group as it ends.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	out, err := cmd.CombinedOutput()
	if !strings.Contains(string(out), "--- PASS: "+t.Name()) || !strings.Contains(string(out), "guest status 0") {
		t.Fatalf("in the guest (%v):\n%s", err, out)
	}
}

package live

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/modacast/modacast/internal/testutil/need"
)

// cardPair is two emulated network cards of one model, joined only to each other.
type cardPair struct {
	// number tells this pair's MAC addresses from those of other pairs.
	number byte
	// device is the model with its options, as QEMU's -device takes it. driver is the kernel's module for it.
	device, driver string
}

// mac returns the address of the card at end 0 or 1.
func (c cardPair) mac(end int) net.HardwareAddr {
	return net.HardwareAddr{2, 0, 0, 0xca, c.number, byte(end)}
}

// processors is a guest's processors and clock, as QEMU's options. QEMU 7.2 hangs at boot with two
// processors and -icount, so a guest has one or the other.
type processors []string

var (
	// steadyProcessor has a clock that counts instructions, so a busy host does not make the processor slower.
	steadyProcessor = processors{"-smp", "1", "-icount", "shift=0"}
	// twoProcessors keep the host's time. A driver makes at most one transmit queue for each processor.
	twoProcessors = processors{"-smp", "2"}
)

// packInitramfs writes an initramfs to its output. The initramfs mounts this machine's files and hands over
// to a script among them. The arguments are the unpacked kernel and that script.
const packInitramfs = `
mkdir host
cp "$1/busybox" .
echo '#!/busybox sh' >init
for module in $(modprobe -d "$1" -S "$(ls "$1/lib/modules")" --show-depends -a virtio_pci 9pnet_virtio 9p |
	awk '$1 == "insmod" && !seen[$2]++ { print $2 }'); do
	cp "$module" .
	echo "/busybox insmod /${module##*/}" >>init
done
cat >>init <<END
/busybox mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 host /host
/busybox mount -t devtmpfs dev /host/dev
exec /busybox switch_root /host '$2'
END
chmod +x init
find . | ./busybox cpio -o -H newc
`

// runInQEMU runs the calling test on Debian's own kernel, with emulated cards. The guest reaches no other
// network and cannot write our files.
func runInQEMU(t *testing.T, cpus processors, pairs ...cardPair) {
	t.Helper()
	needNetwork(t)
	need.Programs(t, "qemu-system-x86_64", "modprobe")
	kernel := os.Getenv("MODACAST_GUEST_KERNEL")
	if kernel == "" {
		t.Skip("it needs the kernel that `make card` unpacks")
	}
	var drivers, cards []string
	for _, pair := range pairs {
		drivers = append(drivers, pair.driver)
		for end := range 2 {
			id := fmt.Sprintf("pair%d-%d", pair.number, end)
			cards = append(cards, "-netdev", fmt.Sprintf("hubport,id=%s,hubid=%d", id, pair.number),
				"-device", fmt.Sprintf("%s,netdev=%s,mac=%v,romfile=", pair.device, id, pair.mac(end)))
		}
	}
	initramfs := buildInitramfs(t, kernel, writeGuestInit(t, filepath.Join(kernel, "lib/modules"), drivers...))

	ctx, cancel := context.WithTimeout(t.Context(), guestTimeLimit)
	defer cancel()
	machine := []string{
		"-accel", "tcg", "-m", "1G", "-nodefaults", "-display", "none", "-serial", "stdio", "-no-reboot",
		"-kernel", filepath.Join(kernel, "vmlinuz"), "-initrd", initramfs, "-append", "console=ttyS0 quiet panic=-1 mitigations=off",
		"-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
	}
	cmd := exec.CommandContext(ctx, "qemu-system-x86_64", slices.Concat(machine, cpus, cards)...)
	// The scheduler shares time out by session, so a session of its own keeps the guest going on a busy machine.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Pdeathsig: syscall.SIGKILL}
	wantPassInGuest(t, cmd)
}

// keepBusy fills the guest's idle time until the test ends, for at most a minute. While a steady processor
// is idle, its clock follows the host's, and a busy host then makes the guest's timers late.
func keepBusy(t *testing.T) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, "chrt", "--idle", "0", "md5sum", "/dev/zero")
	check(t, cmd.Start())
	t.Cleanup(func() { wantError(t, cmd.Wait(), "killed") })
}

// buildInitramfs returns the path of an initramfs that runs a script.
func buildInitramfs(t *testing.T, kernel, script string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "sh", "-ec", packInitramfs, "sh", kernel, script)
	cmd.Dir = t.TempDir()
	cmd.Stderr = t.Output()
	archive, err := cmd.Output()
	check(t, err)
	path := filepath.Join(t.TempDir(), "initramfs")
	check(t, os.WriteFile(path, archive, 0o600))
	return path
}

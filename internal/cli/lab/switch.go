package lab

import (
	"context"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/modacast/modacast/internal/cli/canary"
	"github.com/modacast/modacast/testenv"
)

// switchPriority is below that of the hold agents, which must release their packets on time.
const switchPriority = 10

// runDir returns the folder of the sockets of a test network's Open vSwitch.
func runDir(ctx context.Context, network *testenv.Network) (string, error) {
	folder, err := network.Exec(ctx, "", "printenv", "OVS_RUNDIR")
	return strings.TrimSpace(folder), err
}

// SwitchProcess returns the process id of a test network's ovs-vswitchd.
func SwitchProcess(ctx context.Context, network *testenv.Network) (int, error) {
	folder, err := runDir(ctx, network)
	if err != nil {
		return 0, err
	}
	text, err := os.ReadFile(filepath.Join(folder, "ovs-vswitchd.pid"))
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(strings.TrimSpace(string(text)))
}

// MakeRealTime gives every thread of a test network's ovs-vswitchd real-time priority.
func MakeRealTime(ctx context.Context, network *testenv.Network) error {
	pid, err := SwitchProcess(ctx, network)
	if err != nil {
		return err
	}
	return canary.SetRealTime(pid, switchPriority)
}

// OpenCanary adds a bridge that times a test network's datapath.
func OpenCanary(ctx context.Context, network *testenv.Network, kernel bool) (bridge *canary.Bridge, err error) {
	folder, err := runDir(ctx, network)
	if err != nil {
		return nil, err
	}
	err = network.Do("", func() error {
		bridge, err = canary.Open(ctx, canary.Switch{RunDir: folder, Kernel: kernel})
		return err
	})
	return bridge, err
}

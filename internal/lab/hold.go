package lab

import (
	"context"
	"path/filepath"
	"strings"

	"github.com/modacast/modacast/qos/hold"
	"github.com/modacast/modacast/testenv"
)

// OpenAgent starts the agent that holds packets at a network's switches. Give it
// to the plugin with [Options.Configure], and close it after stopping that.
func OpenAgent(ctx context.Context, network *testenv.Network, config hold.Config) (agent *hold.Local, err error) {
	folder, err := network.Exec(ctx, "", "printenv", "OVS_RUNDIR")
	if err != nil {
		return nil, err
	}
	config.Database = "unix:" + filepath.Join(strings.TrimSpace(folder), "db.sock")
	err = network.Do("", func() error { agent, err = hold.Open(config); return err })
	return agent, err
}

package lab

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"sync"

	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos/hold"
	"github.com/modacast/modacast/testenv"
)

// OpenAgent starts a hold agent for all the switches of a test network.
func OpenAgent(ctx context.Context, network *testenv.Network, log *slog.Logger) (agent *hold.Local, err error) {
	folder, err := runDir(ctx, network)
	if err != nil {
		return nil, err
	}
	config := hold.Config{Database: "unix:" + filepath.Join(folder, "db.sock"), Log: log}
	err = network.Do("", func() error {
		agent, err = hold.Open(config)
		return err
	})
	return agent, err
}

// AttachWithAgent is [Attach] with a hold agent for every switch. Stopping the lab also stops the agent.
func AttachWithAgent(ctx context.Context, network *testenv.Network, options Options) (*Lab, error) {
	agent, err := OpenAgent(ctx, network, options.Log)
	if err != nil {
		return nil, err
	}
	configure := options.Configure
	options.Configure = func(config *plugin.Config) {
		config.Holders = agent
		if configure != nil {
			configure(config)
		}
	}
	l, err := Attach(ctx, network, options)
	if err != nil {
		return nil, errors.Join(err, agent.Close())
	}
	stop := l.Stop
	l.Stop = sync.OnceValue(func() error { return errors.Join(stop(), agent.Close()) })
	return l, nil
}

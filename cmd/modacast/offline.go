package main

import (
	"errors"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/internal/ovs/htb"
	"github.com/modacast/modacast/internal/planning/offline"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// offlineFlags describe a network that is read from a topology file, and has no real switches.
type offlineFlags struct {
	topology  string
	allowance time.Duration
	share     float64
	// queues is the value of --queues. fixed applies only if that is "fixed".
	queues string
	fixed  fixedFlags
}

func (f *offlineFlags) add(cmd *cobra.Command) {
	f.share = htb.ReservableShare / 100.0
	cmd.Flags().StringVar(&f.topology, "topology", "", "the network, as a "+topologyFormats+" `file`")
	addAllowance(cmd.Flags(), &f.allowance)
	cmd.Flags().Func("reservable", "`share` of each link that sessions may book, unless the file says (default 90%)", func(text string) (err error) {
		f.share, err = htb.ParseReservable(text)
		return err
	})
	f.fixed = fixedFlags{queues: perPort[[]qos.QueueID]{}, limits: perPort[[]time.Duration]{}, buffers: perPort[topology.Size]{}}
	addChoice(cmd.Flags(), &f.queues, "queues", "give each session its own queues, or share fixed strict-priority queues", "tc", "fixed")
	cmd.Flags().Func("fixed-queues", "`ids` of every port's fixed queues, the highest priority first (default 7,6,5,4,3,2,1)",
		listSetter(f.fixed.queues, parseFixedQueue))
	cmd.Flags().Func("fixed-limits", "delay `limits` of the fixed queues, such as 2ms,8ms,32ms (default: by each port's rate)",
		listSetter(f.fixed.limits, quantity.ParseDuration))
	cmd.Flags().Func("fixed-buffer", "`size` that each fixed queue holds (default: all that its limit allows)", f.fixed.buffers.setter(parsePositiveSize))
	require(cmd, "topology")
}

// fixedQueues returns the queues that the flags give every port, or nil if each session gets its own.
func (f *offlineFlags) fixedQueues() (*offline.FixedQueues, error) {
	var everyPort portScope
	scopes := slices.Concat(f.fixed.queues.scopes(), f.fixed.limits.scopes(), f.fixed.buffers.scopes())
	switch {
	case f.queues != "fixed" && len(scopes) > 0:
		return nil, errors.New("--fixed-queues, --fixed-limits and --fixed-buffer need --queues fixed")
	case f.queues != "fixed":
		return nil, nil
	case slices.ContainsFunc(scopes, func(scope portScope) bool { return scope != everyPort }):
		return nil, errors.New("--fixed-queues, --fixed-limits and --fixed-buffer apply to every port of a topology file, so they cannot name one")
	}
	queues := offline.DefaultFixedQueues()
	if ids, given := f.fixed.queues[everyPort]; given {
		queues.IDs = ids
	}
	queues.Limits = f.fixed.limits[everyPort]
	queues.Buffer = f.fixed.buffers[everyPort]
	return &queues, queues.Check()
}

// assumption tells the user what the network is assumed to be, beyond the contents of the file.
func (f *offlineFlags) assumption() string {
	if f.queues == "fixed" {
		return offline.FixedAssumption
	}
	return offline.Assumption
}

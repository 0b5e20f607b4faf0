package main

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/internal/ovs/htb"
	"github.com/modacast/modacast/internal/planning/offline"
	"github.com/modacast/modacast/qos"
)

// offlineFlags describe a network that is read from a topology file, and has no real switches.
type offlineFlags struct {
	topology  string
	allowance time.Duration
	share     float64
	// queues is the value of --queues. fixed applies only if that is "fixed".
	queues string
	fixed  offline.FixedQueues
}

func (f *offlineFlags) add(cmd *cobra.Command) {
	f.share = htb.ReservableShare / 100.0
	cmd.Flags().StringVar(&f.topology, "topology", "", "the network, as a "+topologyFormats+" `file`")
	addAllowance(cmd.Flags(), &f.allowance)
	cmd.Flags().Func("reservable", "`share` of each link that sessions may book, unless the file says (default 90%)", func(text string) (err error) {
		f.share, err = htb.ParseReservable(text)
		return err
	})
	f.fixed = offline.DefaultFixedQueues()
	addChoice(cmd.Flags(), &f.queues, "queues", "give each session its own queues, or share fixed strict-priority queues", "tc", "fixed")
	cmd.Flags().Func("fixed-queues", "`ids` of every port's fixed queues, the highest priority first (default 7,6,5,4,3,2,1)", func(text string) (err error) {
		f.fixed.IDs, err = parseEach(text, parseQueueID)
		return err
	})
	cmd.Flags().Func("fixed-limits", "delay `limits` of the fixed queues, such as 2ms,8ms,32ms (default: by each port's rate)", func(text string) (err error) {
		f.fixed.Limits, err = parseEach(text, quantity.ParseDuration)
		return err
	})
	addQuantity(cmd.Flags(), &f.fixed.Buffer, "fixed-buffer", "size", quantity.ParseSize, "what each fixed queue holds (default: all that its limit allows)")
	require(cmd, "topology")
}

// fixedQueues returns the queues that the flags give every port, or nil if each session gets its own.
func (f *offlineFlags) fixedQueues(cmd *cobra.Command) (*offline.FixedQueues, error) {
	if f.queues == "fixed" {
		return &f.fixed, f.fixed.Check()
	}
	for _, name := range []string{"fixed-queues", "fixed-limits", "fixed-buffer"} {
		if cmd.Flags().Changed(name) {
			return nil, fmt.Errorf("--%s needs --queues fixed", name)
		}
	}
	return nil, nil
}

// assumption tells the user what the network is assumed to be, beyond the contents of the file.
func (f *offlineFlags) assumption() string {
	if f.queues == "fixed" {
		return offline.FixedAssumption
	}
	return offline.Assumption
}

// parseEach parses the items of a list that is separated by commas.
func parseEach[T any](text string, parse func(string) (T, error)) ([]T, error) {
	var values []T
	for item := range strings.SplitSeq(text, ",") {
		value, err := parse(strings.TrimSpace(item))
		if err != nil {
			return nil, err
		}
		values = append(values, value)
	}
	return values, nil
}

func parseQueueID(text string) (qos.QueueID, error) {
	id, err := strconv.ParseUint(text, 10, 32)
	if err != nil {
		return 0, fmt.Errorf("%q is not a queue id", text)
	}
	return qos.QueueID(id), nil
}

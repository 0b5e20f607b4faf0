package main

import (
	"cmp"
	"errors"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/internal/ovs/htb"
	"github.com/modacast/modacast/internal/server/settings"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/topology"
)

type serveOptions struct {
	state   stateFlags
	attach  attachFlags
	queues  queueFlags
	plugin  plugin.Config
	hold    holdFlags
	api     apiFlags
	log     logFlags
	network networkFlags
	file    string
	querier bool
	// shares holds the values of --reservable. A key is a port's name, or "" for all other ports.
	shares map[string]float64
}

func serveCommand() *cobra.Command { return new(serveOptions).command() }

// command returns the serve command, whose flags set these options.
func (o *serveOptions) command() *cobra.Command {
	o.shares = map[string]float64{}
	cmd := &cobra.Command{
		Use: "serve", Short: "Run the controller and its API", Args: cobra.NoArgs,
		Long: "Run the controller and its API. It needs root for switches on this machine, unless their queues are fixed.\n" +
			"Stopping it leaves its sessions running, and the next start takes them up; purge removes them.\n\n" +
			"A flag that is not given comes from its variable, such as MODACAST_QUERY_INTERVAL, or else from --config.",
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			if err := o.complete(cmd); err != nil {
				return err
			}
			log, err := o.log.open(cmd)
			if err != nil {
				return badInput(err)
			}
			return serve(cmd.Context(), *o, log)
		}),
	}
	flags := cmd.Flags()
	querier := &o.plugin.Querier
	flags.SortFlags = false
	flags.StringVar(&o.file, "config", "", "YAML `file` with policies, and with any of these flags as keys")
	o.attach.add(flags)
	o.api.add(flags)
	o.state.add(flags)
	addAllowances(flags, &o.plugin)
	addBudgets(flags, &o.plugin.Budgets)
	flags.Func("reservable", "`share` of every link that sessions may book, or PORT=share for one; repeatable (default 90%)", o.setShare)
	flags.BoolVar(&o.querier, "querier", true, "run IGMP and MLD; --querier=false leaves them to others")
	addQuantity(flags, &querier.Interval, "query-interval", "time", quantity.ParseDuration, "time between general queries (default 1min)")
	flags.IntVar(&querier.MaxGroups, "max-groups", 1024, "most groups that one port may join")
	flags.IntVar(&querier.ReportsPerSecond, "max-reports", 1000, "most IGMP and MLD reports that one port may send in a second")
	o.network.add(flags, &o.plugin)
	o.queues.add(flags)
	o.hold.add(flags)
	o.log.add(flags)
	addLayout(flags, &o.plugin.Layout)
	return cmd
}

// complete fills in the flags that were not given, from the environment and then from the configuration
// file. It then validates all the options.
func (o *serveOptions) complete(cmd *cobra.Command) (err error) {
	if err := settings.FromEnvironment(cmd.Flags(), os.Getenv); err != nil {
		return badInput(err)
	}
	var policies settings.Policies
	if o.file != "" {
		policies, err = readFile(cmd, o.file, func(text []byte) (settings.Policies, error) {
			return settings.FromFile(cmd.LocalNonPersistentFlags(), text)
		})
		if err != nil {
			return err
		}
	}
	if err := o.network.complete(cmd, &o.plugin); err != nil {
		return err
	}
	o.plugin.Policies, err = policies.Read(o.plugin.HostNames)
	if err != nil {
		return badFile(o.file, err)
	}
	o.plugin.Querier.Off = !o.querier
	o.plugin.Share = o.share
	o.plugin.OtherController = o.attach.mode != settings.Embedded
	o.fitLayout(cmd.Flags())
	if err := errors.Join(o.attach.check(), o.api.check(), o.state.check(o.attach.mode), o.queues.checkFixed(), o.plugin.Check()); err != nil {
		return badInput(err)
	}
	return nil
}

func (o serveOptions) setShare(text string) (err error) {
	port, share, named := strings.Cut(text, "=")
	if !named {
		port = ""
		share = text
	}
	o.shares[strings.TrimSpace(port)], err = htb.ParseReservable(share)
	return err
}

func (o serveOptions) share(port topology.Port) float64 {
	return cmp.Or(o.shares[port.Name], o.shares[""], 1)
}

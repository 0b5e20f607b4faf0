package main

import (
	"errors"
	"reflect"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/format/hostnames"
	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/internal/server/api"
)

func sessionCommand(out *output) *cobra.Command {
	cmd := &cobra.Command{
		Use: "session", Short: "Add, change, list, show and remove sessions", Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return errors.New("say add, set, join, leave, list, show, rm, export or import")
		},
	}
	server := addRemote(cmd.PersistentFlags())
	cmd.AddCommand(addCommand(out, server), setCommand(out, server), exportCommand(out, server), importCommand(out, server),
		receiversCommand(out, server, "join", "Add named receivers to a session", func(c *client.Change) *[]string { return &c.Add }),
		receiversCommand(out, server, "leave", "Remove named receivers from a session", func(c *client.Change) *[]string { return &c.Remove }))
	cmd.AddCommand(&cobra.Command{
		Use: "list", Aliases: []string{"ls"}, Short: "List the sessions", Args: cobra.NoArgs,
		RunE: server.action(func(cmd *cobra.Command, _ []string) error {
			list, err := server.Sessions(cmd.Context())
			return answer(out, list, err, printList)
		}),
	}, &cobra.Command{
		Use: "show NAME", Short: "Show a session's tree, budgets and reservations", Args: cobra.ExactArgs(1), ValidArgsFunction: server.completeName,
		RunE: server.action(func(cmd *cobra.Command, args []string) error {
			session, err := server.Session(cmd.Context(), args[0])
			return answer(out, session, err, printSession)
		}),
	}, &cobra.Command{
		Use: "rm NAME", Aliases: []string{"remove"}, Short: "Remove a session", Args: cobra.ExactArgs(1), ValidArgsFunction: server.completeName,
		RunE: server.action(func(cmd *cobra.Command, args []string) error {
			removal, err := server.Remove(cmd.Context(), args[0])
			return answer(out, removal, err, printRemoval)
		}),
	})
	return cmd
}

func addCommand(out *output, server *remote) *cobra.Command {
	var source, group string
	var vlan uint16
	var dryRun bool
	var receivers []string
	var admission admissionFlags
	var traffic trafficFlags
	cmd := &cobra.Command{
		Use: "add NAME", Short: "Admit a session, or say why not", Args: cobra.ExactArgs(1), ValidArgsFunction: cobra.NoFileCompletions,
		Example: "  modacast session add talk --source 10.0.0.1 --group 239.1.1.1 --receiver 10.0.0.2 --receiver 10.0.0.3 \\\n" +
			"    --rate 200kbit --burst 3000B --max-delay 150ms --max-skew 40ms",
		RunE: server.action(func(cmd *cobra.Command, args []string) error {
			request := traffic.request(cmd, args[0])
			request.Source = source
			request.Group = group
			request.VLAN = vlan
			request.Receivers = receivers
			request.Open = admission.open
			request.JoinFrom = admission.joinFrom
			request.JoinPorts = admission.joinPorts
			request.Priority = admission.priority
			request.Preempt = admission.preempt
			parse := func(names hostnames.Table) (controller.Request, error) { return api.ParseNamed(request, names) }
			if _, err := withHostNames(cmd.Context(), server, parse); err != nil {
				return badInput(err)
			}
			add := server.Add
			if dryRun {
				add = server.Preview
			}
			session, err := add(cmd.Context(), request)
			return answer(out, session, err, printSession)
		}),
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&source, "source", "", "`IP` address or name of the sending host")
	flags.StringVar(&group, "group", "", "`IP` address of the multicast group")
	flags.StringSliceVar(&receivers, "receiver", nil, "`IP` address or name of a receiving host; repeat for each, or give none to let hosts join")
	flags.Uint16Var(&vlan, "vlan", 0, "`id` of the VLAN that its frames are tagged with")
	require(cmd, "source", "group")
	traffic.add(cmd)
	admission.add(flags)
	flags.BoolVar(&dryRun, "dry-run", false, dryRunUsage)
	return cmd
}

// admissionFlags say whether hosts may join a session by themselves, and how the session ranks against
// others.
type admissionFlags struct {
	open, preempt       bool
	priority            int
	joinFrom, joinPorts []string
}

func (f *admissionFlags) add(flags *pflag.FlagSet) {
	flags.BoolVar(&f.open, "open", false, "let hosts join by IGMP or MLD, besides the named receivers")
	flags.StringSliceVar(&f.joinFrom, "join-from", nil, "`prefix` that a joining host must be in; repeat for each, or give '' for any")
	flags.StringSliceVar(&f.joinPorts, "join-port", nil, "`port` that a joining host must be on; repeat for each, or give '' for any")
	flags.IntVar(&f.priority, "priority", 0, "from 0 to 100; the highest is served first when not all sessions fit")
	flags.BoolVar(&f.preempt, "preempt", false, "take links from sessions of lower priority, if it does not fit otherwise")
}

func setCommand(out *output, server *remote) *cobra.Command {
	var traffic trafficFlags
	var admission admissionFlags
	var change client.Change
	cmd := &cobra.Command{
		Use: "set NAME", Short: "Change a session's traffic, bounds or priority", Args: cobra.ExactArgs(1), ValidArgsFunction: server.completeName,
		Long: "Change a session without harm to its receivers, or say why not. The new terms hold once this\n" +
			"returns, so a source must slow down before it, and speed up only after it.",
		RunE: server.action(func(cmd *cobra.Command, args []string) error {
			flags := cmd.Flags()
			change.Rate = ifGiven(flags, "rate", traffic.rate)
			change.Burst = ifGiven(flags, "burst", traffic.burst)
			change.MaxDelay = ifGiven(flags, "max-delay", quantity.InMicros(traffic.maxDelay))
			change.MaxSkew = ifGiven(flags, "max-skew", quantity.InMicros(traffic.maxSkew))
			change.Hold = ifGiven(flags, "hold", traffic.hold)
			change.Budgets = ifGiven(flags, "budgets", traffic.budgets)
			change.Open = ifGiven(flags, "open", admission.open)
			change.JoinFrom = ifGiven(flags, "join-from", admission.joinFrom)
			change.JoinPorts = ifGiven(flags, "join-port", admission.joinPorts)
			change.Preempt = ifGiven(flags, "preempt", admission.preempt)
			change.Priority = ifGiven(flags, "priority", admission.priority)
			if reflect.ValueOf(change).IsZero() {
				return badInput(errors.New("say what to change, such as --rate 400kbit"))
			}
			session, err := server.Change(cmd.Context(), args[0], change)
			return answer(out, session, err, printSession)
		}),
	}
	cmd.Flags().SortFlags = false
	traffic.addOptional(cmd.Flags())
	cmd.Flags().BoolVar(&change.NoMaxSkew, "no-max-skew", false, "take the bound on skew away")
	admission.add(cmd.Flags())
	return cmd
}

// ifGiven returns a pointer to value if the named flag was given, and nil otherwise.
func ifGiven[T any](flags *pflag.FlagSet, name string, value T) *T {
	if !flags.Changed(name) {
		return nil
	}
	return &value
}

func receiversCommand(out *output, server *remote, verb, short string, list func(*client.Change) *[]string) *cobra.Command {
	return &cobra.Command{
		Use: verb + " NAME IP...", Short: short, Args: cobra.MinimumNArgs(2), ValidArgsFunction: server.completeName,
		RunE: server.action(func(cmd *cobra.Command, args []string) error {
			var change client.Change
			*list(&change) = args[1:]
			session, err := server.Change(cmd.Context(), args[0], change)
			return answer(out, session, err, printSession)
		}),
	}
}

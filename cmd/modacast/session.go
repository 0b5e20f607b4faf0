package main

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"github.com/modacast/modacast/internal/api"
	"github.com/modacast/modacast/internal/quantity"
	"github.com/modacast/modacast/topology"
)

func sessionCommand(out *output) *cobra.Command {
	client := &api.Client{}
	cmd := &cobra.Command{
		Use: "session", Short: "Add, list, show and remove sessions", Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error { return errors.New("say add, list, show or rm") },
	}
	cmd.PersistentFlags().StringVar(&client.Address, "api", defaultAPI, "address of modacast's API")
	cmd.AddCommand(addCommand(out, client), &cobra.Command{
		Use: "list", Aliases: []string{"ls"}, Short: "List the sessions", Args: cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			list, err := client.Sessions(cmd.Context())
			return answer(out, list, err, printList)
		}),
	}, &cobra.Command{
		Use: "show NAME", Short: "Show a session's tree, budgets and reservations", Args: cobra.ExactArgs(1),
		RunE: action(func(cmd *cobra.Command, args []string) error {
			session, err := client.Session(cmd.Context(), args[0])
			return answer(out, session, err, printSession)
		}),
	}, &cobra.Command{
		Use: "rm NAME", Aliases: []string{"remove"}, Short: "Remove a session", Args: cobra.ExactArgs(1),
		RunE: action(func(cmd *cobra.Command, args []string) error {
			removal, err := client.Remove(cmd.Context(), args[0])
			return answer(out, removal, err, printRemoval)
		}),
	})
	return cmd
}

func addCommand(out *output, client *api.Client) *cobra.Command {
	var source, group string
	var receivers []string
	var traffic trafficFlags
	cmd := &cobra.Command{
		Use: "add NAME", Short: "Admit a session, or say why not", Args: cobra.ExactArgs(1),
		Example: "  modacast session add talk --source 10.0.0.1 --group 239.1.1.1 --receiver 10.0.0.2 --receiver 10.0.0.3 \\\n" +
			"    --rate 200kbit --burst 3000B --max-delay 150ms --max-skew 40ms",
		RunE: action(func(cmd *cobra.Command, args []string) error {
			request := traffic.request(cmd, args[0])
			request.Source, request.Group, request.Receivers = source, group, receivers
			if _, err := request.Parse(); err != nil {
				return badInput(err)
			}
			session, err := client.Add(cmd.Context(), request)
			return answer(out, session, err, printSession)
		}),
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&source, "source", "", "`IP` address of the sending host")
	flags.StringVar(&group, "group", "", "`IP` address of the multicast group")
	flags.StringSliceVar(&receivers, "receiver", nil, "`IP` address of a receiving host; repeat for each")
	require(cmd, "source", "group")
	traffic.add(cmd)
	return cmd
}

// answer prints what the API said, and gives its errors their exit status.
func answer[T any](out *output, value T, err error, forPeople func(io.Writer, T)) error {
	if refusal, ok := errors.AsType[*api.Refusal](err); ok {
		return out.printAndExit(exitRefused, refusal, func(w io.Writer) { fmt.Fprintln(w, refusal) })
	}
	if failure, ok := errors.AsType[*api.Error](err); ok && failure.Status < http.StatusInternalServerError {
		return badInput(err)
	}
	if err != nil {
		return err
	}
	return out.print(value, func(w io.Writer) { forPeople(w, value) })
}

func printList(w io.Writer, list api.SessionList) {
	fmt.Fprintln(w, "NAME\tSTATUS\tSOURCE\tGROUP\tRECEIVERS\tRATE\tMAX-DELAY\tMAX-SKEW")
	for _, s := range list.Sessions {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%d\t%v\t%v\t%s\n", s.Name, s.Status, s.Source, s.Group, len(s.Receivers), s.Rate, s.MaxDelay, boundText(s.MaxSkew))
	}
}

func printSession(w io.Writer, s api.Session) {
	fmt.Fprintf(w, "%s: %s\n", s.Name, strings.TrimSuffix(s.Status+": "+s.Reason, ": "))
	fmt.Fprintf(w, "%s to %s, %v in bursts of %v, policed at %s\n", s.Source, s.Group, s.Rate, s.Burst, s.Meter.Switch)
	fmt.Fprintf(w, "delay at most %v (bound %v), skew at most %v (bound %s)\n", s.Delay, s.MaxDelay, s.Skew, boundText(s.MaxSkew))
	fmt.Fprintln(w, "\nLINK\tPORT\tDELAY\tBUDGET\tRESERVED")
	for _, link := range s.Links {
		fmt.Fprintf(w, "%s->%s\t%s\t%v\t%v\t%s\n", link.From, link.To, link.Interface, link.Delay, link.Budget, reservedText(link.Reserved))
	}
	fmt.Fprintln(w, "\nRECEIVER\tEARLIEST\tLATEST")
	for _, window := range s.Windows {
		fmt.Fprintf(w, "%s\t%v\t%v\n", window.Receiver, window.Earliest, window.Latest)
	}
}

func printRemoval(w io.Writer, removal api.Removal) {
	fmt.Fprintf(w, "%s: removed\n", removal.Name)
	if len(removal.Unconfirmed) > 0 {
		fmt.Fprintf(w, "Its rules stay on %s until modacast gets an answer there.\n", strings.Join(removal.Unconfirmed, ", "))
	}
}

func boundText(bound *quantity.Micros) string {
	if bound == nil {
		return "none"
	}
	return bound.String()
}

func reservedText(rate topology.Rate) string {
	if rate == 0 {
		return "-"
	}
	return rate.String()
}

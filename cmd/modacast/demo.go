package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/modacast/modacast/internal/cli/demo"
	"github.com/modacast/modacast/internal/format/topofile"
	"github.com/modacast/modacast/internal/server/api"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
)

func demoCommand(out *output) *cobra.Command {
	var file string
	var keep, realTime bool
	var allowance time.Duration
	page := apiFlags{server: api.Server{Version: version()}}
	cmd := &cobra.Command{
		Use: "demo", Short: "Flood a private network of real switches, and measure the bounds", Args: cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			scenario := demo.Ring()
			if file != "" {
				m, err := readFile(cmd, file, topofile.Parse)
				if err != nil {
					return err
				}
				scenario, err = demo.FromMap(m)
				if err != nil {
					return badInput(err)
				}
			}
			if allowance < qos.DefaultAllowance {
				return badInput(fmt.Errorf("the demo's --allowance must be at least %v, which its sessions and refusals are chosen for", qos.DefaultAllowance))
			}
			scenario.Allowance = allowance
			scenario.RealTime = realTime
			if cmd.Flags().Changed("api") && !keep {
				return badInput(errors.New("--api has no use without --keep"))
			}
			if page.server.Check(page.address) != nil {
				return badInput(fmt.Errorf("--api %s is not on loopback, and the demo asks for no token", page.address))
			}
			if os.Geteuid() != 0 {
				return errors.New("the demo makes network namespaces, so it needs root; run `make demo`")
			}
			if keep {
				return keepDemo(cmd, out, scenario, &page)
			}
			report, err := demo.Run(cmd.Context(), scenario, cmd.ErrOrStderr())
			if err != nil {
				return err
			}
			return printDemo(out, report)
		}),
	}
	cmd.Flags().StringVar(&file, "topology", "", "use the shape and delays of this small "+topologyFormats+" `file`")
	cmd.Flags().BoolVar(&keep, "keep", false, "afterwards leave the network and the web page up, until Ctrl-C")
	cmd.Flags().StringVar(&page.address, "api", defaultAPI, "loopback `address` of the page and the API, with --keep")
	cmd.Flags().BoolVar(&realTime, "realtime", false, "run the switch process at real-time priority")
	addAllowance(cmd.Flags(), &allowance)
	return cmd
}

// keepDemo runs the demo, and then serves the web page until the user interrupts it. It opens the listener
// first, so that an address in use is reported before the demo runs. The exit status says whether the
// measured bounds held.
func keepDemo(cmd *cobra.Command, out *output, scenario demo.Scenario, page *apiFlags) error {
	listener, err := page.listen(cmd.Context())
	if err != nil {
		return err
	}
	defer listener.Close()
	var outcome error
	err = demo.Keep(cmd.Context(), scenario, cmd.ErrOrStderr(), func(report demo.Report) { outcome = printDemo(out, report) },
		func(ctx context.Context, modacast *plugin.Plugin) error {
			fmt.Fprintf(cmd.ErrOrStderr(), "Explore it at http://%s/ and end it with Ctrl-C.\n", listener.Addr())
			return page.serve(ctx, listener, api.Sole(modacast), slog.New(slog.DiscardHandler))
		})
	return cmp.Or(err, outcome)
}

func printDemo(out *output, report demo.Report) error {
	status := 0
	if !report.Holds {
		status = exitFailed
	}
	return out.printAndExit(status, report, func(w io.Writer) {
		fmt.Fprintln(w, "\nCABLE\tCONFIGURED\tDISCOVERED")
		for _, link := range report.Cables {
			fmt.Fprintf(w, "%s-%s\t%v\t%v\n", link.From, link.To, link.Configured, link.Discovered)
		}
		for _, session := range report.Sessions {
			printMeasured(w, session)
		}
		fmt.Fprintln(w)
		for _, breach := range report.Breaches {
			fmt.Fprintln(w, "BROKEN:", breach)
		}
		for _, cause := range report.Causes {
			fmt.Fprintln(w, "CAUSE:", cause)
		}
		for _, advice := range report.Advice {
			fmt.Fprintln(w, advice)
		}
		if report.Holds {
			fmt.Fprintln(w, "Every bound held, and no packet of an admitted session was lost.")
		}
	})
}

func printMeasured(w io.Writer, session demo.SessionReport) {
	held := ""
	if session.Held {
		held = ", held"
	}
	fmt.Fprintf(w, "\n%s: max-delay %v, max-skew %v%s\n", session.Name, session.MaxDelay, session.MaxSkew, held)
	fmt.Fprintln(w, "  LINK\tRESERVED\tBUDGET\tWORST DELAY\tDEADLINE\tLATEST ARRIVAL")
	for _, link := range session.Links {
		fmt.Fprintf(w, "  %s->%s\t%s\t%v\t%s\t%v\t%s\n",
			link.From, link.To, reservedText(link.Reserved), link.Budget, timeOr(link.Worst, "-"), link.Deadline, timeOr(link.Latest, "-"))
	}
	fmt.Fprintln(w, "\n  RECEIVER\tWORST DELAY\tSKEW\tLOST\t| UNRESERVED\tSKEW\tLOST")
	for _, receiver := range session.Receivers {
		fmt.Fprintf(w, "  %s\t%s\t| %s\n", receiver.Name, deliveryText(receiver.Reserved), deliveryText(receiver.Unreserved))
	}
}

func deliveryText(d demo.Delivery) string {
	if d.Lost == d.Sent {
		return fmt.Sprintf("-\t-\t%d of %d", d.Lost, d.Sent)
	}
	return fmt.Sprintf("%v\t%v\t%d of %d", d.Worst, d.Skew, d.Lost, d.Sent)
}

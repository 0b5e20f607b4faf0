package main

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/modacast/modacast/internal/demo"
	"github.com/modacast/modacast/internal/topofile"
)

func demoCommand(out *output) *cobra.Command {
	var file string
	cmd := &cobra.Command{
		Use: "demo", Short: "Flood a private network of real switches, and measure the bounds", Args: cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			scenario := demo.Ring()
			if file != "" {
				m, err := readFile(cmd, file, topofile.Parse)
				if err != nil {
					return err
				}
				if scenario, err = demo.FromMap(m); err != nil {
					return badInput(err)
				}
			}
			if os.Geteuid() != 0 {
				return errors.New("the demo makes network namespaces, so it needs root; run `make demo`")
			}
			report, err := demo.Run(cmd.Context(), scenario, cmd.ErrOrStderr())
			if err != nil {
				return err
			}
			return printDemo(out, report)
		}),
	}
	cmd.Flags().StringVar(&file, "topology", "", "use the shape and delays of this small "+topologyFormats+" `file`")
	return cmd
}

func printDemo(out *output, report demo.Report) error {
	status := 0
	if !report.Holds {
		status = exitFailed
	}
	return out.printAndExit(status, report, func(w io.Writer) {
		fmt.Fprintln(w, "\nCABLE\tCONFIGURED\tDISCOVERED")
		for _, cable := range report.Cables {
			fmt.Fprintf(w, "%s-%s\t%v\t%v\n", cable.From, cable.To, cable.Configured, cable.Discovered)
		}
		for _, session := range report.Sessions {
			printMeasured(w, session)
		}
		fmt.Fprintln(w)
		for _, breach := range report.Breaches {
			fmt.Fprintln(w, "BROKEN:", breach)
		}
		if report.Holds {
			fmt.Fprintln(w, "Every bound held, and no packet of an admitted session was lost.")
		}
	})
}

func printMeasured(w io.Writer, session demo.SessionReport) {
	fmt.Fprintf(w, "\n%s: max-delay %v, max-skew %v\n", session.Name, session.MaxDelay, session.MaxSkew)
	fmt.Fprintln(w, "  LINK\tRESERVED\tBUDGET\tWORST DELAY")
	for _, link := range session.Links {
		fmt.Fprintf(w, "  %s->%s\t%s\t%v\t%v\n", link.From, link.To, reservedText(link.Reserved), link.Budget, link.Worst)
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

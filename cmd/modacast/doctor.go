package main

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/modacast/modacast/internal/cli/doctor"
	"github.com/modacast/modacast/internal/format/plaintext"
	"github.com/modacast/modacast/internal/server/settings"
	"github.com/modacast/modacast/qos"
)

func doctorCommand(out *output) *cobra.Command {
	var queues queueFlags
	var attach settings.Attach
	var certificate string
	var server *remote
	config := doctor.Config{Layout: qos.DefaultLayout()}
	cmd := &cobra.Command{
		Use: "doctor", Short: "Check a set-up, and name the fix for each mistake", Args: cobra.NoArgs,
		Long: "Check this machine's Open vSwitch, or those that --ovsdb names, and name the fix for each mistake.\n" +
			"If serve is running at --api, it is asked for its warnings too. The other flags mean what serve's do.\n" +
			"It changes nothing, sends traffic only with --load-port, and exits with 1 if it finds a fault.",
		RunE: action(func(cmd *cobra.Command, _ []string) (err error) {
			config.OpenFlow, err = checkAttachment(attach, config.OpenFlow)
			if err != nil {
				return badInput(err)
			}
			if err := config.Layout.Validate(); err != nil {
				return badInput(err)
			}
			config.Attach = attach
			config.TLS = certificate != ""
			config.Dialer.TLS, err = queues.check()
			if err != nil {
				return badInput(err)
			}
			config.Servers = queues.servers
			config.Choice = queues.choice
			config.Rate = queues.rate
			config.FixedPort = queues.fixedSettings
			config.AllowStacked = queues.stacked.has
			config.SSLOptions = []string{"--private-key=" + queues.key, "--certificate=" + queues.cert, "--ca-cert=" + queues.ca}
			report, err := examine(cmd.Context(), config, server)
			if err != nil {
				return err
			}
			status := 0
			if len(report.Faults) > 0 {
				status = exitFailed
			}
			return out.printAndExit(status, report, func(w io.Writer) { printFindings(w, report) })
		}),
	}
	flags := cmd.Flags()
	flags.StringVar(&config.OpenFlow, "openflow", defaultOpenFlow, "address that switches connect to")
	flags.StringVar((*string)(&attach), "attach", string(settings.Embedded), "--attach of serve, which says `how` other controllers fit in")
	flags.StringVar(&certificate, "openflow-cert", "", "--openflow-cert of serve; with such a `file`, switches must connect with ssl")
	flags.Uint32Var(&config.Layout.Cookie, "cookie", config.Layout.Cookie, "--cookie of serve, which marks its own flows")
	flags.Uint8Var(&config.Layout.Table, "table", config.Layout.Table, "--table of serve, in which others' flows are checked")
	flags.Uint16Var(&config.Layout.Priority, "priority", config.Layout.Priority, "--priority of serve, from which others' flows are checked")
	flags.StringArrayVar(&config.LoadPorts, "load-port", nil,
		"have serve saturate this `port`, or ID/PORT, for a few seconds, to test that its fixed queues are in strict priority; repeatable")
	flags.Lookup("cookie").DefValue = fmt.Sprintf("%#x", config.Layout.Cookie)
	queues.add(flags)
	server = addRemote(flags)
	return cmd
}

// examine runs the checks, with a client for a serve that may be running. A client setting that is unusable is bad
// input only if a flag of the client was given. The environment may be meant for serve, and must not stop the other checks.
func examine(ctx context.Context, config doctor.Config, server *remote) (doctor.Report, error) {
	flagged := false
	server.flags.VisitAll(func(flag *pflag.Flag) { flagged = flagged || flag.Changed })
	unusable := server.open()
	if unusable != nil && flagged {
		return doctor.Report{}, badInput(unusable)
	}
	if unusable == nil {
		defer server.Close()
		config.API = server.Client
		config.ExpectServe = flagged || len(server.config.Addresses) > 0
	}
	report, err := doctor.Examine(ctx, config)
	if unusable != nil {
		report.Notes = append(report.Notes, doctor.NotAsked(unusable))
	}
	return report, err
}

func printFindings(w io.Writer, report doctor.Report) {
	for _, fault := range report.Faults {
		fmt.Fprintf(w, "FAULT %s: %s\n      Fix: %s\n", fault.Subject, fault.Problem, fault.Fix)
		if fault.Command != "" {
			fmt.Fprintf(w, "      $ %s\n", fault.Command)
		}
	}
	for _, warning := range report.Warnings {
		fmt.Fprintf(w, "WARN  %s: %s\n", plaintext.Line(warning.Subject), plaintext.Line(warning.Problem))
	}
	for _, note := range report.Notes {
		fmt.Fprintf(w, "note  %s: %s\n", note.Subject, plaintext.Line(note.Problem))
	}
	fmt.Fprintf(w, "Bridges: %d. Ports: %d. Faults: %d.", report.Bridges, report.Ports, len(report.Faults))
	if len(report.Warnings) > 0 {
		fmt.Fprintf(w, " Warnings: %d.", len(report.Warnings))
	}
	fmt.Fprintln(w)
}

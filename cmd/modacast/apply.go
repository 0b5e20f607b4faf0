package main

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"go.yaml.in/yaml/v3"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/cli/apply"
	"github.com/modacast/modacast/internal/format/hostnames"
	"github.com/modacast/modacast/internal/server/api"
	"github.com/modacast/modacast/internal/server/settings"
)

const dryRunUsage = "say what would happen, but change nothing"

func applyCommand(out *output) *cobra.Command {
	var file string
	var options apply.Options
	cmd := &cobra.Command{
		Use: "apply -f FILE", Short: "Create or change the sessions that a file lists", Args: cobra.NoArgs,
		Long:    "Create, change or leave each session of a file, and report on each. If the file has a fault, nothing is done.",
		Example: "  modacast apply -f examples/sessions.yaml --prune",
	}
	server := addRemote(cmd.Flags())
	cmd.RunE = server.action(func(cmd *cobra.Command, _ []string) error { return applyFile(cmd, out, server, file, options) })
	cmd.Flags().StringVarP(&file, "file", "f", "", "YAML `file` of sessions, or - for standard input")
	cmd.Flags().BoolVar(&options.Prune, "prune", false, "first remove the sessions that it does not list, but for those that policies made")
	cmd.Flags().BoolVar(&options.DryRun, "dry-run", false, dryRunUsage)
	require(cmd, "file")
	return cmd
}

func importCommand(out *output, server *remote) *cobra.Command {
	options := apply.Options{AddOnly: true}
	cmd := &cobra.Command{
		Use: "import FILE", Short: "Add the sessions of a file, and change none that exists", Args: cobra.ExactArgs(1),
		RunE: server.action(func(cmd *cobra.Command, args []string) error { return applyFile(cmd, out, server, args[0], options) }),
	}
	cmd.Flags().BoolVar(&options.DryRun, "dry-run", false, dryRunUsage)
	return cmd
}

type applyReport struct {
	DryRun   bool            `json:"dry_run"`
	Sessions []apply.Outcome `json:"sessions"`
}

func applyFile(cmd *cobra.Command, out *output, server *remote, file string, options apply.Options) error {
	desired, err := readFile(cmd, file, func(text []byte) ([]controller.Request, error) {
		return withHostNames(cmd.Context(), server, func(names hostnames.Table) ([]controller.Request, error) {
			return settings.ReadSessions(text, names)
		})
	})
	if err != nil {
		return err
	}
	outcomes, err := apply.Run(cmd.Context(), server.Client, desired, options)
	if err != nil {
		return err
	}
	status := 0
	if slices.ContainsFunc(outcomes, func(o apply.Outcome) bool { return o.Result == apply.Failed }) {
		status = exitFailed
	} else if slices.ContainsFunc(outcomes, func(o apply.Outcome) bool { return o.Result == apply.Refused }) {
		status = exitRefused
	}
	return show(out, status, applyReport{options.DryRun, outcomes}, printApplied)
}

func printApplied(w io.Writer, report applyReport) {
	for _, outcome := range report.Sessions {
		fmt.Fprintf(w, "%s\t%s\n", outcome.Name, withReason(string(outcome.Result), outcome.Detail))
	}
	if len(report.Sessions) == 0 {
		fmt.Fprintln(w, "There is nothing to do.")
	} else if report.DryRun {
		fmt.Fprintln(w, "This was a dry run. Each new session was previewed alone, and no change was checked against the network.")
	}
}

func exportCommand(out *output, server *remote) *cobra.Command {
	return &cobra.Command{
		Use: "export", Short: "Print the sessions as a file for apply or import", Args: cobra.NoArgs, ValidArgsFunction: cobra.NoFileCompletions,
		Long: "Print the sessions as a file for apply or import. It leaves out the sessions that policies made,\n" +
			"and the receivers that joined by themselves.",
		RunE: server.action(func(cmd *cobra.Command, _ []string) error {
			list, err := server.Sessions(cmd.Context())
			if err != nil {
				return err
			}
			var requests []controller.Request
			for _, session := range list.Sessions {
				if session.Policy != "" || session.Status == "removing" {
					continue
				}
				request, err := api.Parse(session.Request)
				if err != nil {
					return err
				}
				requests = append(requests, request)
			}
			file := settings.NewSessionsFile(requests)
			var text strings.Builder
			encoder := yaml.NewEncoder(&text)
			encoder.SetIndent(2)
			if err := encoder.Encode(file); err != nil {
				return err
			}
			return out.print(file, func(w io.Writer) { fmt.Fprintf(w, "%s", &text) })
		}),
	}
}

package main

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/modacast/modacast/internal/cli/calibrate"
	"github.com/modacast/modacast/internal/format/plaintext"
	"github.com/modacast/modacast/internal/format/quantity"
)

func calibrateCommand(out *output) *cobra.Command {
	options := calibrate.Options{Duration: 10 * time.Second}
	cmd := &cobra.Command{
		Use: "calibrate [SWITCH...]", Short: "Measure the switches' forwarding noise, and recommend allowances",
		Long: "Measure how long the switches of a running serve can keep a frame waiting, and print --allowance flags that cover it.\n" +
			"As root on the switches' machine, and while there are no sessions, it times real frames on a temporary bridge.\n" +
			"Otherwise serve probes the switches, which gives an upper limit. It changes no allowance, and makes no load unless asked.",
	}
	flags := cmd.Flags()
	addQuantity(flags, &options.Duration, "duration", "time", quantity.ParseDuration, "how long to measure, and how long again under a load")
	flags.IntVar(&options.Margin, "margin", 50, "`percent` to add to the longest delay")
	flags.IntVar(&options.Load.Processes, "load-cpu", 0, "also measure while this `number` of processes spin on this machine")
	addQuantity(flags, &options.Load.Rate, "load-rate", "rate", quantity.ParseRate, "also measure while this machine's switch forwards this much more")
	flags.BoolVar(&options.ProbesOnly, "probes-only", false, "add no temporary bridge, and have serve probe every switch")
	server := addRemote(flags)
	cmd.RunE = server.action(func(cmd *cobra.Command, args []string) error {
		options.Switches = args
		if err := options.Check(); err != nil {
			return badInput(err)
		}
		report, err := calibrate.Run(cmd.Context(), server.Client, options, cmd.ErrOrStderr())
		if _, unknown := errors.AsType[calibrate.UnknownSwitchError](err); unknown {
			return badInput(err)
		}
		if errors.Is(err, calibrate.ErrRefused) {
			return exit{exitRefused, err}
		}
		if err != nil {
			return err
		}
		status := 0
		for _, sw := range report.Switches {
			if sw.Recommended == 0 {
				status = exitFailed
			}
		}
		return out.printAndExit(status, report, func(w io.Writer) { printCalibration(w, report) })
	})
	return cmd
}

func printCalibration(w io.Writer, report calibrate.Report) {
	fmt.Fprintln(w, "SWITCH\tRUN\tSAMPLES\tLOST\tWORST\tFIRST PACKET\tMACHINE PAUSE\tLIMIT\tALLOWANCE\tRECOMMENDED")
	for _, sw := range report.Switches {
		recommended := "none"
		if sw.Recommended > 0 {
			recommended = sw.Recommended.String()
		}
		fmt.Fprintf(w, "%s\tidle\t%s\t%v\t%s\n", plaintext.Line(sw.Name), measurementText(sw.Method, sw.Idle), sw.Allowance, recommended)
		if sw.Loaded != nil {
			fmt.Fprintf(w, "\tloaded\t%s\t\t\n", measurementText(sw.Method, *sw.Loaded))
		}
	}
	fmt.Fprintln(w)
	if report.Load != nil {
		fmt.Fprintf(w, "The load was %v.\n", report.Load)
	}
	for _, note := range report.Notes {
		fmt.Fprintln(w, plaintext.Line(note))
	}
	if len(report.Flags) > 0 {
		fmt.Fprintf(w, "\nNothing was changed. To use these values, start serve with:\n  %s\n", plaintext.Line(strings.Join(report.Flags, " ")))
	}
}

func measurementText(method calibrate.Method, m calibrate.Measurement) string {
	details := "-\t-"
	if method == calibrate.Frames {
		details = fmt.Sprintf("%v\t%v", m.WorstFirst, m.Pause)
	}
	return fmt.Sprintf("%d %s\t%d\t%v\t%s\t%v", m.Samples, method, m.Lost, m.Worst, details, m.Limit)
}

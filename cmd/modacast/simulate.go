package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/internal/format/topofile"
	"github.com/modacast/modacast/internal/planning/offline"
	"github.com/modacast/modacast/internal/planning/simulate"
)

type simulateResult struct {
	simulate.Result
	// Gain is modacast's load as a multiple of the better baseline's. Only a simulation of fixed queues has it.
	Gain        float64  `json:"gain,omitempty"`
	Assumptions []string `json:"assumptions"`
	// Interrupted says that the simulation was stopped early, so some policies have no result.
	Interrupted bool `json:"interrupted,omitempty"`
}

func simulateCommand(out *output) *cobra.Command {
	var network offlineFlags
	options := simulate.Defaults()
	cmd := &cobra.Command{
		Use: "simulate", Short: "Find how much load a network takes under modacast and under simpler policies", Args: cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			if options.Arrivals < 100 || options.MaxRate <= 0 {
				return badInput(errors.New("--arrivals must be at least 100, and --max-rate positive"))
			}
			m, err := readFile(cmd, network.topology, topofile.Parse)
			if err != nil {
				return err
			}
			if len(m.Cables) == 0 {
				return badInput(fmt.Errorf("%s has no link to carry a session", network.topology))
			}
			options.Fixed, err = network.fixedQueues()
			if err != nil {
				return badInput(err)
			}
			policies := simulate.Policies()
			if options.Fixed != nil {
				policies = simulate.FixedPolicies()
			}
			options.Allowance = network.allowance
			options.Share = network.share
			options.Progress = func(policy string, point simulate.Point, left time.Duration) {
				fmt.Fprintf(cmd.ErrOrStderr(), "%s refuses %.2f%% at a load of %.1f; about %v left\n", policy, 100*point.Blocking, point.Load, left.Round(time.Second))
			}
			measured, err := simulate.Run(cmd.Context(), m, policies, options)
			if errors.Is(err, offline.ErrUnusable) {
				return badInput(err)
			}
			interrupted := err != nil && cmd.Context().Err() != nil
			if err != nil && !interrupted {
				return err
			}
			result := simulateResult{Result: measured, Gain: measured.Gain(), Interrupted: interrupted}
			result.Assumptions = slices.Concat(m.Assumptions, []string{network.assumption(), fmt.Sprintf("no link between nodes is faster than %v", options.MaxRate)})
			if result.Nodes < len(m.Nodes) {
				result.Assumptions = append(result.Assumptions, fmt.Sprintf("sessions use only the largest connected part, of %d nodes", result.Nodes))
			}
			return cmp.Or(out.print(result, func(w io.Writer) { printSimulation(w, policies, result) }), err)
		}),
	}
	network.add(cmd)
	flags := cmd.Flags()
	addQuantity(flags, &options.MaxRate, "max-rate", "rate", quantity.ParseRate, "cap on links' rates; a faster network takes longer to fill")
	addBudgets(flags, &options.Budgets)
	flags.IntVar(&options.Arrivals, "arrivals", options.Arrivals, "sessions to count at each load")
	flags.Uint64Var(&options.Seed, "seed", options.Seed, "seed for the sessions")
	return cmd
}

func printSimulation(w io.Writer, policies []simulate.Policy, result simulateResult) {
	fmt.Fprintln(w, "\nPOLICY\tLOAD AT 1% BLOCKING\tBLOCKING BY LOAD")
	for _, policy := range policies {
		if load, found := result.Load[policy.Name]; found {
			fmt.Fprintf(w, "%s\t%.1f\t", policy.Name, load)
		} else {
			fmt.Fprintf(w, "%s\tunfinished\t", policy.Name)
		}
		for _, point := range result.Curves[policy.Name] {
			fmt.Fprintf(w, "%.1f: %.1f%%  ", point.Load, 100*point.Blocking)
		}
		fmt.Fprintln(w)
	}
	fmt.Fprintln(w, "\nLoad is the mean number of sessions that would be present if none were refused.")
	ours, found := result.Load[simulate.Ours]
	if peer := result.Load[simulate.RFC2212]; found && peer > 0 {
		fmt.Fprintf(w, "modacast takes %.2f times the load of RFC 2212 on shortest paths.\n", ours/peer)
	}
	if ceiling := result.Load[simulate.RatesOnly]; found && ceiling > 0 {
		fmt.Fprintf(w, "modacast takes %.0f%% of the load that it would with rates alone and no bounds.\n", 100*ours/ceiling)
	}
	if result.Gain > 0 {
		fmt.Fprintf(w, "modacast takes %.2f times the load of the better baseline.\n", result.Gain)
	}
	if slices.Contains(slices.Collect(maps.Values(result.Load)), 0) {
		fmt.Fprintln(w, "A load of 0 means that the policy cannot carry the mix even on empty links.")
	}
	printAssumptions(w, result.Assumptions)
}

package main

import (
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/modacast/modacast/internal/modafile"
	"github.com/modacast/modacast/internal/textfile"
	"github.com/modacast/modacast/solver"
)

type solveResult struct {
	Status  string           `json:"status"`
	Cost    *float64         `json:"cost,omitempty"`
	Budgets map[string]int64 `json:"budgets,omitzero"`
	Seconds float64          `json:"seconds"`
}

func solveCommand(out *output) *cobra.Command {
	var algorithm string
	cmd := &cobra.Command{
		Use: "solve FILE", Short: "Solve a MODA problem from a JSON file, or - for standard input", Args: cobra.ExactArgs(1),
		RunE: action(func(cmd *cobra.Command, args []string) error {
			if algorithm != "exact" {
				return badInput(fmt.Errorf("unknown algorithm %q; there is only exact", algorithm))
			}
			text, err := textfile.Read(args[0], cmd.InOrStdin())
			if err != nil {
				return badInput(err)
			}
			problem, err := modafile.Parse(text)
			if err != nil {
				return badInput(fmt.Errorf("%s: %w", args[0], err))
			}
			start := time.Now()
			solution, err := solver.Solve(cmd.Context(), problem)
			if err != nil && cmd.Context().Err() == nil {
				return badInput(fmt.Errorf("%s: %w", args[0], err))
			}
			if err != nil {
				return err
			}
			return printSolution(out, problem, solution, time.Since(start))
		}),
	}
	cmd.Flags().StringVar(&algorithm, "algorithm", "exact", "method to solve with")
	return cmd
}

func printSolution(out *output, problem solver.Problem, solution solver.Solution, took time.Duration) error {
	result := solveResult{Status: solution.Status.String(), Seconds: took.Seconds()}
	if solution.Status == solver.Infeasible {
		return out.printAndExit(exitRefused, result, func(w io.Writer) { fmt.Fprintln(w, "infeasible: no budgets keep the bounds") })
	}
	result.Cost, result.Budgets = &solution.Cost, map[string]int64{}
	for i, link := range problem.Links {
		result.Budgets[link.To] = solution.Budgets[i]
	}
	return out.print(result, func(w io.Writer) {
		fmt.Fprintf(w, "%s: cost %.10g\n\nLINK\tBUDGET\tCOST\n", result.Status, solution.Cost)
		for i, link := range problem.Links {
			fmt.Fprintf(w, "%s->%s\t%d\t%.6g\n", link.From, link.To, solution.Budgets[i], link.Cost.At(solution.Budgets[i]))
		}
	})
}

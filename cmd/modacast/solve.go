package main

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/modacast/modacast/internal/format/modafile"
	"github.com/modacast/modacast/internal/format/plaintext"
	"github.com/modacast/modacast/solver"
	"github.com/modacast/modacast/solver/paper"
)

const algorithmNames = "exact, greedy, ga1, ga2 or enumerate"

var generators = map[string]paper.Generator{"greedy": paper.Greedy, "ga1": paper.GACoding1, "ga2": paper.GACoding2, "enumerate": paper.Enumerate}

func solveCommand(out *output) *cobra.Command {
	var algorithm string
	var seed uint64
	cmd := &cobra.Command{
		Use: "solve FILE", Short: "Solve a MODA problem from a JSON file, or - for standard input", Args: cobra.ExactArgs(1),
		RunE: action(func(cmd *cobra.Command, args []string) error {
			solve := solver.Solve
			if generator, known := generators[algorithm]; known {
				solve = func(ctx context.Context, p solver.Problem) (solver.Solution, error) {
					return paper.Search(ctx, p, generator, seed)
				}
			} else if algorithm != "exact" {
				return badInput(fmt.Errorf("unknown algorithm %q; choose %s", algorithm, algorithmNames))
			}
			problem, err := readFile(cmd, args[0], modafile.Parse)
			if err != nil {
				return err
			}
			start := time.Now()
			solution, err := solve(cmd.Context(), problem)
			took := time.Since(start)
			if err != nil && cmd.Context().Err() == nil {
				return badFile(args[0], err)
			}
			if err != nil {
				return err
			}
			return printSolution(out, problem, solution, took)
		}),
	}
	cmd.Flags().StringVar(&algorithm, "algorithm", "exact", algorithmNames+"; all but the first are the paper's")
	cmd.Flags().Uint64Var(&seed, "seed", 1, "seed for ga1 and ga2")
	return cmd
}

func printSolution(out *output, problem solver.Problem, solution solver.Solution, took time.Duration) error {
	answer := modafile.NewAnswer(problem, solution, took.Seconds())
	switch solution.Status {
	case solver.Infeasible:
		return out.printAndExit(exitRefused, answer, func(w io.Writer) { printConflict(w, problem, solution.Conflict) })
	case solver.Unknown:
		return out.printAndExit(exitRefused, answer, func(w io.Writer) {
			fmt.Fprintln(w, "unknown: this method found no budgets that keep the bounds; --algorithm exact will settle it")
		})
	}
	if slices.ContainsFunc(problem.Links, func(link solver.Link) bool { return link.JoinsRun }) {
		delay, skew, err := solver.Extremes(problem, solution.Budgets)
		if err != nil {
			return err
		}
		return out.print(answer, func(w io.Writer) {
			fmt.Fprintf(w, "%v: cost %.10g, delay %d, skew %d\n\n", solution.Status, solution.Cost, delay, skew)
			printRunBudgets(w, problem, solution.Budgets)
		})
	}
	return out.print(answer, func(w io.Writer) {
		fmt.Fprintf(w, "%v: cost %.10g\n\nLINK\tBUDGET\tCOST\n", solution.Status, solution.Cost)
		for i, link := range problem.Links {
			fmt.Fprintf(w, "%s\t%d\t%.6g\n", linkText(link), solution.Budgets[i], link.Cost.At(solution.Budgets[i]))
		}
	})
}

// printRunBudgets prints the budgets of a problem with runs (see [solver.Link]). It also prints each link's
// wait, because the budgets within a run do not add up to the path's delay.
func printRunBudgets(w io.Writer, problem solver.Problem, budgets []int64) {
	fmt.Fprintln(w, "LINK\tRUN\tBUDGET\tWAIT\tCOST")
	for i, link := range problem.Links {
		run := "starts"
		if link.JoinsRun {
			run = "joins"
		}
		wait := budgets[i] - link.Propagation - link.Variation
		fmt.Fprintf(w, "%s\t%s\t%d\t%d\t%.6g\n", linkText(link), run, budgets[i], wait, link.Cost.At(budgets[i]))
	}
	fmt.Fprintln(w, "\nA path takes its links' propagation and variation, and only the largest wait of each run.")
}

func linkText(link solver.Link) string {
	return plaintext.Line(link.From) + "->" + plaintext.Line(link.To)
}

func printConflict(w io.Writer, problem solver.Problem, conflict *solver.Conflict) {
	const shown = 20
	fmt.Fprintln(w, "infeasible: no budgets keep the bounds")
	if conflict == nil {
		return
	}
	var destinations, links []string
	for _, name := range conflict.Destinations[:min(shown, len(conflict.Destinations))] {
		destinations = append(destinations, plaintext.Line(name))
	}
	if more := len(conflict.Destinations) - shown; more > 0 {
		destinations = append(destinations, fmt.Sprintf("and %d more", more))
	}
	for _, i := range conflict.Links[:min(shown, len(conflict.Links))] {
		links = append(links, linkText(problem.Links[i]))
	}
	if more := len(conflict.Links) - shown; more > 0 {
		links = append(links, fmt.Sprintf("and %d more", more))
	}
	fmt.Fprintf(w, "destinations in conflict: %s\nlinks in conflict: %s\n", strings.Join(destinations, ", "), strings.Join(links, ", "))
	for _, i := range conflict.Links {
		link := problem.Links[i]
		allowed := func(choice solver.Choice) bool { return choice.Budget >= link.LeastBudget() }
		if choices, listed := link.Cost.(solver.Choices); listed && !slices.ContainsFunc(choices, allowed) {
			fmt.Fprintf(w, "%s needs a budget of at least %d, and has no such choice\n", linkText(link), link.LeastBudget())
		}
	}
	if least := conflict.LeastMaxDelay; least != nil {
		fmt.Fprintf(w, "the least max_delay that would work is %d\n", *least)
	}
	if least := conflict.LeastMaxSkew; least != nil {
		fmt.Fprintf(w, "the least max_skew that would work is %d\n", *least)
	}
	if both := conflict.Both; both != nil {
		fmt.Fprintf(w, "both bounds must rise: max_skew %d with max_delay %d would work\n", both.MaxSkew, both.MaxDelay)
	}
}

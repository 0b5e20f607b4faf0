package main

import (
	"github.com/spf13/cobra"

	"github.com/modacast/modacast/solver/paper"
)

func lpCommand() *cobra.Command {
	return &cobra.Command{
		Use: "lp FILE", Short: "Print a MODA problem as an integer program in CPLEX LP format", Args: cobra.ExactArgs(1),
		Example: "  modacast lp problem.json > problem.lp && glpsol --lp problem.lp",
		RunE: action(func(cmd *cobra.Command, args []string) error {
			problem, err := readFile(cmd, args[0], parseValidProblem)
			if err != nil {
				return err
			}
			return paper.WriteLP(cmd.OutOrStdout(), problem)
		}),
	}
}

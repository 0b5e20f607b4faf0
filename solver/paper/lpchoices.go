package paper

import (
	"fmt"
	"iter"

	"github.com/modacast/modacast/solver"
)

func hasChoices(link solver.Link) bool {
	_, listed := link.Cost.(solver.Choices)
	return listed
}

// choices iterates over the choices that the link into a node may take, with the names of their binary columns.
func (lp *program) choices(node int32) iter.Seq2[string, solver.Choice] {
	return func(yield func(string, solver.Choice) bool) {
		if node == 0 {
			return
		}
		choices, _ := lp.link(node).Cost.(solver.Choices)
		for i, choice := range choices {
			if choice.Budget >= lp.least(node) && !yield(fmt.Sprintf("c%d_%d", lp.number(node), i+1), choice) {
				return
			}
		}
	}
}

// writeChoiceRows makes a link take exactly one of its choices.
func (lp *program) writeChoiceRows(node int32) {
	fmt.Fprintf(lp.out, " budget%d: d%[1]d\n", lp.number(node))
	for column, choice := range lp.choices(node) {
		fmt.Fprintf(lp.out, "  - %d %s\n", choice.Budget, column)
	}
	// The column "one" keeps the row well formed, and infeasible, if the link has no choice left.
	fmt.Fprintf(lp.out, "  = 0\n choose%d: - one\n", lp.number(node))
	for column := range lp.choices(node) {
		fmt.Fprintf(lp.out, "  + %s\n", column)
	}
	fmt.Fprintln(lp.out, "  = 0")
}

func (lp *program) writeChoiceColumns() {
	heading := "Binary\n"
	for node := range lp.Size() {
		for column := range lp.choices(node) {
			fmt.Fprintf(lp.out, "%s %s\n", heading, column)
			heading = ""
		}
	}
}

package paper

import (
	"bufio"
	"fmt"
	"io"
	"slices"

	"github.com/modacast/modacast/solver"
)

// maxTerms limits an export to some hundreds of megabytes.
const maxTerms = 10_000_000

// WriteLP writes MODA-LP, the problem as a mixed integer program, in CPLEX LP
// format. Its optimum is the problem's. d1 is the budget of the first link, and so
// on. It has a column for each unit of each budget and a row for each pair of
// destinations, as the definition does. If links join runs, it also has a column for
// the largest wait on each stretch of a run that a delay or a skew counts. A link
// with choices has a binary column for each of them, instead of its units.
func WriteLP(w io.Writer, p solver.Problem) error {
	t, err := newAnyTree(p)
	if err != nil {
		return err
	}
	lp := &program{tree: t, out: bufio.NewWriter(w)}
	if slices.ContainsFunc(p.Links, func(link solver.Link) bool { return link.JoinsRun }) {
		lp.fixed = t.Cumulative(t.fixedPart)
	}
	var terms float64
	for node := range t.Size() {
		terms += float64(lp.units(node))
		if t.Destination[node] {
			lp.destinations = append(lp.destinations, node)
		}
	}
	for _, link := range p.Links {
		choices, _ := link.Cost.(solver.Choices)
		terms += float64(len(choices))
	}
	if p.MaxSkew != nil {
		terms += float64(len(lp.destinations)) * float64(len(lp.destinations))
	}
	if lp.fixed != nil {
		terms += lp.runTerms()
	}
	if terms > maxTerms {
		return fmt.Errorf("the program would have %.3g rows and columns, and the limit is %.3g", terms, float64(maxTerms))
	}
	lp.writeObjective()
	lp.writeRows()
	lp.writeColumns()
	return lp.out.Flush()
}

// program writes the linear program. It names rows and columns by number, because a
// node's name may hold any character. out keeps the first write error for Flush.
type program struct {
	*tree
	out          *bufio.Writer
	destinations []int32
	// fixed sums the fixed parts from the source. It is nil unless links join runs.
	fixed []int64
}

func (lp *program) number(node int32) int32 { return lp.Link[node] + 1 }

// units returns how far a link's budget can exceed its least budget.
func (lp *program) units(node int32) int64 {
	if node == 0 || hasChoices(*lp.link(node)) {
		return 0
	}
	if lp.fixed != nil {
		return max(0, lp.MaxDelay-lp.fixed[lp.Parent[node]]-lp.least(node))
	}
	return max(0, lp.MaxDelay-lp.leastArrival[node]-lp.leastHeight[node])
}

func (lp *program) writeObjective() {
	fmt.Fprintln(lp.out, `\ MODA. dN is the budget of link N, xN the delay to its end, and uN_K its Kth unit above the least.`)
	if lp.fixed != nil {
		fmt.Fprintln(lp.out, `\ tA_N is the latest time from the end of link A to that of link N, and wA_N the largest wait in that path's last run.`)
		fmt.Fprintln(lp.out, `\ Link 0 stands for the source.`)
	}
	if slices.ContainsFunc(lp.Links, hasChoices) {
		fmt.Fprintln(lp.out, `\ cN_K is 1 if link N takes its Kth choice.`)
	}
	for i, link := range lp.Links {
		fmt.Fprintf(lp.out, "\\ %d: %+.12q -> %+.12q\n", i+1, link.From, link.To)
	}
	var constant float64
	for node := int32(1); node < lp.Size(); node++ {
		if link := lp.link(node); !hasChoices(*link) {
			constant += link.Cost.At(lp.least(node))
		}
	}
	fmt.Fprintf(lp.out, "Minimize\n cost: %+.17g one\n", constant)
	for node := range lp.Size() {
		for column, choice := range lp.choices(node) {
			fmt.Fprintf(lp.out, "  %+.17g %s\n", choice.Cost, column)
		}
		for unit := range lp.units(node) {
			fmt.Fprintf(lp.out, "  %+.17g u%d_%d\n", lp.change(node, lp.least(node)+unit, 1), lp.number(node), unit+1)
		}
	}
}

func (lp *program) writeRows() {
	fmt.Fprintln(lp.out, "Subject To\n constant: one = 1\n source: x0 = 0")
	for node := int32(1); node < lp.Size(); node++ {
		n := lp.number(node)
		if lp.fixed == nil {
			fmt.Fprintf(lp.out, " path%d: x%d - x%d - d%d = 0\n", n, n, lp.number(lp.Parent[node]), n)
		} else {
			fmt.Fprintf(lp.out, " path%d: x%[1]d - t0_%[1]d = 0\n", n)
		}
		if hasChoices(*lp.link(node)) {
			lp.writeChoiceRows(node)
			continue
		}
		fmt.Fprintf(lp.out, " budget%d: d%[1]d\n", n)
		for unit := range lp.units(node) {
			fmt.Fprintf(lp.out, "  - u%d_%d\n", n, unit+1)
		}
		fmt.Fprintf(lp.out, "  = %d\n", lp.least(node))
	}
	for _, node := range lp.destinations {
		fmt.Fprintf(lp.out, " delay%d: x%[1]d <= %d\n", lp.number(node), lp.MaxDelay)
	}
	if lp.fixed != nil {
		lp.writeRunRows()
	}
	if lp.MaxSkew == nil {
		return
	}
	variation := lp.Cumulative(func(node int32) int64 { return lp.link(node).Variation })
	propagation := lp.Cumulative(func(node int32) int64 { return lp.link(node).Propagation })
	for _, late := range lp.destinations {
		for _, early := range lp.destinations {
			fork := lp.Meet(late, early)
			from, most := fork, *lp.MaxSkew+propagation[early]-propagation[fork]
			if lp.Model == solver.Held {
				from, most = early, *lp.MaxSkew-variation[early]+variation[fork]
			}
			switch {
			case from == late:
			case lp.fixed != nil:
				fmt.Fprintf(lp.out, " skew%d_%d: t%[3]d_%[1]d <= %[4]d\n", lp.number(late), lp.number(early), lp.number(fork), most)
			default:
				fmt.Fprintf(lp.out, " skew%d_%d: x%[1]d - x%[3]d <= %d\n", lp.number(late), lp.number(early), lp.number(from), most)
			}
		}
	}
}

func (lp *program) writeColumns() {
	fmt.Fprintln(lp.out, "Bounds")
	for node := range lp.Size() {
		for unit := range lp.units(node) {
			fmt.Fprintf(lp.out, " u%d_%d <= 1\n", lp.number(node), unit+1)
		}
	}
	fmt.Fprintln(lp.out, "General\n one")
	for i := range lp.Links {
		fmt.Fprintf(lp.out, " d%d\n", i+1)
	}
	lp.writeChoiceColumns()
	fmt.Fprintln(lp.out, "End")
}

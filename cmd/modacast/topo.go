package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/modacast/modacast/internal/quantity"
	"github.com/modacast/modacast/internal/topofile"
	"github.com/modacast/modacast/topology"
)

const topologyFormats = "GraphML, GML, BRITE, STP or YAML"

type topoResult struct {
	Nodes       []topoNode `json:"nodes"`
	Links       []topoLink `json:"links"`
	Components  int        `json:"components"`
	Assumptions []string   `json:"assumptions"`
}

type topoNode struct {
	Name string `json:"name"`
	ID   string `json:"id"`
}

type topoLink struct {
	From  string          `json:"from"`
	To    string          `json:"to"`
	Rate  topology.Rate   `json:"rate_bps"`
	Delay quantity.Micros `json:"delay_us"`
}

func topoCommand(out *output) *cobra.Command {
	return &cobra.Command{
		Use: "topo FILE", Short: "Show the network in a " + topologyFormats + " file", Args: cobra.ExactArgs(1),
		RunE: action(func(cmd *cobra.Command, args []string) error {
			m, err := readFile(cmd, args[0], topofile.Parse)
			if err != nil {
				return err
			}
			result := topoResult{Links: []topoLink{}, Components: len(m.Components()), Assumptions: append([]string{}, m.Assumptions...)}
			for _, node := range m.Nodes {
				result.Nodes = append(result.Nodes, topoNode{node.Name, node.ID})
			}
			for _, cable := range m.Cables {
				result.Links = append(result.Links, topoLink{m.Nodes[cable.A].Name, m.Nodes[cable.B].Name, cable.Rate, quantity.InMicros(cable.Delay)})
			}
			return out.print(result, func(w io.Writer) {
				fmt.Fprintf(w, "nodes: %d, links: %d, connected parts: %d\n", len(result.Nodes), len(result.Links), result.Components)
				printAssumptions(w, result.Assumptions)
				fmt.Fprintln(w, "\nNODE\tID")
				for _, node := range result.Nodes {
					fmt.Fprintf(w, "%s\t%s\n", node.Name, node.ID)
				}
				fmt.Fprintln(w, "\nFROM\tTO\tRATE\tDELAY")
				for _, link := range result.Links {
					fmt.Fprintf(w, "%s\t%s\t%v\t%v\n", link.From, link.To, link.Rate, link.Delay.Duration())
				}
			})
		}),
	}
}

func printAssumptions(w io.Writer, assumptions []string) {
	for _, assumption := range assumptions {
		fmt.Fprintln(w, "assumed:", assumption)
	}
}

package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"

	"github.com/spf13/cobra"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/cli/drawing"
	"github.com/modacast/modacast/internal/format/topofile"
	"github.com/modacast/modacast/internal/planning/offline"
	"github.com/modacast/modacast/internal/protocol/declaration"
	"github.com/modacast/modacast/internal/server/api"
)

type planOptions struct {
	offlineFlags
	trafficFlags
	source, svg, dot string
	receivers        []string
}

type planResult struct {
	api.Session
	Assumptions []string `json:"assumptions"`
}

func planCommand(out *output) *cobra.Command {
	var o planOptions
	cmd := &cobra.Command{
		Use: "plan", Short: "Plan a session on a topology file, without switches", Args: cobra.NoArgs,
		Example: "  modacast plan --topology examples/backbone.yaml --source London --receiver Vienna --receiver Milan \\\n" +
			"    --rate 4Mbit --burst 30kB --max-delay 120ms --max-skew 60ms --svg tree.svg",
		RunE: action(func(cmd *cobra.Command, _ []string) error { return o.run(cmd, out) }),
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	o.offlineFlags.add(cmd)
	flags.StringVar(&o.source, "source", "", "name or id of the sending `node`")
	flags.StringArrayVar(&o.receivers, "receiver", nil, "name or id of a receiving `node`; repeat for each")
	o.trafficFlags.add(cmd)
	hold := flags.Lookup("hold")
	hold.Usage = "plan with an agent at each switch to hold packets; auto holds if --max-skew needs it"
	hold.DefValue = "never"
	flags.Lookup("budgets").Usage = budgetsUsage + "; default is burst-once"
	flags.StringVar(&o.svg, "svg", "", "draw the tree to this SVG `file`")
	flags.StringVar(&o.dot, "dot", "", "write the tree to this Graphviz `file`")
	require(cmd, "source", "receiver")
	return cmd
}

func (o *planOptions) run(cmd *cobra.Command, out *output) error {
	m, err := readFile(cmd, o.topology, topofile.Parse)
	if err != nil {
		return err
	}
	request, named, err := o.request(cmd, m)
	if err != nil {
		return badInput(err)
	}
	network := offline.Network(m, o.share)
	fixed, err := o.fixedQueues()
	if err == nil && fixed != nil {
		network, err = offline.WithFixedQueues(network, *fixed)
	}
	if err != nil {
		return badInput(err)
	}
	assumptions := append(slices.Clip(m.Assumptions), o.assumption())
	if cmd.Flags().Changed("hold") && request.Hold != controller.HoldNever {
		network = offline.WithAgents(network)
		assumptions = append(assumptions, "each switch has an agent to hold packets")
	}
	session, err := controller.New(controller.Config{Allowance: o.allowance}).Admit(cmd.Context(), network, request)
	if refusal, refused := errors.AsType[*controller.Refusal](err); refused {
		refusal.Reason = named(refusal.Reason)
		refused := api.NewRefusal(request.Name, refusal)
		if refused.Breakdown != nil {
			refused.Breakdown.Receiver = named(refused.Breakdown.Receiver)
		}
		err = refused
	}
	if err != nil {
		return answer(out, planResult{}, err, nil)
	}
	picture := drawing.New(m, session)
	for _, file := range []struct {
		path string
		draw func() []byte
	}{{o.svg, picture.SVG}, {o.dot, picture.DOT}} {
		if file.path != "" {
			err = errors.Join(err, os.WriteFile(file.path, file.draw(), 0o644))
		}
	}

	result := planResult{api.NewPlan(session, declaration.Warnings(session.Traffic.Burst, session.Links[0].Hop.Egress.MaxFrame, session.VLAN)...), assumptions}
	api.RenameHosts(&result.Session, named)
	return answer(out, result, err, func(w io.Writer, result planResult) {
		printSession(w, result.Session)
		fmt.Fprintln(w)
		printAssumptions(w, result.Assumptions)
	})
}

// request builds the session's request from the flags. The hosts of an offline network have synthetic
// addresses, so request also returns a function that replaces those addresses in a text with the nodes'
// names.
func (o *planOptions) request(cmd *cobra.Command, m *topofile.Map) (controller.Request, func(string) string, error) {
	request := o.trafficFlags.request(cmd, "plan")
	request.Group = "239.1.1.1"
	names := map[string]string{}
	for i, name := range append([]string{o.source}, o.receivers...) {
		node, err := m.Find(name)
		if err != nil {
			return controller.Request{}, nil, err
		}
		addr := offline.Addr(node).String()
		names[addr] = "host@" + m.Nodes[node].Name
		if i == 0 {
			request.Source = addr
		} else {
			request.Receivers = append(request.Receivers, addr)
		}
	}
	named := func(text string) string {
		return syntheticAddress.ReplaceAllStringFunc(text, func(addr string) string { return cmp.Or(names[addr], addr) })
	}
	parsed, err := api.Parse(request)
	if err != nil {
		err = errors.New(named(err.Error()))
	}
	return parsed, named, err
}

var syntheticAddress = regexp.MustCompile(`\b10\.\d+\.\d+\.\d+`)

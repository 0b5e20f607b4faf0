package forward

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/modacast/modacast/openflow"
)

// flowsAtOnce is how many changes a one-table switch is sent before it must confirm them. Such a switch is hardware,
// and takes milliseconds over each. Probes and the sessions' rules then wait behind only this many.
const flowsAtOnce = 4

// lacksTables reports whether a switch has too few tables for the pipeline.
func lacksTables(ctx context.Context, sw openflow.Exchanger) (bool, error) {
	replies, err := sw.Exchange(ctx, &openflow.FeaturesRequest{})
	for _, reply := range replies {
		if features, ok := reply.(*openflow.FeaturesReply); ok {
			return features.Tables <= routerTable, nil
		}
	}
	return false, cmp.Or(err, errors.New("the switch did not list its features"))
}

// flatten returns rules for one table that treat every packet as the pipeline does. Each flow that accepts a source
// becomes one flow for each flow of destinationTable. That relies on three facts about the pipeline: an accepting
// flow names its ingress port, destinationTable matches every packet, and the later tables match only the ingress port.
func flatten(pipeline openflow.Rules) openflow.Rules {
	type entrance struct {
		table uint8
		port  openflow.PortNo
	}
	var sources, destinations []openflow.Flow
	lastActions := map[entrance][]openflow.Action{}
	for _, flow := range pipeline.Flows {
		switch flow.Table {
		case sourceTable:
			sources = append(sources, flow)
		case destinationTable:
			destinations = append(destinations, flow)
		default:
			lastActions[entrance{flow.Table, flow.Match.InPort}] = flow.Instructions.Apply
		}
	}

	flat := openflow.Rules{Groups: pipeline.Groups}
	for _, source := range sources {
		if source.Instructions.Goto == 0 {
			flat.Flows = append(flat.Flows, source)
			continue
		}
		for _, flow := range destinations {
			last := lastActions[entrance{flow.Instructions.Goto, source.Match.InPort}]
			flow.Table = sourceTable
			// The destinations' priorities are multiples of 100, and the sources' are at least 50 apart.
			flow.Priority = source.Priority + flow.Priority/100
			flow.Match.InPort = source.Match.InPort
			flow.Match.EthSrc = source.Match.EthSrc
			flow.Instructions = openflow.Instructions{Apply: slices.Concat(flow.Instructions.Apply, last)}
			flat.Flows = append(flat.Flows, flow)
		}
	}
	return flat
}

// pacedSwitch sends changes of flows a few at a time, and stops at the first that fails.
type pacedSwitch struct{ openflow.Exchanger }

// Exchange orders the changes so that no flow is ever installed without the exceptions above it.
func (p pacedSwitch) Exchange(ctx context.Context, messages ...openflow.Message) ([]openflow.Message, error) {
	for _, message := range messages {
		if _, changesFlow := message.(*openflow.FlowMod); !changesFlow {
			return p.Exchanger.Exchange(ctx, messages...)
		}
	}
	ordered := slices.SortedStableFunc(slices.Values(messages), func(a, b openflow.Message) int { return cmp.Compare(turnOf(a), turnOf(b)) })
	for few := range slices.Chunk(ordered, flowsAtOnce) {
		if _, err := p.Exchanger.Exchange(ctx, few...); err != nil {
			return nil, err
		}
	}
	return nil, nil
}

// turnOf puts deletions first, from the lowest priority, and then additions, from the highest.
func turnOf(message openflow.Message) int {
	mod := message.(*openflow.FlowMod)
	if mod.Command == openflow.FlowAdd {
		return 2*topPriority - int(mod.Flow.Priority)
	}
	return int(mod.Flow.Priority) - topPriority
}

package api

import (
	"context"
	"fmt"
	"net/http"
	"slices"

	"github.com/danielgtaylor/huma/v2"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/topology"
)

func registerPriorityTests(api huma.API, p *plugin.Plugin) {
	huma.Register(api, huma.Operation{
		OperationID: "test-priorities", Method: http.MethodPost, Path: "/v1/priority-tests",
		Summary: "Load a port, to see whether its fixed queues are in strict priority",
		Errors:  []int{http.StatusNotFound, http.StatusUnprocessableEntity, http.StatusServiceUnavailable},
	}, func(ctx context.Context, in *body[client.PriorityTestRequest]) (*body[client.PriorityTest], error) {
		ports := p.Snapshot().Graph.Ports
		at := slices.IndexFunc(ports, func(port topology.Port) bool {
			return port.ID.Switch.String() == in.Body.DatapathID && uint32(port.ID.Number) == in.Body.Port
		})
		if at < 0 {
			return nil, huma.Error404NotFound(fmt.Sprintf("no switch with the datapath id %q has a port %d that is up", in.Body.DatapathID, in.Body.Port))
		}
		pairs, err := p.TestPriorities(ctx, ports[at].ID)
		if err != nil {
			return nil, httpError(err)
		}
		var result client.PriorityTest
		for _, pair := range pairs {
			result.Pairs = append(result.Pairs, client.QueuePair{
				Higher: uint32(pair.Higher), Lower: uint32(pair.Lower), Verdict: string(pair.Verdict), HigherSent: pair.HigherSent, LowerSent: pair.LowerSent,
			})
		}
		return &body[client.PriorityTest]{result}, nil
	})
}

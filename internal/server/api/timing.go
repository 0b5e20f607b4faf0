package api

import (
	"context"
	"fmt"
	"net/http"
	"slices"

	"github.com/danielgtaylor/huma/v2"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/topology"
)

func registerTimings(api huma.API, p *plugin.Plugin) {
	huma.Register(api, huma.Operation{
		OperationID: "time-switches", Method: http.MethodPost, Path: "/v1/timings", Summary: "Probe some switches closely, to find their stalls",
		Errors: []int{http.StatusNotFound, http.StatusUnprocessableEntity, http.StatusServiceUnavailable},
	}, func(ctx context.Context, in *body[client.TimingRequest]) (*body[client.TimingList], error) {
		switches := p.Snapshot().Graph.Switches
		var ids []openflow.DatapathID
		for _, id := range in.Body.DatapathIDs {
			at := slices.IndexFunc(switches, func(sw topology.Switch) bool { return sw.ID.String() == id })
			if at < 0 {
				return nil, huma.Error404NotFound(fmt.Sprintf("no switch has the datapath id %q", id))
			}
			ids = append(ids, switches[at].ID)
		}
		timings, err := p.TimeSwitches(ctx, ids, in.Body.Duration.Duration())
		if err != nil {
			return nil, httpError(err)
		}
		var list client.TimingList
		for i, timing := range timings {
			list.Timings = append(list.Timings, client.Timing{
				DatapathID: ids[i].String(), Probes: timing.Probes, Lost: timing.Lost,
				Worst: quantity.InMicros(timing.Worst), Silence: quantity.InMicros(timing.Silence),
			})
		}
		return &body[client.TimingList]{list}, nil
	})
}

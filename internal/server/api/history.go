package api

import (
	"context"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/plugin"
)

func registerHistory(api huma.API, p *plugin.Plugin) {
	huma.Register(api, huma.Operation{
		OperationID: "show-history", Method: http.MethodGet, Path: sessionsPath + "/{name}/history",
		Summary: "Show a session's rate, drops and delays in the last 15 minutes", Errors: []int{http.StatusNotFound},
	}, func(_ context.Context, in *byName) (*body[client.History], error) {
		history, err := p.History(normalizeName(in.Name))
		if err != nil {
			return nil, httpError(err)
		}
		return &body[client.History]{newHistory(history)}, nil
	})
	// huma does not see that the items of a list can be null.
	api.OpenAPI().Components.Schemas.Map()["ReceiverHistory"].Properties["delay_us"].Items.Nullable = true
}

func newHistory(h plugin.History) client.History {
	history := client.History{Step: quantity.InMicros(h.Step), Samples: []client.Sample{}, Receivers: []client.ReceiverHistory{}}
	for _, s := range h.Samples {
		history.Samples = append(history.Samples, client.Sample{
			Time: s.End, Offered: s.Offered, Policed: s.Policed, Dropped: s.Dropped, WorstDelay: ifKnown(s.WorstDelay),
		})
	}
	for _, receiver := range slices.SortedFunc(maps.Keys(h.Delays), netip.Addr.Compare) {
		delays := make([]*client.Micros, len(h.Samples))
		for i, delay := range h.Delays[receiver] {
			delays[i] = ifKnown(delay)
		}
		history.Receivers = append(history.Receivers, client.ReceiverHistory{Receiver: receiver.String(), Delays: delays})
	}
	return history
}

// ifKnown converts a measured delay, which is zero if it is not known.
func ifKnown(delay time.Duration) *client.Micros {
	if delay == 0 {
		return nil
	}
	return new(quantity.InMicros(delay))
}

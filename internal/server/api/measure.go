package api

import (
	"context"
	"net/http"

	"github.com/danielgtaylor/huma/v2"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

func registerMeasure(api huma.API, p *plugin.Plugin) {
	huma.Register(api, huma.Operation{
		OperationID: "measure", Method: http.MethodPost, Path: "/v1/measurements",
		Summary: "Watch a stream at its first switch, and find the token buckets that it fits",
		Errors:  []int{http.StatusUnprocessableEntity, http.StatusServiceUnavailable},
	}, func(ctx context.Context, in *body[client.MeasureRequest]) (*body[client.Measurement], error) {
		read := newAddresses(p.HostNames(), in.Body.Group)
		stream := qos.Stream{Source: read.host("source", in.Body.Source), Group: read.group, VLAN: in.Body.VLAN}
		if read.fault != nil {
			return nil, httpError(read.fault)
		}
		measured, err := p.Measure(ctx, stream, in.Body.For.Duration(), in.Body.Method)
		if err != nil {
			return nil, httpError(err)
		}
		return &body[client.Measurement]{newMeasurement(stream, measured)}, nil
	})
}

func newMeasurement(stream qos.Stream, measured plugin.Measurement) client.Measurement {
	summary := measured.Summary
	declared := measured.Declared
	answer := client.Measurement{
		Source: stream.Source.String(), Group: stream.Group.String(), VLAN: stream.VLAN,
		Switch: measured.Switch, Port: measured.Port, Method: measured.Method,
		Rate: topology.Rate(declared.Rate), Burst: topology.Size(declared.Burst), Margin: measured.Margin,
		Packets: summary.Packets, Bytes: summary.Bytes, Span: quantity.InMicros(summary.Span), MeanRate: topology.Rate(summary.MeanRate),
		Largest: topology.Size(summary.Largest), Smallest: topology.Size(summary.Smallest), Missed: measured.Missed, Notes: measured.Notes,
	}
	for _, point := range summary.Points {
		answer.Points = append(answer.Points, client.Bucket{Rate: topology.Rate(point.Rate), Burst: topology.Size(point.Burst)})
	}
	return answer
}

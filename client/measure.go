package client

import (
	"context"
	"net/http"

	"github.com/modacast/modacast/topology"
)

const measurementsPath = "/v1/measurements"

// MeasureRequest asks the server to watch a stream where it enters its first switch.
type MeasureRequest struct {
	Source string `json:"source" example:"10.0.0.1"`
	Group  string `json:"group" example:"239.1.1.1"`
	VLAN   uint16 `json:"vlan,omitempty" doc:"The tag that its frames carry; absent for none"`
	For    Micros `json:"for_us" minimum:"0" maximum:"3600000000" doc:"How long to watch: from 100 ms to 10 minutes"`
	Method string `json:"method,omitempty" enum:"auto,socket,openflow" doc:"By default a packet socket if the server can open one on the port, and else OpenFlow"`
}

// Measurement describes the traffic of a stream. Rates and sizes count whole Ethernet frames, as a session's do.
type Measurement struct {
	Source string `json:"source"`
	Group  string `json:"group"`
	VLAN   uint16 `json:"vlan,omitempty"`
	Switch string `json:"switch,omitempty" doc:"The switch at which the stream was watched"`
	Port   string `json:"port,omitempty" doc:"The name of the port by which it enters that switch"`
	Method string `json:"method" doc:"How it was watched: socket or openflow"`

	Rate  topology.Rate `json:"rate_bps" doc:"With burst_bytes, a declaration that the stream fits with the margin to spare"`
	Burst topology.Size `json:"burst_bytes"`
	// Margin is a share, such as 0.25.
	Margin float64 `json:"margin" doc:"The share that the declaration adds to the observed rate and burst"`

	Packets  int64         `json:"packets" doc:"Counts the missed packets too"`
	Bytes    int64         `json:"bytes"`
	Span     Micros        `json:"span_us" doc:"From the first packet to the last"`
	MeanRate topology.Rate `json:"mean_rate_bps"`
	Largest  topology.Size `json:"largest_frame_bytes"`
	Smallest topology.Size `json:"smallest_frame_bytes"`
	Points   []Bucket      `json:"points" doc:"The burst that each rate needs, by rising rate, without the margin"`

	Missed int64    `json:"missed" doc:"Packets that were counted but not seen. The points and the declaration allow for them"`
	Notes  []string `json:"notes,omitempty" doc:"Sentences on what limits the measurement"`
}

// Bucket is a token bucket.
type Bucket struct {
	Rate  topology.Rate `json:"rate_bps"`
	Burst topology.Size `json:"burst_bytes"`
}

// Measure watches a stream for the time that the request gives, and returns the token buckets that the
// stream fits. The stream need not have a session. Cancelling ctx ends the watch on the server too.
func (c *Client) Measure(ctx context.Context, request MeasureRequest) (Measurement, error) {
	patient := context.WithValue(ctx, extraTime{}, max(0, request.For.Duration()))
	return call[Measurement](patient, c, http.MethodPost, measurementsPath, request)
}

// extraTime is the context key for a [time.Duration] that is added to requestTimeout.
type extraTime struct{}

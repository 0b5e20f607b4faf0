package client

import (
	"context"
	"net/http"
)

// TimingRequest asks the server to probe some switches closely.
type TimingRequest struct {
	DatapathIDs []string `json:"datapath_ids" minItems:"1" maxItems:"4"`
	Duration    Micros   `json:"duration_us" minimum:"1" maximum:"10000000"`
}

// TimingList has a timing for each switch of a request, in the same order.
type TimingList struct {
	Timings []Timing `json:"timings"`
}

// Timing is what the probes showed of a switch. Its times include the control channel and the server's own delays.
type Timing struct {
	DatapathID string `json:"datapath_id"`
	Probes     int    `json:"probes" doc:"How many came back"`
	Lost       int    `json:"lost"`
	Worst      Micros `json:"worst_us" doc:"The longest round trip"`
	Silence    Micros `json:"silence_us" doc:"The longest time from sending a probe until the next came back. No stall was longer"`
}

// TimeSwitches has the server probe some switches every 2 ms, and returns when the duration has passed.
func (c *Client) TimeSwitches(ctx context.Context, request TimingRequest) (TimingList, error) {
	return call[TimingList](ctx, c, http.MethodPost, "/v1/timings", request)
}

package client

import (
	"context"
	"net/http"
	"time"

	"github.com/modacast/modacast/topology"
)

// History is what has been measured of a session in the last 15 minutes.
type History struct {
	Step      Micros            `json:"step_us" doc:"The time from one sample to the next"`
	Samples   []Sample          `json:"samples" doc:"The oldest first"`
	Receivers []ReceiverHistory `json:"receivers" doc:"The receivers whose own delays are kept"`
}

// Sample is what was measured of a session in one step of its history.
type Sample struct {
	Time       time.Time     `json:"time" doc:"When the step ended"`
	Offered    topology.Rate `json:"offered_bps" doc:"The rate that reached the meter"`
	Policed    uint64        `json:"policed" doc:"Packets that the meter dropped within the step"`
	Dropped    uint64        `json:"dropped" doc:"Packets that the session's queues dropped within the step"`
	WorstDelay *Micros       `json:"worst_delay_us,omitempty" doc:"The highest measured delay to any receiver; absent while none is known"`
}

// ReceiverHistory is one receiver's measured delay over time.
type ReceiverHistory struct {
	Receiver string    `json:"receiver"`
	Delays   []*Micros `json:"delay_us" doc:"The highest in each sample's step, or null if it is not known"`
}

// History shows a session's rate, drops and delays in the last 15 minutes.
func (c *Client) History(ctx context.Context, name string) (History, error) {
	return call[History](ctx, c, http.MethodGet, sessionPath(name)+"/history", nil)
}

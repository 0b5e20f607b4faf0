package api

import (
	"net/http"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/quantity"
	"github.com/modacast/modacast/topology"
)

// Refusal says why a session was not admitted, and what would fit.
type Refusal struct {
	Name       string           `json:"name"`
	Status     string           `json:"status" enum:"refused"`
	Cause      controller.Cause `json:"cause" enum:"host,unreachable,unenforceable,capacity,delay,skew"`
	Reason     string           `json:"reason"`
	LeastDelay quantity.Micros  `json:"least_max_delay_us,omitempty"`
	LeastSkew  quantity.Micros  `json:"least_max_skew_us,omitempty"`
	MostRate   topology.Rate    `json:"most_rate_bps,omitempty"`
}

// NewRefusal gives a refusal in the API's form.
func NewRefusal(name string, r *controller.Refusal) *Refusal {
	return &Refusal{
		Name: name, Status: "refused", Cause: r.Cause, Reason: r.Error(),
		LeastDelay: quantity.InMicros(r.LeastDelay), LeastSkew: quantity.InMicros(r.LeastSkew), MostRate: r.MostRate,
	}
}

func (r *Refusal) Error() string { return r.Name + " refused: " + r.Reason }

// GetStatus makes huma send the refusal as the body of an error.
func (*Refusal) GetStatus() int { return http.StatusConflict }

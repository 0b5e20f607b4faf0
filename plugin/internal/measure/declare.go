package measure

import (
	"fmt"

	"github.com/modacast/modacast/internal/algo/envelope"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// declare chooses the result's declaration for a source on this link.
//
// A userspace switch refuses a burst that could overflow its receive buffer. If the usual choice would be
// refused for that, declare raises the rate until the burst fits.
func (r *Result) declare(link qos.Hop) {
	// A tenth of the buffer is left spare, since the burst grows a little on each later link.
	room := link.Egress.Intake * 9 / 10
	fits := func(bucket envelope.Point) bool {
		link.Traffic = qos.Traffic{Rate: topology.Rate(bucket.Rate), Burst: topology.Size(bucket.Burst)}
		return link.Unread() <= room
	}
	r.Margin = envelope.DefaultMargin
	r.Declared = envelope.Declare(r.Summary, r.Margin)
	if fits(r.Declared) {
		return
	}
	problem := fmt.Sprintf("A burst of %v is too much for the receive buffer of %s, which holds %v.",
		topology.Size(r.Declared.Burst), r.Switch, link.Egress.Intake)
	for _, point := range r.Summary.Points {
		if bucket := envelope.DeclareAt(r.Summary, point.Rate, r.Margin); point.Rate > r.Declared.Rate && fits(bucket) {
			r.Declared = bucket
			r.Notes = append(r.Notes, fmt.Sprintf("%s Declare --rate %dbit --burst %dB, which the stream fits too.", problem, bucket.Rate, bucket.Burst))
			return
		}
	}
	r.Notes = append(r.Notes, problem+" Have the source pace its packets, limit its link's rate, or raise net.core.rmem_default and restart Open vSwitch.")
}

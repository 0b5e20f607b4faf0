// Package declare turns the measurement of a stream into a declaration for `session add`, and prints both.
// It treats live streams and captures alike. It has no state, and may be called from any goroutine.
package declare

import (
	"fmt"
	"slices"
	"time"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/algo/envelope"
	"github.com/modacast/modacast/internal/format/capture"
	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/topology"
)

const (
	// methodCapture is the Method of a measurement that was read from a file.
	methodCapture = "capture"
	// An observation is short if it has less than either of these.
	shortSpan    = 9 * time.Second
	shortPackets = 100
	// largeBurst is near what the userspace datapath's receive buffer holds.
	largeBurst topology.Size = 64_000
)

// FromCapture describes a captured stream as the server describes a live one, but without a declaration.
func FromCapture(result capture.Result) client.Measurement {
	s := result.Summary
	m := client.Measurement{
		Source: result.Stream.Source.String(), Group: result.Stream.Group.String(), VLAN: result.Stream.VLAN, Method: methodCapture,
		Packets: s.Packets, Bytes: s.Bytes, Span: quantity.InMicros(s.Span), MeanRate: topology.Rate(s.MeanRate),
		Largest: topology.Size(s.Largest), Smallest: topology.Size(s.Smallest), Missed: result.Missed, Notes: result.Notes,
	}
	for _, point := range s.Points {
		m.Points = append(m.Points, client.Bucket{Rate: topology.Rate(point.Rate), Burst: topology.Size(point.Burst)})
	}
	if m.Missed > 0 {
		m.Notes = append(m.Notes, fmt.Sprintf("The capture dropped %d packets, which may have been this stream's. They are not counted, so the "+
			"declaration may be too small. Capture again with a larger buffer (-B) or a shorter snap length (-s 96).", m.Missed))
	}
	if s.Misplaced > 0 {
		m.Notes = append(m.Notes, fmt.Sprintf("Time goes far back at %d packets, as when a clock is set or captures are joined. The burst may be overstated.",
			s.Misplaced))
	}
	return m
}

func summary(m client.Measurement) envelope.Summary {
	s := envelope.Summary{
		Packets: m.Packets, Bytes: m.Bytes, Span: m.Span.Duration(), MeanRate: int64(m.MeanRate), Largest: int64(m.Largest), Smallest: int64(m.Smallest),
	}
	for _, point := range m.Points {
		s.Points = append(s.Points, envelope.Point{Rate: int64(point.Rate), Burst: int64(point.Burst)})
	}
	return s
}

// Choose sets a measurement's declaration, and adds cautions to its notes. A rate of zero leaves the choice of
// the rate to it. It fails if the stream was seen too little to have a rate.
func Choose(m client.Measurement, rate topology.Rate, margin float64) (client.Measurement, error) {
	switch {
	case m.Packets == 0:
		return m, fmt.Errorf("no packets from %s to %s were seen; check that the source is sending, and its address, group and VLAN", m.Source, m.Group)
	case m.Span <= 0:
		return m, fmt.Errorf("the stream from %s to %s was seen at one instant only (packets: %d), which gives no rate; observe it for longer",
			m.Source, m.Group, m.Packets)
	case rate != 0 && rate < m.MeanRate:
		return m, fmt.Errorf("the stream's mean rate is %v, so at %v no burst would be enough for long; give a higher --rate", m.MeanRate, rate)
	}
	var bucket envelope.Point
	switch {
	case rate != 0:
		bucket = envelope.DeclareAt(summary(m), int64(rate), margin)
	case m.Rate != 0 && margin == m.Margin:
		// The server's own declaration allows for the switch's receive buffer.
		bucket = envelope.Point{Rate: int64(m.Rate), Burst: int64(m.Burst)}
	default:
		bucket = envelope.Declare(summary(m), margin)
	}
	m.Rate = topology.Rate(bucket.Rate)
	m.Burst = topology.Size(bucket.Burst)
	m.Margin = margin

	m.Notes = slices.Clone(m.Notes)
	if rate != 0 && float64(rate) < float64(m.MeanRate)*(1+margin) {
		m.Notes = append(m.Notes, fmt.Sprintf("The rate is less than %s above the mean, so the burst holds the margin for the whole observation. "+
			"Raise --rate or lower --margin for a smaller burst.", Percent(margin)))
	}
	if m.Burst > largeBurst {
		m.Notes = append(m.Notes, "A burst this large costs delay, and may be refused on a fast link into a userspace switch. "+
			"A higher --rate needs less, and a sender that paces itself needs far less.")
	}
	if m.Span.Duration() < shortSpan || m.Packets < shortPackets {
		m.Notes = append(m.Notes, "The observation was short, and may have missed the stream's peaks, such as a video's key frames and busy scenes. "+
			"Observe it for longer before you rely on this.")
	}
	return m, nil
}

package api

import (
	"cmp"
	"net/netip"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/plugin"
)

var stageNames = map[controller.Stage]string{
	controller.Preparing: "installing", controller.Opening: "installing", controller.Active: "active", controller.Closing: "removing",
}

func statusOf(s plugin.Status) string {
	if s.Fault != nil {
		return "degraded"
	}
	return stageNames[s.Stage]
}

// NewSession converts a session's status to the API's form.
func NewSession(s plugin.Status) Session {
	session := Session{
		Request: NewRequest(s.Request), Status: statusOf(s), Reason: text(s.Fault), Policy: s.Policy, Windows: []Window{},
		Warnings: append([]string{}, s.Warnings...),
		Delay:    quantity.InMicros(s.Delay), Skew: quantity.InMicros(s.Skew), Cost: s.Cost, Late: s.Late,
		Rule: cmp.Or(s.Rule, controller.Additive), Breakdown: newBreakdown(s.Breakdown()),
		Meter: Meter{
			Switch: s.Links[0].To, ID: uint32(s.Plan.MeterID()), Rate: s.Plan.Meter.Rate, Burst: s.Plan.Meter.Burst, Packets: s.Packets, Policed: s.Policed,
			Offered: s.Offered, Short: s.Short,
		},
	}
	lastLinks := make(map[netip.Addr]*plugin.Reading, len(s.Windows))
	for i, link := range s.Links {
		reading := s.Readings[i]
		entry := TreeLink{
			From: link.From, To: link.To, Interface: link.Interface, Reserved: link.Reserved,
			Delay: quantity.InMicros(link.Hop.Delay.Measured), Budget: quantity.InMicros(link.Budget), Deadline: quantity.InMicros(link.Deadline),
			Sent: reading.Sent, Dropped: reading.Dropped, Alarm: reading.Alarm,
			Class: link.Hop.Class, ClassLimit: quantity.InMicros(link.Hop.Limit),
		}
		if i > 0 {
			entry.Queue = s.Plan.Branches[i-1].Queue.ID
			for _, host := range link.Hosts {
				lastLinks[host] = &s.Readings[i]
			}
		}
		if reading.Probes > 0 {
			entry.Measured = new(quantity.InMicros(reading.Delay))
			entry.Worst = new(quantity.InMicros(reading.Worst))
		}
		session.Links = append(session.Links, entry)
	}
	for _, r := range s.Receptions {
		window := Window{
			Receiver: r.Receiver.String(), Status: r.Standing, Reason: text(r.Reason), Joined: r.Joined,
			Earliest: quantity.InMicros(r.Earliest), Latest: quantity.InMicros(r.Latest), Held: quantity.InMicros(r.Held),
		}
		if reading := lastLinks[r.Receiver]; reading != nil {
			window.Measured = ifKnown(reading.Arrival)
			window.Worst = ifKnown(reading.WorstArrival)
		}
		session.Windows = append(session.Windows, window)
		session.Held = session.Held || r.Held > 0
	}
	return session
}

func newBreakdown(b controller.Breakdown) client.Breakdown {
	largest, advice := b.Largest()
	parts := client.Breakdown{
		Largest: largest, Advice: advice,
		Distance: quantity.InMicros(b.Distance), Allowance: quantity.InMicros(b.Allowance), Blocking: quantity.InMicros(b.Blocking),
		Burst: quantity.InMicros(b.Burst), Classes: quantity.InMicros(b.Classes), Hold: quantity.InMicros(b.Hold),
	}
	if b.Receiver.IsValid() {
		parts.Receiver = b.Receiver.String()
	}
	return parts
}

// NewPlan converts a session that was planned, but not installed, to the API's form.
func NewPlan(planned *controller.Session, warnings ...string) Session {
	status := plugin.Status{Status: controller.Status{Session: planned}, Readings: make([]plugin.Reading, len(planned.Links)), Warnings: warnings}
	for _, window := range planned.Windows {
		status.Receptions = append(status.Receptions, controller.Reception{Window: window, Standing: controller.Served})
	}
	session := NewSession(status)
	session.Status = "planned"
	return session
}

// RenameHosts applies rename to every field of s that can hold a host's address.
func RenameHosts(s *Session, rename func(string) string) {
	s.Source = rename(s.Source)
	s.Links[0].From = rename(s.Links[0].From)
	s.Breakdown.Receiver = rename(s.Breakdown.Receiver)
	for i := range s.Receivers {
		s.Receivers[i] = rename(s.Receivers[i])
		s.Windows[i].Receiver = rename(s.Windows[i].Receiver)
	}
	for i := range s.Links {
		s.Links[i].To = rename(s.Links[i].To)
	}
}

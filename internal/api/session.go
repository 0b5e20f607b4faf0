package api

import (
	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/quantity"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Session is an admitted session.
type Session struct {
	Request
	Status  string          `json:"status" enum:"installing,active,degraded,removing,planned"`
	Reason  string          `json:"reason,omitempty" doc:"Why the network no longer backs a degraded session's bounds"`
	Policy  string          `json:"policy,omitempty" doc:"The policy that made it"`
	Delay   quantity.Micros `json:"delay_us" doc:"The most delay that the budgets allow"`
	Skew    quantity.Micros `json:"skew_us" doc:"The most skew that the budgets allow"`
	Cost    float64         `json:"cost" doc:"The reserved share of each link, priced by how full the link was, summed"`
	Held    bool            `json:"held,omitempty" doc:"Whether agents hold its packets"`
	Late    uint64          `json:"late" doc:"How many packets reached an agent after their time"`
	Meter   Meter           `json:"meter"`
	Links   []TreeLink      `json:"links" doc:"The tree, from the source's own link on"`
	Windows []Window        `json:"windows" doc:"The named receivers, and then those that have joined"`
}

// Meter polices a session at its first switch.
type Meter struct {
	Switch  string        `json:"switch"`
	ID      uint32        `json:"id"`
	Rate    topology.Rate `json:"rate_bps"`
	Burst   topology.Size `json:"burst_bytes"`
	Packets uint64        `json:"packets" doc:"How many have reached it"`
	Policed uint64        `json:"policed" doc:"How many of those it dropped"`
}

// TreeLink is a link of a session's tree.
type TreeLink struct {
	From      string          `json:"from"`
	To        string          `json:"to"`
	Interface string          `json:"interface" doc:"The port that it leaves, or, on the source's link, enters"`
	Delay     quantity.Micros `json:"delay_us" doc:"Its measured delay when the budget was set, without queueing"`
	Budget    quantity.Micros `json:"budget_us"`
	Reserved  topology.Rate   `json:"reserved_bps" doc:"Zero on the source's link"`
	Queue     qos.QueueID     `json:"queue,omitempty"`

	Measured *quantity.Micros `json:"measured_us,omitempty" doc:"The time of the last probe through the session's queue"`
	Worst    *quantity.Micros `json:"worst_us,omitempty" doc:"The time of the slowest such probe"`
	Sent     uint64           `json:"sent" doc:"Frames that its queue has sent, probes included"`
	Dropped  uint64           `json:"dropped"`
	Alarm    plugin.EventKind `json:"alarm,omitempty" enum:"at-risk,broken"`
}

// Window is a receiver, and when a packet can reach it, counted from its sending.
type Window struct {
	Receiver string              `json:"receiver"`
	Status   controller.Standing `json:"status" enum:"active,joining,refused,degraded"`
	Reason   string              `json:"reason,omitempty"`
	Joined   bool                `json:"joined,omitempty" doc:"Whether it joined by IGMP or MLD"`
	Earliest quantity.Micros     `json:"earliest_us"`
	Latest   quantity.Micros     `json:"latest_us" doc:"Zero if it is not on the tree"`
	Held     quantity.Micros     `json:"held_us,omitempty" doc:"How long after a packet entered the network its agent lets it go"`
}

// SessionList is every session.
type SessionList struct {
	Sessions []Session `json:"sessions"`
}

// Removal confirms that a session is gone.
type Removal struct {
	Name        string   `json:"name"`
	Status      string   `json:"status" enum:"removed"`
	Unconfirmed []string `json:"unconfirmed,omitempty" doc:"Switches that keep its rules until they answer again"`
}

var stageNames = map[controller.Stage]string{
	controller.Preparing: "installing", controller.Opening: "installing", controller.Active: "active", controller.Closing: "removing",
}

// NewSession gives a session in the API's form.
func NewSession(s plugin.Status) Session {
	session := Session{
		Request: NewRequest(s.Request), Status: stageNames[s.Stage], Policy: s.Policy, Windows: []Window{},
		Delay: quantity.InMicros(s.Delay), Skew: quantity.InMicros(s.Skew), Cost: s.Cost, Late: s.Late,
		Meter: Meter{s.Links[0].To, uint32(s.Plan.MeterID()), s.Plan.Meter.Rate, s.Plan.Meter.Burst, s.Packets, s.Policed},
	}
	if s.Fault != nil {
		session.Status, session.Reason = "degraded", s.Fault.Error()
	}
	for i, link := range s.Links {
		reading := s.Readings[i]
		entry := TreeLink{
			From: link.From, To: link.To, Interface: link.Interface, Reserved: link.Reserved,
			Delay: quantity.InMicros(link.Hop.Delay.Measured), Budget: quantity.InMicros(link.Budget),
			Sent: reading.Sent, Dropped: reading.Dropped, Alarm: reading.Alarm,
		}
		if i > 0 {
			entry.Queue = s.Plan.Branches[i-1].Queue.ID
		}
		if reading.Probes > 0 {
			entry.Measured, entry.Worst = new(quantity.InMicros(reading.Delay)), new(quantity.InMicros(reading.Worst))
		}
		session.Links = append(session.Links, entry)
	}
	for _, r := range s.Receptions {
		session.Windows = append(session.Windows, Window{
			r.Receiver.String(), r.Standing, text(r.Reason), r.Joined, quantity.InMicros(r.Earliest), quantity.InMicros(r.Latest), quantity.InMicros(r.Held),
		})
		session.Held = session.Held || r.Held > 0
	}
	return session
}

// NewPlan gives a session that is not installed in the API's form.
func NewPlan(planned *controller.Session) Session {
	status := plugin.Status{Status: controller.Status{Session: planned}, Readings: make([]plugin.Reading, len(planned.Links))}
	for _, window := range planned.Windows {
		status.Receptions = append(status.Receptions, controller.Reception{Window: window, Standing: controller.Served})
	}
	session := NewSession(status)
	session.Status = "planned"
	return session
}

// RenameHosts passes every field that can hold a host's address through rename.
func (s *Session) RenameHosts(rename func(string) string) {
	s.Source, s.Links[0].From = rename(s.Source), rename(s.Links[0].From)
	for i := range s.Receivers {
		s.Receivers[i], s.Windows[i].Receiver = rename(s.Receivers[i]), rename(s.Windows[i].Receiver)
	}
	for i := range s.Links {
		s.Links[i].To = rename(s.Links[i].To)
	}
}

package demo

import (
	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/cli/lab"
	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/topology"
)

// Report is what the demo measured.
type Report struct {
	// Holds says that no packet of an admitted session was lost or broke a bound.
	Holds        bool            `json:"holds"`
	Breaches     []string        `json:"breaches,omitempty"`
	FloodedLinks int             `json:"flooded_links"`
	Cables       []Cable         `json:"cables"`
	Sessions     []SessionReport `json:"sessions"`
	Refused      []Refused       `json:"refused"`

	Allowance quantity.Micros `json:"allowance_us"`
	// Stalls are those of the run with reservations, whether or not they broke a bound.
	Stalls []Stall `json:"stalls,omitempty"`
	Misses []Miss  `json:"missed_packets,omitempty"`
	// Causes and Advice are sentences about the breaches.
	Causes []string `json:"causes,omitempty"`
	Advice []string `json:"advice,omitempty"`
}

// Cable compares a link's configured delay with the delay that modacast measured.
type Cable struct {
	From       string          `json:"from"`
	To         string          `json:"to"`
	Configured quantity.Micros `json:"configured_delay_us"`
	Discovered quantity.Micros `json:"discovered_delay_us"`
}

// Refused is a session that was not admitted.
type Refused struct {
	Name   string `json:"name"`
	Reason string `json:"reason"`
}

// SessionReport compares a session's bounds with the worst values that were measured.
type SessionReport struct {
	Name     string          `json:"name"`
	MaxDelay quantity.Micros `json:"max_delay_us"`
	MaxSkew  quantity.Micros `json:"max_skew_us"`
	// Held says that hold agents delay the session's packets. Its individual links are then not measured.
	Held      bool             `json:"held,omitempty"`
	Links     []LinkReport     `json:"links"`
	Receivers []ReceiverReport `json:"receivers"`
}

// LinkReport is one link of a tree.
type LinkReport struct {
	From     string           `json:"from"`
	To       string           `json:"to"`
	Reserved topology.Rate    `json:"reserved_bps"`
	Budget   quantity.Micros  `json:"budget_us"`
	Worst    *quantity.Micros `json:"worst_delay_us,omitempty"`
	// Deadline and Latest are measured from the time that the source sent the packet.
	Deadline quantity.Micros  `json:"deadline_us"`
	Latest   *quantity.Micros `json:"latest_arrival_us,omitempty"`
}

// ReceiverReport describes the delivery to one receiver, with and without reservations.
type ReceiverReport struct {
	Name       string   `json:"name"`
	Reserved   Delivery `json:"reserved"`
	Unreserved Delivery `json:"unreserved"`
}

// Delivery summarises the packets that were sent to one receiver.
type Delivery struct {
	Sent   int             `json:"sent"`
	Lost   int             `json:"lost"`
	Median quantity.Micros `json:"median_delay_us"`
	Worst  quantity.Micros `json:"worst_delay_us"`
	// Skew is the longest time by which this receiver got a packet later than another receiver.
	Skew quantity.Micros `json:"worst_skew_us"`
}

func (r *Report) addLinkDelays(spec testenv.Spec, g *topology.Graph) {
	for _, configured := range spec.Links {
		for _, link := range g.Links {
			if g.Name(link.From.Switch) == configured.A && g.Name(link.To.Switch) == configured.B {
				r.Cables = append(r.Cables, Cable{configured.A, configured.B, quantity.InMicros(configured.Delay), quantity.InMicros(link.Delay.Measured)})
			}
		}
	}
}

// addSession adds a session's measurements and breaches, and returns the packets that caused the breaches.
func (r *Report) addSession(session lab.Session, admitted *controller.Session, reserved, unreserved testenv.Trace) (misses []lab.Miss) {
	report := SessionReport{Name: session.Name, MaxDelay: quantity.InMicros(session.MaxDelay), MaxSkew: quantity.InMicros(session.MaxSkew)}
	links := session.Links(admitted)
	for i, link := range links {
		report.Links = append(report.Links, LinkReport{
			From: link.From, To: link.To, Reserved: admitted.Links[i].Reserved, Budget: quantity.InMicros(link.Bound), Deadline: quantity.InMicros(link.Deadline),
		})
	}
	report.Held = admitted.Plan.Hold != nil
	if report.Held {
		links = nil
	}
	for i, link := range links {
		report.Links[i].Worst = new(quantity.InMicros(reserved.Between(link.From, link.To).Max))
		report.Links[i].Latest = new(quantity.InMicros(reserved.Between(session.Source, link.To).Max))
	}
	for _, receiver := range session.Receivers {
		report.Receivers = append(report.Receivers, ReceiverReport{receiver, delivery(reserved, receiver), delivery(unreserved, receiver)})
	}
	r.Sessions = append(r.Sessions, report)
	r.Breaches = append(r.Breaches, session.Breaches(links, reserved)...)
	return session.Misses(links, reserved)
}

func delivery(trace testenv.Trace, receiver string) Delivery {
	delay := trace.Between(trace.Source, receiver)
	d := Delivery{Sent: trace.Sent(), Lost: delay.Lost, Median: quantity.InMicros(delay.Median), Worst: quantity.InMicros(delay.Max)}
	for _, other := range trace.Receivers {
		d.Skew = max(d.Skew, quantity.InMicros(trace.Between(other, receiver).Max))
	}
	return d
}

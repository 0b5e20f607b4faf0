package api

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/quantity"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Request asks for a session.
type Request struct {
	Name      string           `json:"name" example:"talk"`
	Source    string           `json:"source" example:"10.0.0.1"`
	Group     string           `json:"group" example:"239.1.1.1"`
	Receivers []string         `json:"receivers,omitempty"`
	Rate      topology.Rate    `json:"rate_bps" doc:"Token bucket rate, counting whole Ethernet frames"`
	Burst     topology.Size    `json:"burst_bytes" doc:"Token bucket size; at least the largest frame"`
	MaxDelay  quantity.Micros  `json:"max_delay_us" minimum:"0" maximum:"3600000000"`
	MaxSkew   *quantity.Micros `json:"max_skew_us,omitempty" minimum:"0" maximum:"3600000000" doc:"Absent for no bound"`
}

// Parse checks a request and gives it in the controller's terms.
func (r Request) Parse() (controller.Request, error) {
	request := controller.Request{Name: r.Name, Traffic: qos.Traffic{Rate: r.Rate, Burst: r.Burst}, MaxDelay: r.MaxDelay.Duration()}
	if r.MaxSkew != nil {
		request.MaxSkew = new(r.MaxSkew.Duration())
	}
	var fault error
	address := func(role, text string) netip.Addr {
		addr, err := netip.ParseAddr(strings.TrimSpace(text))
		if err != nil && fault == nil {
			fault = fmt.Errorf("%w: %s %q is not an IP address", controller.ErrInvalid, role, text)
		}
		return addr
	}
	request.Source, request.Group = address("source", r.Source), address("group", r.Group)
	for _, receiver := range r.Receivers {
		request.Receivers = append(request.Receivers, address("receiver", receiver))
	}
	if fault != nil {
		return request, fault
	}
	return request, request.Validate()
}

// Session is an admitted session.
type Session struct {
	Request
	Status  string          `json:"status" enum:"installing,active,degraded,removing"`
	Reason  string          `json:"reason,omitempty" doc:"Why the network no longer backs a degraded session's bounds"`
	Delay   quantity.Micros `json:"delay_us" doc:"The most delay that the budgets allow"`
	Skew    quantity.Micros `json:"skew_us" doc:"The most skew that the budgets allow"`
	Cost    float64         `json:"cost" doc:"The reserved share of each link, priced by how full the link was, summed"`
	Meter   Meter           `json:"meter"`
	Links   []TreeLink      `json:"links" doc:"The tree, from the source's own link on"`
	Windows []Window        `json:"windows"`
}

// Meter polices a session at its first switch.
type Meter struct {
	Switch string        `json:"switch"`
	ID     uint32        `json:"id"`
	Rate   topology.Rate `json:"rate_bps"`
	Burst  topology.Size `json:"burst_bytes"`
}

// TreeLink is a link of a session's tree.
type TreeLink struct {
	From      string          `json:"from"`
	To        string          `json:"to"`
	Interface string          `json:"interface" doc:"The port that it leaves, or, on the source's link, enters"`
	Delay     quantity.Micros `json:"delay_us" doc:"Its measured delay at admission, without queueing"`
	Budget    quantity.Micros `json:"budget_us"`
	Reserved  topology.Rate   `json:"reserved_bps" doc:"Zero on the source's link"`
	Queue     qos.QueueID     `json:"queue,omitempty"`
}

// Window is when a packet can reach a receiver, counted from its sending.
type Window struct {
	Receiver string          `json:"receiver"`
	Earliest quantity.Micros `json:"earliest_us"`
	Latest   quantity.Micros `json:"latest_us"`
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
		Request: Request{
			Name: s.Name, Source: s.Source.String(), Group: s.Group.String(),
			Rate: s.Traffic.Rate, Burst: s.Traffic.Burst, MaxDelay: quantity.InMicros(s.MaxDelay),
		},
		Status: stageNames[s.Stage], Delay: quantity.InMicros(s.Delay), Skew: quantity.InMicros(s.Skew), Cost: s.Cost,
		Meter: Meter{Switch: s.Links[0].To, ID: uint32(s.Plan.MeterID()), Rate: s.Plan.Meter.Rate, Burst: s.Plan.Meter.Burst},
	}
	if s.MaxSkew != nil {
		session.MaxSkew = new(quantity.InMicros(*s.MaxSkew))
	}
	if s.Fault != nil {
		session.Status, session.Reason = "degraded", s.Fault.Error()
	}
	for i, link := range s.Links {
		session.Links = append(session.Links, TreeLink{
			From: link.From, To: link.To, Interface: link.Interface, Reserved: link.Reserved,
			Delay: quantity.InMicros(link.Hop.Delay.Measured), Budget: quantity.InMicros(link.Budget),
		})
		if i > 0 {
			session.Links[i].Queue = s.Plan.Branches[i-1].Queue.ID
		}
	}
	for _, w := range s.Windows {
		session.Receivers = append(session.Receivers, w.Receiver.String())
		session.Windows = append(session.Windows, Window{w.Receiver.String(), quantity.InMicros(w.Earliest), quantity.InMicros(w.Latest)})
	}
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

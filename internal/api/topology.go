package api

import (
	"github.com/modacast/modacast/internal/quantity"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/topology"
)

// Topology is the network as it has been discovered.
type Topology struct {
	Settled  bool     `json:"settled" doc:"Whether every connected switch has been fully examined"`
	Switches []Switch `json:"switches"`
	Links    []Link   `json:"links" doc:"One for each direction"`
	Hosts    []Host   `json:"hosts" doc:"Those that sessions name, and those that send membership reports"`
}

// Switch is a connected switch.
type Switch struct {
	Name       string `json:"name"`
	DatapathID string `json:"datapath_id"`
	Fault      string `json:"fault,omitempty" doc:"Why no session can cross it"`
	MeterFault string `json:"meter_fault,omitempty" doc:"Why no session can start here"`
	Ports      []Port `json:"ports"`
}

// Port is a port that is up.
type Port struct {
	Number     uint32        `json:"number"`
	Name       string        `json:"name"`
	Rate       topology.Rate `json:"rate_bps"`
	Reservable topology.Rate `json:"reservable_bps"`
	Reserved   topology.Rate `json:"reserved_bps"`
	Fault      string        `json:"fault,omitempty" doc:"Why no session can use it"`
}

// Link is one direction of a cable.
type Link struct {
	From     string          `json:"from"`
	FromPort uint32          `json:"from_port"`
	To       string          `json:"to"`
	ToPort   uint32          `json:"to_port"`
	Delay    quantity.Micros `json:"delay_us"`
}

// Host is where an address answers.
type Host struct {
	Address string          `json:"address"`
	VLAN    uint16          `json:"vlan,omitempty"`
	MAC     string          `json:"mac"`
	Switch  string          `json:"switch"`
	Port    uint32          `json:"port"`
	Delay   quantity.Micros `json:"delay_us"`
}

func newTopology(s plugin.Snapshot) Topology {
	g := s.Graph
	t := Topology{Settled: s.Settled, Switches: []Switch{}, Links: []Link{}, Hosts: []Host{}}
	for _, sw := range g.Switches {
		state := s.Switches[sw.ID]
		entry := Switch{Name: g.Name(sw.ID), DatapathID: sw.ID.String(), Fault: text(state.Fault), MeterFault: text(state.MeterFault), Ports: []Port{}}
		for _, port := range g.PortsOf(sw.ID) {
			egress, err := s.Egress(port.ID)
			entry.Ports = append(entry.Ports, Port{
				Number: uint32(port.ID.Number), Name: port.Name, Fault: text(err),
				Rate: port.Rate, Reservable: egress.Reservable, Reserved: s.Reserved[port.ID],
			})
		}
		t.Switches = append(t.Switches, entry)
	}
	for _, l := range g.Links {
		t.Links = append(t.Links, Link{
			g.Name(l.From.Switch), uint32(l.From.Number), g.Name(l.To.Switch), uint32(l.To.Number), quantity.InMicros(l.Delay.Measured),
		})
	}
	for _, h := range g.Hosts {
		t.Hosts = append(t.Hosts, Host{
			h.Addr.String(), h.VLAN, h.MAC.String(), g.Name(h.Port.Switch), uint32(h.Port.Number), quantity.InMicros(h.Delay.Measured),
		})
	}
	return t
}

func text(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}

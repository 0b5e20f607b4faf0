package api

import (
	"slices"

	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/format/hostnames"
	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/topology"
)

func newTopology(s plugin.Snapshot, names hostnames.Table) Topology {
	g := s.Graph
	t := Topology{Settled: s.Settled, Switches: []Switch{}, Links: []Link{}, Hosts: []Host{}}
	blocked := map[topology.PortID]string{}
	for _, port := range s.Blocked {
		blocked[port.ID] = port.Reason
	}
	for _, sw := range g.Switches {
		state := s.Switches[sw.ID]
		entry := Switch{Name: g.Name(sw.ID), DatapathID: sw.ID.String(), Fault: text(state.Fault), MeterFault: text(state.MeterFault), Ports: []Port{}}
		entry.Allowance = quantity.InMicros(state.Allowance)
		entry.Warnings = appendNew(nil, state.Warnings)
		for _, port := range g.PortsOf(sw.ID) {
			egress, err := s.Egress(port.ID)
			if err == nil {
				entry.Warnings = appendNew(entry.Warnings, state.Facts[port.ID.Number].Warnings)
			}
			reason, isBlocked := blocked[port.ID]
			var classes *[]client.Class
			if egress.Classes != nil {
				classes = new(newClasses(egress.Classes, s.Loads[port.ID]))
			}
			entry.Ports = append(entry.Ports, Port{
				Number: uint32(port.ID.Number), Name: port.Name, Fault: text(err),
				Rate: port.Rate, Reservable: egress.Reservable, Reserved: s.Reserved[port.ID],
				Bridged: port.Bridged, Blocked: isBlocked, BlockedReason: reason,
				Classes: classes,
			})
		}
		t.Switches = append(t.Switches, entry)
	}
	for _, l := range g.Links {
		t.Links = append(t.Links, Link{
			From: g.Name(l.From.Switch), FromPort: uint32(l.From.Number), To: g.Name(l.To.Switch), ToPort: uint32(l.To.Number),
			FromID: l.From.Switch.String(), ToID: l.To.Switch.String(), Delay: quantity.InMicros(l.Delay.Measured),
		})
	}
	nameOf := names.ByAddr()
	for _, h := range g.Hosts {
		t.Hosts = append(t.Hosts, Host{
			Address: h.Addr.String(), VLAN: h.VLAN, MAC: h.MAC.String(), Switch: g.Name(h.Port.Switch), Port: uint32(h.Port.Number),
			Name: nameOf[h.Addr], Delay: quantity.InMicros(h.Delay.Measured),
		})
	}
	return t
}

// appendNew appends the sentences that a list does not have yet.
func appendNew(list, sentences []string) []string {
	for _, sentence := range sentences {
		if !slices.Contains(list, sentence) {
			list = append(list, sentence)
		}
	}
	return list
}

func text(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}

package client

import (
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
	Name       string   `json:"name"`
	DatapathID string   `json:"datapath_id"`
	Fault      string   `json:"fault,omitempty" doc:"Why no session can cross it"`
	MeterFault string   `json:"meter_fault,omitempty" doc:"Why no session can start here"`
	Allowance  Micros   `json:"allowance_us" doc:"The time within which it must handle a frame"`
	Ports      []Port   `json:"ports"`
	Warnings   []string `json:"warnings,omitempty" doc:"What may harm the sessions that cross it or its usable ports"`
}

// Port is a port that is up.
type Port struct {
	Number     uint32        `json:"number"`
	Name       string        `json:"name"`
	Rate       topology.Rate `json:"rate_bps"`
	Reservable topology.Rate `json:"reservable_bps"`
	Reserved   topology.Rate `json:"reserved_bps"`
	Fault      string        `json:"fault,omitempty" doc:"Why no session can use it"`
	Bridged    bool          `json:"bridged,omitempty" doc:"Whether its link has a bridge in it that modacast does not control"`

	Blocked       bool   `json:"blocked,omitempty" doc:"Whether embedded forwarding blocks it to stop a loop"`
	BlockedReason string `json:"blocked_reason,omitempty" doc:"Where the loop is, and how to remove it"`
}

// Link is one direction of a link between two switches.
type Link struct {
	From     string `json:"from"`
	FromPort uint32 `json:"from_port"`
	To       string `json:"to"`
	ToPort   uint32 `json:"to_port"`
	FromID   string `json:"from_datapath_id" doc:"Switches on different machines can share a name"`
	ToID     string `json:"to_datapath_id"`
	Delay    Micros `json:"delay_us"`
}

// Host is the switch port at which an address was found.
type Host struct {
	Address string `json:"address"`
	Name    string `json:"name,omitempty" doc:"From the hosts file"`
	VLAN    uint16 `json:"vlan,omitempty"`
	MAC     string `json:"mac"`
	Switch  string `json:"switch"`
	Port    uint32 `json:"port"`
	Delay   Micros `json:"delay_us"`
}

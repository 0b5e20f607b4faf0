package client

import (
	"time"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Topology is the network as it has been discovered.
type Topology struct {
	Settled  bool     `json:"settled" doc:"Whether every connected switch has been fully examined"`
	Switches []Switch `json:"switches"`
	Links    []Link   `json:"links" doc:"One for each direction"`
	Hosts    []Host   `json:"hosts" doc:"Those that sessions name, and those that send membership reports"`

	FailedSwitches  []FailedSwitch   `json:"failed_switches,omitempty" doc:"Those that disconnected in the last 24 hours, and have not come back"`
	FailedLinks     []FailedLink     `json:"failed_links,omitempty" doc:"Likewise, one for each direction"`
	FailedReceivers []FailedReceiver `json:"failed_receivers,omitempty" doc:"The degraded receivers of every session"`
}

// FailedSwitch is a switch that has disconnected.
type FailedSwitch struct {
	Name       string    `json:"name"`
	DatapathID string    `json:"datapath_id"`
	Since      time.Time `json:"since"`
}

// FailedLink is one direction of a link that is no longer found.
type FailedLink struct {
	From      string    `json:"from"`
	FromPort  uint32    `json:"from_port"`
	To        string    `json:"to"`
	ToPort    uint32    `json:"to_port"`
	FromID    string    `json:"from_datapath_id"`
	ToID      string    `json:"to_datapath_id"`
	Interface string    `json:"interface" doc:"The name of the port that it left"`
	Since     time.Time `json:"since"`
}

// FailedReceiver is a degraded receiver of a session.
type FailedReceiver struct {
	Session  string    `json:"session"`
	Receiver string    `json:"receiver"`
	Switch   string    `json:"switch,omitempty" doc:"Where its host was last seen, if the host is no longer found"`
	Port     uint32    `json:"port,omitempty"`
	Since    time.Time `json:"since"`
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

	// Classes is a pointer so that ports can be compared with ==.
	Classes *[]Class `json:"classes,omitempty" doc:"Its fixed queues, the highest priority first; absent if each session has its own queue"`
}

// Class is a fixed queue that sessions share.
type Class struct {
	Class  int           `json:"class" doc:"Its rank, from 1 for the highest priority"`
	Queue  qos.QueueID   `json:"queue"`
	Limit  Micros        `json:"limit_us" doc:"The most that a packet spends in it"`
	Buffer topology.Size `json:"buffer_bytes"`
	Rate   topology.Rate `json:"booked_bps"`
	Burst  topology.Size `json:"booked_burst_bytes" doc:"The sum of its sessions' bursts, as they have grown on the way to it"`
	Full   float64       `json:"full" doc:"The share of its limit or its buffer that sessions take, whichever is greater; higher classes take from its limit too"`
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

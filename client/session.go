package client

import (
	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Session is an admitted session.
type Session struct {
	Request
	Status  string     `json:"status" enum:"installing,active,degraded,removing,planned"`
	Reason  string     `json:"reason,omitempty" doc:"Why the network no longer backs a degraded session's bounds"`
	Policy  string     `json:"policy,omitempty" doc:"The policy that made it"`
	Delay   Micros     `json:"delay_us" doc:"The most delay that the budgets allow"`
	Skew    Micros     `json:"skew_us" doc:"The most skew that the budgets allow"`
	Cost    float64    `json:"cost" doc:"The reserved share of each link, priced by how full the link was, summed"`
	Held    bool       `json:"held,omitempty" doc:"Whether agents hold its packets"`
	Late    uint64     `json:"late" doc:"How many packets reached an agent after their time"`
	Meter   Meter      `json:"meter"`
	Links   []TreeLink `json:"links" doc:"The tree, from the source's own link on"`
	Windows []Window   `json:"windows" doc:"The named receivers, and then those that have joined"`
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
	From      string        `json:"from"`
	To        string        `json:"to"`
	Interface string        `json:"interface" doc:"The port that it leaves, or, on the source's link, enters"`
	Delay     Micros        `json:"delay_us" doc:"Its measured delay when the budget was set, without queueing"`
	Budget    Micros        `json:"budget_us"`
	Reserved  topology.Rate `json:"reserved_bps" doc:"Zero on the source's link"`
	Queue     qos.QueueID   `json:"queue,omitempty"`

	Measured *Micros          `json:"measured_us,omitempty" doc:"The time of the last probe through the session's queue"`
	Worst    *Micros          `json:"worst_us,omitempty" doc:"The time of the slowest such probe"`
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
	Earliest Micros              `json:"earliest_us"`
	Latest   Micros              `json:"latest_us" doc:"Zero if it is not on the tree"`
	Held     Micros              `json:"held_us,omitempty" doc:"How long after a packet entered the network its agent lets it go"`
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

// Purged confirms that all of modacast's is gone from the connected switches.
type Purged struct {
	Status string `json:"status" enum:"purged"`
}

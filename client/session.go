package client

import (
	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/protocol/event"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Session is an admitted session.
type Session struct {
	Request
	Status    string                `json:"status" enum:"installing,active,degraded,removing,planned"`
	Reason    string                `json:"reason,omitempty" doc:"Why the network no longer backs a degraded session's bounds"`
	Warnings  []string              `json:"warnings" doc:"What may harm it, or what its bounds do not cover"`
	Policy    string                `json:"policy,omitempty" doc:"The policy that made it"`
	Delay     Micros                `json:"delay_us" doc:"The most delay that the budgets allow"`
	Skew      Micros                `json:"skew_us" doc:"The most skew that the budgets allow"`
	Breakdown Breakdown             `json:"breakdown" doc:"What delay_us is made of"`
	Rule      controller.BudgetRule `json:"budget_rule" enum:"burst-once,additive" doc:"The rule by which its present tree was planned"`
	Cost      float64               `json:"cost" doc:"The reserved share of each link, priced by how full the link was, summed"`
	Held      bool                  `json:"held,omitempty" doc:"Whether agents hold its packets"`
	Late      uint64                `json:"late" doc:"How many packets reached an agent after their time"`
	Meter     Meter                 `json:"meter"`
	Links     []TreeLink            `json:"links" doc:"The tree, from the source's own link on"`
	Windows   []Window              `json:"windows" doc:"The named receivers, and then those that have joined"`
}

// Breakdown splits a bound into its causes, along the path to the receiver that sets it.
type Breakdown struct {
	Receiver  string `json:"receiver,omitempty" doc:"Absent while the tree has none"`
	Distance  Micros `json:"distance_us" doc:"The links' own delay, with the error of its measurement and any jitter"`
	Allowance Micros `json:"allowance_us" doc:"For the switches' noise"`
	Blocking  Micros `json:"blocking_us" doc:"The wait for other queues' frames that are already on the wire"`
	Burst     Micros `json:"burst_us" doc:"The wait for the session's own burst, at its reserved rates"`
	Classes   Micros `json:"classes_us,omitempty" doc:"The limits of its classes on ports with fixed queues"`
	Hold      Micros `json:"hold_us,omitempty" doc:"What agents add to the slowest path"`
	Largest   string `json:"largest" enum:"distance,allowance,blocking,burst,classes,hold"`
	Advice    string `json:"advice" doc:"Which part dominates, and which setting changes it"`
}

// Meter polices a session at its first switch.
type Meter struct {
	Switch  string        `json:"switch"`
	ID      uint32        `json:"id"`
	Rate    topology.Rate `json:"rate_bps"`
	Burst   topology.Size `json:"burst_bytes"`
	Packets uint64        `json:"packets" doc:"How many have reached it"`
	Policed uint64        `json:"policed" doc:"How many of those it dropped"`

	Offered topology.Rate `json:"offered_bps" required:"false" doc:"The rate that has reached it lately, before policing"`
	Short   string        `json:"short,omitempty" enum:"rate,burst" doc:"Which part of the declaration is too small; absent unless it is dropping packets now"`
}

// TreeLink is a link of a session's tree.
type TreeLink struct {
	From      string        `json:"from"`
	To        string        `json:"to"`
	Interface string        `json:"interface" doc:"The port that it leaves, or, on the source's link, enters"`
	Delay     Micros        `json:"delay_us" doc:"Its measured delay when the budget was set, without queueing"`
	Budget    Micros        `json:"budget_us" doc:"The most that a packet spends on this link alone"`
	Deadline  Micros        `json:"deadline_us" doc:"The latest that a packet reaches the link's end, counted from its sending"`
	Reserved  topology.Rate `json:"reserved_bps" doc:"Zero on the source's link"`
	Queue     qos.QueueID   `json:"queue,omitempty"`

	Class      int    `json:"class,omitempty" doc:"Its class on a port with fixed queues, from 1 for the highest; absent for a queue of its own"`
	ClassLimit Micros `json:"class_limit_us,omitempty" doc:"The most that a packet spends in that class"`

	Measured *Micros    `json:"measured_us,omitempty" doc:"The time of the last probe through the session's queue"`
	Worst    *Micros    `json:"worst_us,omitempty" doc:"The time of the slowest such probe"`
	Sent     uint64     `json:"sent" doc:"Frames that its queue has sent, probes included"`
	Dropped  uint64     `json:"dropped"`
	Alarm    event.Kind `json:"alarm,omitempty" enum:"at-risk,broken"`
}

// Window is a receiver with the earliest and latest time at which a packet can reach it.
// The times are counted from when the packet is sent.
type Window struct {
	Receiver string              `json:"receiver"`
	Status   controller.Standing `json:"status" enum:"active,joining,refused,degraded"`
	Reason   string              `json:"reason,omitempty"`
	Joined   bool                `json:"joined,omitempty" doc:"Whether it joined by IGMP or MLD"`
	Earliest Micros              `json:"earliest_us"`
	Latest   Micros              `json:"latest_us" doc:"Zero if it is not on the tree"`
	Held     Micros              `json:"held_us,omitempty" doc:"How long after a packet entered the network its agent lets it go"`

	Measured *Micros `json:"measured_us,omitempty" doc:"The source link's delay plus the last probe's time on each link of its path; absent until all are known"`
	Worst    *Micros `json:"worst_us,omitempty" doc:"The highest that measured_us has been"`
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

// Purged confirms that the connected switches hold nothing that modacast installed.
type Purged struct {
	Status string `json:"status" enum:"purged"`
}

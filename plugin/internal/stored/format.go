// Package stored converts a session to and from the JSON record that is kept in the store.
//
// The package owns the format. It has its own types, so that a change to the controller's types
// cannot change what is on disk. Times are in nanoseconds, rates in bits a second and sizes in bytes.
//
// The format is what encoding/json gives for the types in this file. The links make up most of a
// record, so for speed they have their own encoder and scanner, which the tests compare with
// encoding/json.
//
// [Encode] and [Decode] do no I/O, run on the caller's goroutine, and are safe for concurrent use.
package stored

import (
	"net/netip"
	"time"
)

// Version is the version of the format that Encode writes. Decode must still read every earlier
// version, and plugin/testdata has a sample of each.
//
// Version 2 added a tree's rule, a link's class, and a request's budgets and limits on joins.
// A tree of version 1 uses the additive rule.
const Version = 2

type record struct {
	Version  int       `json:"version"`
	Policy   string    `json:"policy,omitempty"`
	Members  []address `json:"members,omitempty"`
	Promised []address `json:"promised,omitempty"`
	Live     *tree     `json:"live"`
	Draining []*tree   `json:"draining,omitempty"`
}

// trees lists the live tree and then the draining trees, which is their order in the JSON.
func (r *record) trees() []*tree { return append([]*tree{r.Live}, r.Draining...) }

type tree struct {
	Request   request       `json:"request"`
	Rule      string        `json:"rule"`
	Layout    layout        `json:"layout"`
	ID        uint32        `json:"id"`
	MeterSlot uint32        `json:"meter_slot,omitempty"`
	Labelled  bool          `json:"labelled,omitempty"`
	Meter     traffic       `json:"meter"`
	Delay     time.Duration `json:"delay"`
	Skew      time.Duration `json:"skew"`
	Cost      float64       `json:"cost"`
	// Egresses lists each distinct set of egress port parameters once. A link's Egress is an index into it.
	Egresses []egress  `json:"egresses"`
	Links    []link    `json:"links"`
	Windows  []window  `json:"windows,omitempty"`
	Hold     *holding  `json:"hold,omitempty"`
	Unheld   *fallback `json:"unheld,omitempty"`
}

type request struct {
	Name      string         `json:"name"`
	Source    address        `json:"source"`
	Group     address        `json:"group"`
	VLAN      uint16         `json:"vlan,omitempty"`
	Receivers []address      `json:"receivers,omitempty"`
	Open      bool           `json:"open,omitempty"`
	Traffic   traffic        `json:"traffic"`
	MaxDelay  time.Duration  `json:"max_delay"`
	MaxSkew   *time.Duration `json:"max_skew,omitempty"`
	Priority  int            `json:"priority,omitempty"`
	Preempt   bool           `json:"preempt,omitempty"`
	Hold      string         `json:"hold,omitempty"`
	Budgets   string         `json:"budgets,omitempty"`
	JoinFrom  []netip.Prefix `json:"join_from,omitempty"`
	JoinPorts []string       `json:"join_ports,omitempty"`
}

type layout struct {
	Cookie     uint32 `json:"cookie"`
	Table      uint8  `json:"table"`
	Priority   uint16 `json:"priority"`
	Sessions   uint32 `json:"sessions"`
	FirstMeter uint32 `json:"first_meter"`
	FirstGroup uint32 `json:"first_group"`
}

// traffic is a rate and a burst size.
type traffic [2]int64

// port is a datapath id and a port number.
type port [2]uint64

type egress struct {
	Rate       int64         `json:"rate"`
	Reservable int64         `json:"reservable"`
	MaxQueues  int           `json:"max_queues"`
	MaxFrame   int64         `json:"max_frame"`
	MaxDepth   int64         `json:"max_depth,omitempty"`
	Intake     int64         `json:"intake,omitempty"`
	Blocking   time.Duration `json:"blocking"`
	Jitter     time.Duration `json:"jitter,omitempty"`
}

// link is one link of a tree. A change to its fields needs the same change in appendLink and scanner.link.
type link struct {
	From      string    `json:"from"`
	To        string    `json:"to"`
	Interface string    `json:"if"`
	Out       port      `json:"out,omitzero"`
	In        port      `json:"in,omitzero"`
	Hosts     []address `json:"hosts,omitempty"`
	// Delay holds the lower bound, the measured value and the upper bound.
	Delay     [3]time.Duration `json:"delay"`
	Capped    bool             `json:"capped,omitempty"`
	Egress    int              `json:"egress"`
	Allowance time.Duration    `json:"allowance"`
	Traffic   traffic          `json:"traffic"`
	Budget    time.Duration    `json:"budget"`
	Queue     uint32           `json:"queue,omitempty"`
	Rate      int64            `json:"rate,omitempty"`
	Depth     int64            `json:"depth,omitempty"`
	Held      time.Duration    `json:"held,omitempty"`
	After     time.Duration    `json:"after,omitempty"`
	// Class and Limit are set on a port with fixed queues.
	Class int           `json:"class,omitempty"`
	Limit time.Duration `json:"limit,omitempty"`
}

type window struct {
	Receiver address       `json:"receiver"`
	Earliest time.Duration `json:"earliest"`
	Latest   time.Duration `json:"latest"`
	Held     time.Duration `json:"held,omitempty"`
}

type holding struct {
	Agents  map[uint64]agent `json:"agents"`
	Traffic traffic          `json:"traffic"`
	Target  time.Duration    `json:"target"`
}

type agent struct {
	Port            uint32        `json:"port"`
	Precision       time.Duration `json:"precision"`
	ClockError      time.Duration `json:"clock_error"`
	Buffer          int64         `json:"buffer"`
	FramesPerSecond int           `json:"frames_per_second"`
}

type fallback struct {
	Reason   string   `json:"reason"`
	Switches []uint64 `json:"switches"`
}

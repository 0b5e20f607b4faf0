package controller

import (
	"net/netip"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// Session is an admitted request. It is not changed once admitted.
type Session struct {
	Request
	Plan qos.Plan
	// Links start with the source's own. Each comes after the one that feeds it.
	Links []Link
	// Windows are in the order of the receivers.
	Windows []Window
	// Delay and Skew are the most that the budgets allow.
	Delay, Skew time.Duration
	// Cost sums the shares of the links that are reserved, each priced by how
	// full its link was.
	Cost float64
}

// Link is a link of a session's tree.
type Link struct {
	// From and To name switches, or give hosts' addresses.
	From, To string
	// Out is the port that it leaves, and In the port that it enters. The end
	// where hosts are has none.
	Out, In topology.PortID
	// Interface names Out, or In on the source's link.
	Interface string
	// Hosts are the source or the receivers at its end.
	Hosts []netip.Addr
	Hop   qos.Hop
	// Budget bounds a packet's time from reaching From to reaching To.
	Budget time.Duration
	// Reserved is zero on the source's link, whose queue is the host's.
	Reserved topology.Rate

	// parent is the index of the link that feeds it.
	parent int
}

// Name gives the link as "s1->s3".
func (l Link) Name() string { return l.From + "->" + l.To }

// ownSkew is the skew among the receivers behind its port, which get the same
// copy but need not be equally far.
func (l Link) ownSkew() time.Duration {
	if len(l.Hosts) < 2 {
		return 0
	}
	return l.Hop.Delay.Most - l.Hop.Delay.Least
}

// Window is when a packet can reach a receiver, from the time that it was sent.
type Window struct {
	Receiver         netip.Addr
	Earliest, Latest time.Duration
}

// Stage is how far a session's installation or removal has come.
type Stage int

// The source is let in only from Opening until Closing, so that no packet meets
// a tree that is half there.
const (
	Preparing Stage = iota
	Opening
	Active
	Closing
)

// SwitchName returns what a switch of the tree was called at admission.
func (s *Session) SwitchName(id openflow.DatapathID) string {
	for _, link := range s.Links[1:] {
		if link.Out.Switch == id {
			return link.From
		}
	}
	return id.String()
}

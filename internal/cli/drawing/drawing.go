// Package drawing draws a session's tree on its network, as SVG and as DOT.
//
// The package owns the layout and the two output formats. It calls package offline to map switches to the file's
// nodes, so the session must have been planned on a network from that package. It does no I/O and starts no
// goroutines.
package drawing

import (
	"fmt"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/internal/format/topofile"
	"github.com/modacast/modacast/internal/planning/offline"
	"github.com/modacast/modacast/topology"
)

const (
	treeColour     = "#1f5fbf"
	sourceColour   = "#d9480f"
	receiverColour = "#2b8a3e"
	linkTextColour = "#495057"
	idleColour     = "#ced4da"
)

// Picture is a topology with one session's tree on it.
type Picture struct {
	m     *topofile.Map
	title string
	root  int
	// branches are the tree's links between switches. Each comes after its upstream link.
	branches []branch
	// marks has the colour and the note of every node of the tree.
	marks map[int]mark
}

type branch struct {
	from, to     int
	budget, rate string
}

type mark struct{ colour, note string }

// New returns the picture of a session that was planned on [offline.Network] of m.
func New(m *topofile.Map, session *controller.Session) Picture {
	p := Picture{m: m, root: offline.Node(session.Plan.Ingress.Switch), title: fmt.Sprintf("%v in bursts of %v: delay at most %v, skew at most %v",
		session.Traffic.Rate, session.Traffic.Burst, quantity.InMicros(session.Delay), quantity.InMicros(session.Skew))}
	p.marks = map[int]mark{p.root: {sourceColour, "source"}}
	for _, link := range session.Links[1:] {
		from := offline.Node(link.Out.Switch)
		if link.In != (topology.PortID{}) {
			to := offline.Node(link.In.Switch)
			p.branches = append(p.branches, branch{from, to, quantity.InMicros(link.Budget).String(), link.Reserved.String()})
			p.marks[to] = mark{colour: treeColour}
		}
		for _, window := range session.Windows {
			if len(link.Hosts) > 0 && window.Receiver == link.Hosts[0] {
				p.marks[from] = mark{receiverColour, fmt.Sprintf("%v to %v", quantity.InMicros(window.Earliest), quantity.InMicros(window.Latest))}
			}
		}
	}
	return p
}

package controller

import (
	"slices"
	"time"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// While a session moves from one tree to another, both trees are installed, and they share one queue on each port.
//
// Where both trees reach a port by the same path, packets stay in order, and the larger of the two
// rates is enough. Where they reach it by different paths, the new tree's packets can catch up with
// the old tree's, so the queue must fit both bursts. A burst that has already waited can then wait
// again behind the other. So each run (see timing.go) is divided into segments at the links where the
// trees meet or part, and the segments share the run's wait.

// overlap lists, for each port, the flows in which a session's packets reach it.
type overlap struct {
	trees []*tree
	ports []portFlows
	// portOf and segments are indexed by tree, and then by link.
	portOf   [][]*portFlows
	segments [][]segment
}

// portFlows has the flows that leave by one port.
type portFlows struct {
	id    topology.PortID
	flows []flow
	// These back flows and the first flow's members, which saves allocations in the usual case.
	oneFlow    [1]flow
	twoMembers [2]member
}

// flow is the packets that reach a port by one path, on one tree or on several.
type flow struct {
	// members are the trees' links at that port, the oldest first.
	members []member
	// cut says that no guarantee depends on the flow.
	cut bool
}

// member identifies a link of one of the trees by index.
type member struct{ tree, link int }

// segment gives a link's position among the segments of its run.
type segment struct {
	// before is the number of segments ahead of the link's own. count is the most segments on any path through the link.
	before, count int
	// merged says that two flows have met on this link or upstream of it.
	merged bool
	// waited is the longest wait in the run so far. extraBurst is what waiting behind another flow has added to the burst.
	waited     time.Duration
	extraBurst topology.Size
	// inherited is the part of extraBurst that earlier runs have added.
	inherited topology.Size
}

func newOverlap(trees []*tree) *overlap {
	o := &overlap{trees: trees}
	indexes := make(map[topology.PortID]int, len(trees[0].Links))
	for _, t := range trees {
		for i := 1; i < len(t.Links); i++ {
			if _, seen := indexes[t.Links[i].Out]; !seen {
				indexes[t.Links[i].Out] = 1 + len(indexes)
			}
		}
	}
	// The first port stands for the source's link, and has no flows.
	o.ports = make([]portFlows, 1+len(indexes))
	for t := range trees {
		links := trees[t].Links
		o.portOf = append(o.portOf, make([]*portFlows, len(links)))
		o.portOf[t][0] = &o.ports[0]
		for i := 1; i < len(links); i++ {
			o.portOf[t][i] = &o.ports[indexes[links[i].Out]]
			o.add(member{t, i})
		}
	}
	for t := range trees {
		o.segments = append(o.segments, o.segment(t))
	}
	return o
}

func (o *overlap) link(m member) *Link { return &o.trees[m.tree].Links[m.link] }

func (o *overlap) branch(m member) *qos.Branch { return &o.trees[m.tree].Plan.Branches[m.link-1] }

func (o *overlap) add(m member) {
	t := o.trees[m.tree]
	port := o.portOf[m.tree][m.link]
	at := slices.IndexFunc(port.flows, func(f flow) bool { return o.inOrder(f.members[0], m) })
	if port.flows == nil {
		at = 0
		port.id = o.link(m).Out
		port.flows = append(port.oneFlow[:0], flow{members: port.twoMembers[:0]})
	} else if at < 0 {
		at = len(port.flows)
		port.flows = append(port.flows, flow{})
	}
	f := &port.flows[at]
	f.members = append(f.members, m)
	// The newest member decides whether the flow is cut, since older trees take the same path. A tree
	// that runs without its agents counts as cut: a change to or from such a tree must not wait for
	// room to protect bounds that are already lost.
	f.cut = t.cut[port.id] || t.Unheld != nil
}

// released reports whether an agent feeds a link.
func (o *overlap) released(m member) bool {
	return o.trees[m.tree].Plan.Hold != nil && len(o.link(m).Hosts) > 0
}

// inOrder reports whether two trees' packets reach a port as one flow.
func (o *overlap) inOrder(x, y member) bool {
	a := o.trees[x.tree].Links
	b := o.trees[y.tree].Links
	if o.released(x) || o.released(y) {
		// An agent releases packets in the order of their stamps, whichever path they took.
		return o.released(x) && o.released(y) && a[0].In == b[0].In
	}
	i := x.link
	j := y.link
	for i != 0 && j != 0 && a[i].Out == b[j].Out && a[i].Hop.Class == b[j].Hop.Class {
		i = a[i].parent
		j = b[j].parent
	}
	return i == 0 && j == 0 && a[0].In == b[0].In
}

// guaranteed returns how many of the port's flows are not cut.
func (p *portFlows) guaranteed() (count int) {
	for _, f := range p.flows {
		if !f.cut {
			count++
		}
	}
	return count
}

// continues reports whether a port carries the same flows as the port that feeds it, so that their
// packets stay in the same order.
func (o *overlap) continues(port, parent *portFlows) bool {
	if max(port.guaranteed(), 1) != max(parent.guaranteed(), 1) {
		return false
	}
	return port.guaranteed() < 2 || !slices.ContainsFunc(port.flows, func(f flow) bool {
		m := f.members[0]
		return !f.cut && o.trees[m.tree].Links[o.link(m).parent].Out != parent.id
	})
}

// segment divides a tree's runs where its flow meets another flow or parts from one.
func (o *overlap) segment(index int) []segment {
	t := o.trees[index]
	ports := o.portOf[index]
	segments := make([]segment, len(t.Links))
	segments[0].waited = t.Links[0].wait()
	for i := 1; i < len(t.Links); i++ {
		link := &t.Links[i]
		s := &segments[i]
		if link.joinsRun {
			*s = segments[link.parent]
		} else if parent := &t.Links[link.parent]; link.inClass() || parent.inClass() {
			// A class must allow for all that the burst has grown by, behind another flow too.
			above := segments[link.parent]
			s.extraBurst = above.extraBurst
			if above.merged && !parent.inClass() {
				s.extraBurst += link.Hop.Traffic.Rate.Over(above.waited)
			}
			s.inherited = s.extraBurst
		}
		if link.joinsRun && !o.continues(ports[i], ports[link.parent]) {
			s.before++
			if s.merged {
				s.extraBurst = s.inherited + link.Hop.Traffic.Rate.Over(s.waited)
			}
		}
		s.merged = s.merged || ports[i].guaranteed() > 1
		s.waited = max(s.waited, link.wait())
	}
	for i := len(t.Links) - 1; i > 0; i-- {
		link := &t.Links[i]
		segments[i].count = max(segments[i].count, segments[i].before+1)
		if link.joinsRun && !t.cut[link.Out] {
			segments[link.parent].count = max(segments[link.parent].count, segments[i].count)
		}
	}
	return segments
}

// shareOfWait returns how long the bursts may wait on a link, so that all the segments
// of a run together wait no longer than the run would alone.
func (o *overlap) shareOfWait(m member) time.Duration {
	t := o.trees[m.tree]
	s := o.segments[m.tree][m.link]
	share := o.link(m).wait() / time.Duration(s.count)
	if s.before > 0 && t.Plan.Hold == nil {
		// The first segment has the source's link, whose rate cannot be raised.
		share = min(share, (s.waited-t.Links[0].wait())/time.Duration(s.count-1))
	}
	return max(share, time.Microsecond)
}

// demand is what a flow needs of a queue.
type demand struct {
	traffic qos.Traffic
	// wait is the shortest time that any of the flow's trees allows a burst to wait.
	wait  time.Duration
	depth topology.Size
	// exceedsOwn says that the flow needs more than any of its trees would need alone.
	exceedsOwn bool
}

func (o *overlap) demandOf(f flow) demand {
	d := demand{wait: maxBound}
	// When a hold becomes shorter, packets with the old hold can be released together with later packets.
	var longestHold, shortened time.Duration
	for _, m := range f.members {
		link := o.link(m)
		s := o.segments[m.tree][m.link]
		d.traffic.Rate = max(d.traffic.Rate, link.Hop.Traffic.Rate)
		d.traffic.Burst = max(d.traffic.Burst, link.Hop.Traffic.Burst+s.extraBurst)
		d.depth = max(d.depth, o.branch(m).Queue.Depth+s.extraBurst)
		d.wait = min(d.wait, o.shareOfWait(m))
		// Packets that bypass the first agent catch up with earlier packets that went through it.
		overtakes := o.trees[m.tree].Plan.Hold == nil && o.trees[f.members[0].tree].Plan.Hold != nil
		d.exceedsOwn = d.exceedsOwn || s.count > 1 || s.inherited > 0 || overtakes
		longestHold = max(longestHold, o.branch(m).After)
		shortened = max(shortened, longestHold-o.branch(m).After)
	}
	if shortened > 0 && o.released(f.members[0]) {
		d.traffic = d.traffic.Jittered(shortened)
		d.depth += d.traffic.Rate.Over(shortened)
		d.exceedsOwn = true
	}
	return d
}

// widen raises the rate and depth of each queue that needs more than the larger of the trees' own queues.
func (o *overlap) widen(b *qos.Booking) {
	queues := b.Queues
	for i := 1; i < len(o.ports); i++ {
		port := &o.ports[i]
		if _, shared := b.Classes[port.id]; shared {
			o.loadClasses(port, b)
			continue
		}
		flows := port.flows
		sum := demand{wait: maxBound, exceedsOwn: len(flows) > 1}
		firstHold := o.branch(flows[0].members[0]).After
		for _, f := range flows {
			d := o.demandOf(f)
			sum.exceedsOwn = sum.exceedsOwn || d.exceedsOwn
			// A cut flow has no guarantee, so it needs room in the queue but no rate.
			sum.depth += d.depth + d.traffic.Rate.Over((o.branch(f.members[0]).After - firstHold).Abs())
			if !f.cut {
				sum.traffic.Rate += d.traffic.Rate
				sum.traffic.Burst += d.traffic.Burst
				sum.wait = min(sum.wait, d.wait)
			}
		}
		if !sum.exceedsOwn {
			continue
		}
		queue := queues[port.id]
		queue.Depth = sum.depth
		if port.guaranteed() > 1 || port.guaranteed() == 1 && o.needsMore(flows) {
			queue.Rate = max(queue.Rate, qos.Hop{Traffic: sum.traffic}.RateFor(sum.wait))
		}
		queues[port.id] = queue
	}
}

// needsMore reports whether any flow with a guarantee needs more than its trees would need alone.
func (o *overlap) needsMore(flows []flow) bool {
	return slices.ContainsFunc(flows, func(f flow) bool { return !f.cut && o.demandOf(f).exceedsOwn })
}

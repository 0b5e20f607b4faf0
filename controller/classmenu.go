package controller

import (
	"math"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// noRoom is the delay, in microseconds, of a link on which no class has room. It is beyond every bound.
const noRoom = 1e13

// classOffer is what one class of a port offers a session, in the units of costGraph.
type classOffer struct {
	limit float64
	// room is the largest burst that may reach the link. It is negative if the session cannot use the class at all.
	room float64
	// growth is what the link adds to the burst.
	growth float64
	// The class costs base, plus price for each bit of the burst.
	base, price float64
}

func (o *classOffer) cost(burst float64) float64 { return o.base + o.price*burst }

// classMenu has a port's offers, the highest priority first.
type classMenu struct {
	offers []classOffer
	buffer [qos.MaxClasses]classOffer
}

// fastest returns the index of the first class that has room for a burst, or none.
func (m *classMenu) fastest(burst float64) int {
	for i := range m.offers {
		if m.offers[i].room >= burst {
			return i
		}
	}
	return none
}

// These prices were chosen by simulating real backbones.
const (
	// headroom sets how steeply a price rises as a class fills.
	headroom = 10.0 / 9
	// lowerWeight is the part of a lower class's price that a session above it pays. Lower classes seldom fill first.
	lowerWeight = 0.3
)

// sharePrice is the cost of one byte of a class's resource. That is its share of the resource, and up to a thousand times
// as much when the resource is full. A few bursts fill a fast class, so the price must turn sessions away early.
func sharePrice(capacity, used topology.Size) float64 {
	size := float64(max(capacity, 1))
	free := 1 - min(1, float64(used)/size)/headroom
	return 1 / (size * free * free * free)
}

// fill works out the offers of a port with the given loads. The hop has the session's rate.
//
// A session in a class delays that class by its burst. It delays each lower class by its burst, and by what it
// sends within that lower class's limit. It pays for all of those, for its class's buffer, and for its rate.
func (m *classMenu) fill(hop qos.Hop, loads *qos.ClassLoads, reserved topology.Rate) {
	classes := hop.Egress.Classes
	rate := hop.Traffic.Rate
	use := classes.Use(loads)
	noise := hop.Queued().Burst - hop.Traffic.Burst
	m.offers = m.buffer[:len(classes.List)]
	// These add up what the lower classes ask of a session above them.
	lowerRoom := topology.Size(math.MaxInt64)
	lowerBase := float64(rate) * price(hop.Egress.Reservable, reserved)
	lowerPrice := 0.0
	for i := len(classes.List) - 1; i >= 0; i-- {
		class := classes.List[i]
		sent := rate.Over(class.Limit)
		free := use[i].Capacity - use[i].Ahead
		delayPrice := sharePrice(use[i].Capacity, use[i].Ahead)
		bufferPrice := sharePrice(class.Buffer, use[i].Backlog)
		perByte := lowerPrice + delayPrice + bufferPrice
		hop.Limit = class.Limit
		m.offers[i] = classOffer{
			limit:  float64(class.Limit) / 1e3,
			room:   8 * float64(min(lowerRoom, free, class.Buffer-use[i].Backlog-sent)-noise),
			growth: 8 * float64(hop.Onward().Burst-hop.Traffic.Burst),
			base:   lowerBase + bufferPrice*float64(sent) + perByte*float64(noise),
			price:  perByte / 8,
		}
		lowerRoom = min(lowerRoom, free-sent)
		lowerBase += lowerWeight * delayPrice * float64(sent)
		lowerPrice += lowerWeight * delayPrice
	}
}

// keepOnly withdraws every offer but that of one class, counted from 1.
func (m *classMenu) keepOnly(class int) {
	for i := range m.offers {
		if i != class-1 {
			m.offers[i].room = -1
		}
	}
}

// setMenu gives an arc its menu, if its port has fixed queues.
func (p *planner) setMenu(cg *costGraph, a *arc, out topology.PortID, hop *qos.Hop, reserved topology.Rate) {
	if hop.Egress.Classes == nil {
		return
	}
	loads := p.ledger.Loads(out)
	if p.keptClasses == nil {
		// A tree with other classes is installed beside the active one, so both must fit.
		loads = loads.Plus(p.activeLoads[out])
	}
	a.menu = cg.menus.next()
	a.menu.fill(*hop, &loads, reserved)
	if class, kept := p.keptClasses[out]; kept {
		a.menu.keepOnly(class)
	}
}

package topology

import "time"

const (
	// probedAtFullPace is how many ports, switches and hosts get their probes at the
	// usual intervals. A larger network has all of discovery's times stretched, so that
	// probes never come faster than one processor can answer them.
	probedAtFullPace = 800
	// searchCost is the time that is set aside for asking one port about a missing host,
	// and searchBurst how much of it may be used at once.
	searchCost, searchBurst = 100 * time.Microsecond, 200 * time.Millisecond
)

// Stretch returns a time as discovery lengthens its own on a network of this size.
func (d *Discovery) Stretch(span time.Duration) time.Duration {
	return span * time.Duration(max(probedAtFullPace, d.probed)) / probedAtFullPace
}

// setPace counts an edge port for little, since it is probed seldom.
func (d *Discovery) setPace(g *Graph) {
	d.edges = d.edges[:0]
	for _, port := range g.Ports {
		if port.Edge {
			d.edges = append(d.edges, port.ID)
		}
	}
	d.probed = len(g.Ports) - len(d.edges)*9/10 + len(g.Switches)*3/2 + len(g.Hosts)
}

// maySearch books the time for asking every edge port, if there is any to be had.
func (d *Discovery) maySearch(now time.Duration) bool {
	if d.searchedUntil > now {
		return false
	}
	d.searchedUntil = max(d.searchedUntil, now-searchBurst) + searchCost*time.Duration(len(d.edges))
	return true
}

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
	// Times are also stretched, up to fourfold, while the switches' answers are held up by more than easyBacklog.
	easyBacklog, mostBacklog = 6 * time.Millisecond, 24 * time.Millisecond
)

// Stretch returns a time as discovery lengthens its own on a large or overworked network.
func (d *Discovery) Stretch(span time.Duration) time.Duration {
	forSize := span * time.Duration(max(probedAtFullPace, d.probed)) / probedAtFullPace
	return max(forSize, time.Duration(float64(span)*float64(d.backlog)/float64(easyBacklog)))
}

// noteBacklog takes how much later than its quickest a switch has answered. Switches that are
// short of processor time need it for traffic, and more probes would measure only each other.
func (d *Discovery) noteBacklog(wait time.Duration) {
	gap := min(max(0, wait), mostBacklog) - d.backlog
	if gap < 0 {
		// Waits that were scheduled at the slower pace must not look like silence.
		gap /= 4
	}
	d.backlog += gap / time.Duration(16*len(d.switches))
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

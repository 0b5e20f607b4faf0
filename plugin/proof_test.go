package plugin_test

import (
	"fmt"
	"slices"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/testenv/fakenet"
	"github.com/modacast/modacast/topology"
)

// span is the least time that a packet can take on a link, and the most but for the wait of its burst.
type span struct {
	earliest, fixed time.Duration
	// burst is as it reaches the link, and rate is that of the queue. In a class, both are the session's as it enters the class.
	burst topology.Size
	rate  topology.Rate
	// limit is zero for a queue of the session's own. Otherwise rank is the index of its class.
	limit time.Duration
	rank  int
}

// spans works out each hop's bounds afresh, from the meter and queues that are
// installed and from the links' true delays.
func (w *world) spans(c fakenet.Copy) (hops []span, err error) {
	if len(c.Meter.Bands) != 1 {
		return nil, fmt.Errorf("it passed no meter")
	}
	// A meter can pass a millisecond's more, and a probe may be in the queue.
	rate := topology.Rate(c.Meter.Bands[0].Rate) * kbit
	burst := topology.Size(c.Meter.Bands[0].Burst)*125 + rate.Over(ms) + topology.ProbeSize
	rate += topology.ProbeSize.Per(time.Second)
	for _, hop := range c.Hops {
		rank, err := w.rankOf(hop)
		if err != nil {
			return nil, err
		}
		if rank >= 0 {
			limit := w.hardware.Settings.Limits[rank]
			hops = append(hops, span{hop.Delay, hop.Delay + allowance, burst + rate.Over(allowance), rate, limit, rank})
			burst += rate.Over(allowance + limit)
			continue
		}
		if hop.Queue.Rate < rate || hop.Queue.Depth < burst {
			return nil, fmt.Errorf("port %v has the queue %+v for %v and %v", hop.Port, hop.Queue, rate, burst)
		}
		noise := allowance + hop.Egress.Blocking
		hops = append(hops, span{hop.Delay, hop.Delay + noise, burst, hop.Queue.Rate, 0, 0})
		burst += rate.Over(noise)
	}
	return hops, nil
}

// total returns the bounds of a path. waited is how long the burst can have waited before it.
func total(rule controller.BudgetRule, hops []span, waited time.Duration) (earliest, latest time.Duration) {
	// A burst waits once in each run of the session's own queues. first is the present run's first hop.
	first := 0
	for i, hop := range hops {
		earliest += hop.earliest
		latest += hop.fixed
		switch {
		case hop.limit > 0:
			latest += waited + hop.limit
			waited = 0
			first = i + 1
		case rule == controller.BurstOnce:
			waited = max(waited, hop.rate.TimeFor(hops[first].burst))
		default:
			waited += hop.rate.TimeFor(hop.burst)
		}
	}
	return earliest, latest + waited
}

// wantProved fails unless each receiver that is said to be served gets one copy,
// within both bounds, and nobody but the session's receivers gets any.
func (w *world) wantProved(status plugin.Status) {
	w.Helper()
	if err := w.prove(status); err != nil {
		w.Fatalf("%s: %v\n%+v\n%s", status.Name, err, status.Receptions, w.news())
	}
}

func (w *world) prove(status plugin.Status) error {
	copies, err := w.Trace(w.hostOf(status.Source), status.Stream())
	if err != nil {
		return err
	}
	served, known := map[string]bool{}, map[string]bool{}
	for _, r := range status.Receptions {
		host := w.hostOf(r.Receiver)
		served[host], known[host] = served[host] || r.Standing == controller.Served, true
	}
	var proved []fakenet.Copy
	for i, c := range copies {
		switch {
		case i > 0 && copies[i-1].Host == c.Host:
			return fmt.Errorf("%s gets two copies", c.Host)
		case !known[c.Host]:
			return fmt.Errorf("%s gets a copy that it has not asked for", c.Host)
		case served[c.Host]:
			proved = append(proved, c)
		}
	}
	for host := range served {
		if served[host] && !slices.ContainsFunc(proved, func(c fakenet.Copy) bool { return c.Host == host }) {
			return fmt.Errorf("%s is said to be served, and gets no copy", host)
		}
	}
	return w.proveBounds(status, proved)
}

func (w *world) proveBounds(status plugin.Status, copies []fakenet.Copy) (err error) {
	hops := make([][]span, len(copies))
	for i, c := range copies {
		if hops[i], err = w.spans(c); err != nil {
			return fmt.Errorf("%s: %w", c.Host, err)
		}
		band, uplink := c.Meter.Bands[0], status.Links[0].Hop.Egress
		if topology.Rate(band.Rate)*kbit < status.Traffic.Rate || topology.Size(band.Burst)*125 < status.Traffic.Burst {
			return fmt.Errorf("the meter %+v drops declared traffic", band)
		}
		if last := c.Hops[len(c.Hops)-1]; last.MAC != status.Stream().MAC() || !w.isHardware(last.Port.Switch) && last.Queue.Stream != status.Stream() {
			return fmt.Errorf("%s is reached by %+v", c.Host, last)
		}
		earliest, latest := total(status.Rule, hops[i], uplink.Rate.TimeFor(status.Traffic.Burst))
		latest += c.Delay - earliest + allowance + uplink.Blocking
		if latest > status.MaxDelay {
			return fmt.Errorf("%s can be reached after %v, and the bound is %v", c.Host, latest, status.MaxDelay)
		}
	}
	for u := range copies {
		for v := range copies {
			fork := 0
			for u != v && copies[u].Hops[fork].Port == copies[v].Hops[fork].Port {
				fork++
			}
			_, latest := total(status.Rule, hops[u][fork:], 0)
			earliest, _ := total(status.Rule, hops[v][fork:], 0)
			if skew := latest - earliest; u != v && status.MaxSkew != nil && skew > *status.MaxSkew {
				return fmt.Errorf("%s can be %v behind %s, and the bound is %v", copies[u].Host, skew, copies[v].Host, *status.MaxSkew)
			}
		}
	}
	return nil
}

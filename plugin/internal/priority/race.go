package priority

import (
	"time"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

const (
	// fewestFrames is how many frames the port must send in a contest for that to count.
	fewestFrames = 20
	// A queue is taken to have a backlog while this many of its frames are yet to leave. The margin covers the
	// probes and other traffic that its counter includes.
	backlogFrames = 8
	// A queue that waits may still send one byte for every strictRatio bytes of the other.
	strictRatio = 30
)

// reading has the bytes that two queues have sent. The first was loaded before the second.
type reading struct {
	at            time.Time
	first, second topology.Size
}

// race is the record of two loaded queues as they drain.
type race struct {
	readings []reading
	frame    topology.Size
	egress   qos.Egress
}

// contest is what two queues sent while both had a backlog.
type contest struct {
	first, second topology.Size
	span          time.Duration
}

// contest uses only the readings after the second queue has begun to send. Until then its frames may still be
// on their way through the switch's processor.
func (r race) contest() contest {
	var both []reading
	for _, now := range r.readings {
		last := r.readings[len(r.readings)-1]
		if now.second >= r.frame && min(last.first-now.first, last.second-now.second) >= backlogFrames*r.frame {
			both = append(both, now)
		}
	}
	if len(both) == 0 {
		return contest{}
	}
	from := both[0]
	to := both[len(both)-1]
	return contest{first: to.first - from.first, second: to.second - from.second, span: to.at.Sub(from.at)}
}

// verdict says whether the second queue has strict priority over the first.
func (r race) verdict() Verdict {
	if len(r.readings) == 0 {
		return Unknown
	}
	last := r.readings[len(r.readings)-1]
	c := r.contest()
	switch {
	case min(last.first, last.second) < r.frame:
		return Uncounted
	case c.first+c.second < fewestFrames*r.frame:
		return Unknown
	case c.first <= r.frame+c.second/strictRatio+r.egress.Classes.Other.Rate.Over(c.span):
		return Strict
	case c.first+c.second < r.egress.Rate.Over(c.span)/2:
		// The port was mostly idle, so the first queue may have sent only while the second was empty.
		return Unknown
	}
	return NotStrict
}

package monitor

import (
	"fmt"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/topology"
)

// Short names the part of a declaration that is too small for its source.
type Short string

// The parts.
const (
	ShortRate  Short = "rate"
	ShortBurst Short = "burst"
)

// leastDrops is how many readings must have shown drops before the rate can be blamed.
const leastDrops = 3

// Diagnosis is what a meter's counters say of its source.
type Diagnosis struct {
	// Offered is the rate that reached the meter, before policing.
	Offered topology.Rate
	// Short is empty unless the session is being policed.
	Short Short
}

// diagnose says why a meter drops packets, given the readings that showed new drops. What the source offers beyond the declared rate
// would be dropped under any burst. The rest of the drops would pass under a larger burst. The part that explains more of them is short.
//
// The window runs from one of those readings to another, so that it holds a whole number of the source's bursts. It leaves out
// the time before the first and the last reading, in which the source may have started or stopped.
func diagnose(drops []meterReading, declared, average topology.Rate) Diagnosis {
	if len(drops) < leastDrops {
		return Diagnosis{Offered: average, Short: ShortBurst}
	}
	from := drops[0]
	to := drops[len(drops)-2]
	excess := to.offered - from.offered - declared.Over(to.at-from.at)
	if excess > 0 && 2*excess >= to.dropped-from.dropped {
		return Diagnosis{Offered: to.rateSince(from), Short: ShortRate}
	}
	return Diagnosis{Offered: to.rateSince(from), Short: ShortBurst}
}

// explain returns the diagnosis with its figures and its fix, as the continuation of a sentence.
func (d Diagnosis) explain(session *controller.Session, policed uint64) string {
	declared := session.Traffic
	cause := fmt.Sprintf("It takes %v s or more to tell whether its rate or its burst is short", diagnosisWait.Seconds())
	switch d.Short {
	case ShortRate:
		cause = fmt.Sprintf("Its rate is short: the source offers %v", d.Offered)
	case ShortBurst:
		cause = fmt.Sprintf("Its burst is short: the source offers %v on average, but sends more than %v at once, "+
			"as with a key frame or a fragmented datagram, which is lost with any one fragment", d.Offered, declared.Burst)
		// An average over a few key frames is uncertain by a few percent.
		if d.Offered > declared.Rate+declared.Rate/20 {
			cause += ". That average is over its rate too"
		}
	}
	command := fmt.Sprintf("modacast measure --source %v --group %v", session.Source, session.Group)
	if session.VLAN != 0 {
		command += fmt.Sprint(" --vlan ", session.VLAN)
	}
	return fmt.Sprintf("source exceeds %v in bursts of %v, and the meter has dropped %d packets. %s. `%s` finds a declaration that fits.",
		declared.Rate, declared.Burst, policed, cause, command)
}

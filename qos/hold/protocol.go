package hold

import (
	"errors"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// A controller posts JSON to its agents, over HTTPS.

const maxMessage = 8 << 20

// route is the path of a call that takes an In and gives an Out.
type route[In, Out any] string

const (
	statusRoute        route[nothing, status]                                 = "/v1/status"
	ensureRoute        route[assignment, qos.Holder]                          = "/v1/duties/ensure"
	countRoute         route[openflow.DatapathID, []streamCount]              = "/v1/duties/count"
	releaseRoute       route[openflow.DatapathID, nothing]                    = "/v1/duties/release"
	ensureQueuesRoute  route[portQueues, qos.Egress]                          = "/v1/queues/ensure"
	countQueuesRoute   route[topology.PortID, map[qos.QueueID]qos.QueueCount] = "/v1/queues/count"
	releaseQueuesRoute route[topology.PortID, nothing]                        = "/v1/queues/release"
)

type nothing struct{}

type status struct {
	// Life changes whenever the agent has lost its duties.
	Life     string
	Clock    time.Time
	Switches []openflow.DatapathID
	// Queues says that it runs its switches' queues too.
	Queues bool
}

type assignment struct {
	Switch topology.Switch
	Ports  []topology.Port
	Duties []qos.Duty
}

type streamCount struct {
	Stream qos.Stream
	Count  qos.HoldCount
}

type portQueues struct {
	Port   topology.Port
	Queues []qos.Queue
}

type answer[Out any] struct {
	Result Out
	Fault  *fault
}

// fault is an error that keeps its kind across the channel.
type fault struct {
	Text              string
	Settling, NoAgent bool
}

func faultOf(err error) *fault {
	if err == nil {
		return nil
	}
	return &fault{err.Error(), errors.Is(err, qos.ErrSettling), errors.Is(err, qos.ErrNoAgent)}
}

func settling(text string) error { return &fault{Text: text, Settling: true} }

func (f *fault) Error() string { return f.Text }

func (f *fault) Is(kind error) bool {
	return f.Settling && kind == qos.ErrSettling || f.NoAgent && kind == qos.ErrNoAgent
}

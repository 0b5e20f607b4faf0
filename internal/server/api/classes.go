package api

import (
	"github.com/modacast/modacast/client"
	"github.com/modacast/modacast/internal/format/quantity"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// newClasses describes a port's fixed queues under their load. It returns nil for a port that has none.
func newClasses(classes *qos.Classes, loads qos.ClassLoads) (list []client.Class) {
	if classes == nil {
		return nil
	}
	idle := classes.Use(&qos.ClassLoads{})
	use := classes.Use(&loads)
	for i, class := range classes.List {
		ofLimit := bookedShare(use[i].Ahead, idle[i].Ahead, use[i].Capacity)
		ofBuffer := bookedShare(use[i].Backlog, idle[i].Backlog, class.Buffer)
		list = append(list, client.Class{
			Class: i + 1, Queue: class.Queue, Limit: quantity.InMicros(class.Limit), Buffer: class.Buffer,
			Rate: loads[i].Rate, Burst: loads[i].Burst, Full: max(ofLimit, ofBuffer),
		})
	}
	return list
}

// bookedShare returns how much sessions use of the room that an idle port leaves them. It is 1 if there is no such room.
func bookedShare(used, idle, capacity topology.Size) float64 {
	if capacity <= idle {
		return 1
	}
	return float64(used-idle) / float64(capacity-idle)
}

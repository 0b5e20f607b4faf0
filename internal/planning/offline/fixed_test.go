package offline

import (
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/internal/format/topofile"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

func pair() controller.Network {
	return Network(&topofile.Map{Nodes: make([]topofile.Node, 2), Cables: []topofile.Cable{{A: 0, B: 1, Rate: 10 * topology.Mbit}}}, 0.5)
}

func TestFixedQueuesKeepThePortsRates(t *testing.T) {
	shaped := pair()
	queues := FixedQueues{IDs: []qos.QueueID{3, 1}, Limits: []time.Duration{4 * time.Millisecond, 9 * time.Millisecond}, Buffer: 5000}
	fixed, err := WithFixedQueues(shaped, queues)
	if err != nil {
		t.Fatal(err)
	}
	for _, port := range shaped.Graph.Ports {
		before, _ := shaped.Egress(port.ID)
		after, _ := fixed.Egress(port.ID)
		if before.Classes != nil {
			t.Fatal("the original network was changed")
		}
		if after.Classes.Service != before.Rate || after.Reservable != before.Reservable || after.Classes.Other.Burst <= before.MaxFrame ||
			after.Classes.List[1] != (qos.Class{Queue: 1, Limit: 9 * time.Millisecond, Buffer: 5000}) {
			t.Errorf("%v is %+v with %+v", port.ID, after, after.Classes)
		}
	}
}

func TestALimitThatAnIdlePortCannotKeepIsRefused(t *testing.T) {
	// One frame of other traffic takes 1.2 ms.
	_, err := WithFixedQueues(pair(), FixedQueues{IDs: []qos.QueueID{4}, Limits: []time.Duration{time.Millisecond}})
	if err == nil || !strings.Contains(err.Error(), "on a link of 10 Mbit/s") || !strings.Contains(err.Error(), "queue 4") {
		t.Errorf("got %v", err)
	}
}

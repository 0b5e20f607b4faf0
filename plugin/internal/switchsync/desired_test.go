package switchsync

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/modacast/modacast/qos"
)

func TestSessionsInAClassComeAndGoAlone(t *testing.T) {
	d := desiredState{}
	d.apply(nil, false)
	var all []qos.Queue
	for i := range 1000 {
		queue := qos.Queue{ID: 2, Stream: qos.Stream{Group: netip.AddrFrom4([4]byte{239, 0, byte(i >> 8), byte(i)})}, Rate: 1000}
		all = append(all, queue)
		d.editQueues([]queueEdit{{1, queue}})
	}
	d.editQueues([]queueEdit{{1, qos.Queue{ID: 2, Stream: all[500].Stream}}})
	if !slices.Equal(d.queues[1], slices.Delete(all, 500, 501)) {
		t.Errorf("%d queues are left, or not the right ones", len(d.queues[1]))
	}
}

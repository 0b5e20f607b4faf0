package hosttest

import (
	"sync"
	"testing"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

// recorder is a [plugin.App] that fails the test on a call that is out of order.
type recorder struct {
	t *testing.T

	mu       sync.Mutex
	up       map[openflow.DatapathID]plugin.Switch
	calling  map[openflow.DatapathID]bool
	messages map[plugin.Switch][]arrival[openflow.Message]
	closed   bool
}

type arrival[T any] struct {
	message T
	at      time.Time
}

func newRecorder(t *testing.T) *recorder {
	return &recorder{
		t: t, up: map[openflow.DatapathID]plugin.Switch{}, calling: map[openflow.DatapathID]bool{},
		messages: map[plugin.Switch][]arrival[openflow.Message]{},
	}
}

// call checks which connection the switch should have, and lingers to show up an overlap.
func (r *recorder) call(name string, sw, wantUp plugin.Switch, record func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch id := sw.ID(); {
	case r.closed:
		r.t.Errorf("%s was called after Serve had returned", name)
	case r.calling[id]:
		r.t.Errorf("%s overlapped another call for switch %v", name, id)
	case r.up[id] != wantUp:
		r.t.Errorf("%s was called out of order for switch %v", name, id)
	}
	r.calling[sw.ID()] = true
	r.mu.Unlock()
	time.Sleep(50 * time.Microsecond)
	r.mu.Lock()
	r.calling[sw.ID()] = false
	record()
}

func (r *recorder) SwitchUp(sw plugin.Switch) {
	r.call("SwitchUp", sw, nil, func() { r.up[sw.ID()] = sw })
}

func (r *recorder) SwitchDown(sw plugin.Switch) {
	r.call("SwitchDown", sw, sw, func() { delete(r.up, sw.ID()) })
}

func (r *recorder) Receive(sw plugin.Switch, message openflow.Message, at time.Time) {
	if at.After(time.Now()) {
		r.t.Errorf("Receive was given a time in the future")
	}
	r.call("Receive", sw, sw, func() {
		if in, isPacket := message.(*openflow.PacketIn); !isPacket || r.Layout().Owns(in) {
			r.messages[sw] = append(r.messages[sw], arrival[openflow.Message]{message, at})
		}
	})
}

var noGraph = &topology.Graph{}

func (*recorder) Graph() *topology.Graph { return noGraph }

func (*recorder) Layout() qos.Layout { return qos.DefaultLayout() }

func (r *recorder) close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed = true; len(r.up) > 0 {
		r.t.Errorf("Serve returned without SwitchDown for %d switches", len(r.up))
	}
}

func (r *recorder) current(id openflow.DatapathID) plugin.Switch {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.up[id]
}

// received lists the messages of one type that came on a connection.
func received[T openflow.Message](r *recorder, sw plugin.Switch) (list []arrival[T]) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, in := range r.messages[sw] {
		if message, ok := in.message.(T); ok {
			list = append(list, arrival[T]{message, in.at})
		}
	}
	return list
}

package blocked

import (
	"log/slog"
	"slices"
	"testing"

	"github.com/modacast/modacast/plugin/internal/journal"
	"github.com/modacast/modacast/topology"
)

func TestEachChangeRaisesOneEvent(t *testing.T) {
	events := journal.New(slog.New(slog.DiscardHandler))
	list := NewList(events)
	first := Port{topology.PortID{Switch: 1, Number: 1}, "a", "A bridge."}
	second := Port{topology.PortID{Switch: 1, Number: 2}, "b", "A bridge."}
	changed := Port{second.ID, "b", "A loop."}
	for _, ports := range [][]Port{nil, {first}, {first}, {first, second}, {changed}} {
		list.Set(ports)
		if got := list.Ports(); !slices.Equal(got, ports) {
			t.Errorf("the list is %v, want %v", got, ports)
		}
	}
	events.Close()
	var got []string
	for _, e := range events.After(t.Context(), 0) {
		got = append(got, string(e.Kind)+" "+e.Link)
	}
	if want := []string{"blocked a", "blocked b", "unblocked a", "blocked b"}; !slices.Equal(got, want) {
		t.Errorf("the events are %q, want %q", got, want)
	}
}

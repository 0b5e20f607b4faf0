package live

import (
	"sync"
	"testing"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/testenv"
)

func TestConversationWithOpenVSwitch(t *testing.T) {
	f := startNetwork(t, testenv.Spec{Switches: []string{"s1"}})
	ctx := t.Context()
	listener, err := f.Listen(ctx, testenv.ControllerAddress)
	check(t, err)
	defer listener.Close()
	transport, err := listener.Accept()
	check(t, err)
	conn, err := openflow.Accept(ctx, transport)
	check(t, err)
	var serving sync.WaitGroup
	defer serving.Wait()
	defer conn.Close()
	serving.Go(func() { _ = conn.Serve(func(openflow.Message, time.Time) {}) })

	replies, err := conn.Exchange(ctx, &openflow.RoleRequest{Role: openflow.RoleMaster, Generation: 5})
	check(t, err)
	if role := replies[0].(*openflow.RoleReply); role.Role != openflow.RoleMaster || role.Generation != 5 {
		t.Errorf("the role is %+v", role)
	}
	_, err = conn.Exchange(ctx, &openflow.RoleRequest{Role: openflow.RoleMaster, Generation: 4})
	wantError(t, err, "OFPRRFC_STALE")

	policer, err := qos.MeasurePolicer(ctx, conn, qos.DefaultLayout())
	if check(t, err); policer.Surplus != 0 {
		t.Errorf("meters were found to add %v of their rate to the burst", policer.Surplus)
	}

	// Enough of each that no answer fits in one message.
	const count = 4000
	var mods []openflow.Message
	for id := uint32(1); id <= count; id++ {
		output := []openflow.Action{openflow.Output{Port: openflow.PortNo(id)}}
		mods = append(mods,
			&openflow.MeterMod{Meter: openflow.Meter{
				ID: openflow.MeterID(id), Flags: openflow.MeterKbps, Bands: []openflow.Band{{Type: openflow.BandDrop, Rate: id}},
			}},
			&openflow.GroupMod{Group: openflow.Group{ID: openflow.GroupID(id), Buckets: []openflow.Bucket{{Actions: output}}}},
			&openflow.FlowMod{Flow: openflow.Flow{Match: openflow.Match{InPort: openflow.PortNo(id)}, Instructions: openflow.Instructions{Apply: output}}})
	}
	_, err = conn.Exchange(ctx, mods...)
	check(t, err)
	wantPaged(t, conn, count, func(s openflow.FlowStats) uint32 { return uint32(s.Flow.Match.InPort) })
	wantPaged(t, conn, count, func(g openflow.Group) uint32 { return uint32(g.ID) })
	wantPaged(t, conn, count, func(m openflow.Meter) uint32 { return m.Bands[0].Rate })
	wantPaged(t, conn, count, func(s openflow.MeterStats) uint32 { return uint32(s.ID) })
}

// wantPaged checks that a read of several pages has each id from 1 to count.
func wantPaged[T openflow.Entry](t *testing.T, conn *openflow.Conn, count uint32, id func(T) uint32) {
	t.Helper()
	pages, err := conn.Exchange(t.Context(), &openflow.Query[T]{})
	check(t, err)
	entries, err := openflow.Read(t.Context(), conn, openflow.Query[T]{})
	check(t, err)
	seen := map[uint32]bool{}
	for _, entry := range entries {
		seen[id(entry)] = true
	}
	if len(pages) < 2 || len(entries) != int(count) || len(seen) != int(count) || !seen[1] || !seen[count] {
		t.Errorf("%T: %d pages had %d entries, %d of them different", entries, len(pages), len(entries), len(seen))
	}
}

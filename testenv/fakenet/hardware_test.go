package fakenet_test

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/testenv"
	"github.com/modacast/modacast/testenv/fakenet"
)

func withHardware(t *testing.T, profile fakenet.Hardware, test func(*testing.T, *remote)) {
	synctest.Test(t, func(t *testing.T) {
		n := start(t, testenv.Spec{Switches: []string{"s1"}, Hosts: []string{"h1"}, Links: []testenv.Link{{A: "s1", B: "h1"}}})
		n.SetHardware("s1", profile)
		test(t, accept(t, n.Listener(), 1)[1])
	})
}

func TestHardwareRefusesWhatItLacks(t *testing.T) {
	group := func(id openflow.GroupID, actions ...openflow.Action) openflow.Message {
		return &openflow.GroupMod{Group: openflow.Group{ID: id, Buckets: []openflow.Bucket{{Actions: actions}}}}
	}
	meter := func(id openflow.MeterID) openflow.Message {
		return &openflow.MeterMod{Meter: openflow.Meter{ID: id, Flags: openflow.MeterKbps, Bands: []openflow.Band{{Type: openflow.BandDrop, Rate: 1}}}}
	}
	withHardware(t, fakenet.Hardware{Queues: 8, Flows: 1, Groups: 2, Meters: 1, NoRewrite: true}, func(t *testing.T, sw *remote) {
		for _, step := range []struct {
			message openflow.Message
			want    string
		}{
			{&openflow.FlowMod{Flow: openflow.Flow{Table: 1}}, "OFPFMFC_BAD_TABLE_ID"},
			{&openflow.FlowMod{Flow: openflow.Flow{Instructions: openflow.Instructions{Goto: 1}}}, "OFPBIC_UNSUP_INST"},
			{flow(1, openflow.Match{}, openflow.SetQueue(8)), "OFPBAC_BAD_QUEUE"},
			{flow(1, openflow.Match{}, openflow.UnknownAction{Type: 0xffff, Body: "\x00\x00\x23\x20\x00\x0e\xff\xf8\x00\x00\x00\x00"}), "OFPBAC_BAD_EXPERIMENTER"},
			{flow(1, openflow.Match{}, openflow.SetQueue(7)), "<nil>"},
			{flow(1, openflow.Match{}), "<nil>"},
			{flow(2, openflow.Match{}), "OFPFMFC_TABLE_FULL"},
			{group(1, openflow.SetEthDst{2}, out(1)), "OFPBAC_BAD_TYPE"},
			{group(1, out(1)), "<nil>"},
			{group(2, openflow.ToGroup(1)), "OFPGMFC_CHAINING_UNSUPPORTED"},
			{group(2, out(1)), "<nil>"},
			{group(3, out(1)), "OFPGMFC_OUT_OF_GROUPS"},
			{meter(2), "OFPMMFC_INVALID_METER"},
			{meter(1), "<nil>"},
			{meter(2), "OFPMMFC_OUT_OF_METERS"},
		} {
			if _, err := sw.Exchange(t.Context(), step.message); !strings.HasSuffix(fmt.Sprint(err), step.want) {
				t.Errorf("%+v got %v, want %s", step.message, err, step.want)
			}
		}
	})
}

func TestHardwareCountsFramesByQueue(t *testing.T) {
	for ignores, want := range map[bool]uint32{false: 5, true: 0} {
		withHardware(t, fakenet.Hardware{Queues: 8, IgnoresSetQueue: ignores}, func(t *testing.T, sw *remote) {
			sw.do(&openflow.PacketOut{InPort: openflow.PortController, Actions: []openflow.Action{openflow.SetQueue(5), out(1)}, Data: make([]byte, 60)})
			queues := read(sw, openflow.Query[openflow.QueueStats]{})
			if len(queues) != 8 || queues[want].Packets != 1 || queues[want].Bytes != 60 {
				t.Errorf("want the frame in queue %d of 8, got %+v", want, queues)
			}
		})
	}
}

func TestHardwareInstallsOneRuleAtATime(t *testing.T) {
	withHardware(t, fakenet.TypicalHardware(), func(t *testing.T, sw *remote) {
		start := time.Now()
		sw.do(flow(1, openflow.Match{}), flow(2, openflow.Match{}), flow(3, openflow.Match{}))
		if took := time.Since(start); took != 15*ms {
			t.Errorf("three flows took %v", took)
		}
	})
}

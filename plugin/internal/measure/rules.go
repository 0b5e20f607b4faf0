package measure

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin/internal/nicira"
	"github.com/modacast/modacast/plugin/internal/reconcile"
	"github.com/modacast/modacast/plugin/internal/switchsync"
	"github.com/modacast/modacast/qos"
)

const (
	// copyRate is the most copies a second, and copyBurst the most at once. Open vSwitch queues 1,024
	// packets for its controllers, so a whole burst leaves room for probes.
	copyRate, copyBurst = 2500, 250
	// copyBytes is how much of a frame is asked for. Only its length is used. A switch that has no buffers sends it whole.
	copyBytes = 64
	// flowGrace is how long the flow outlasts the measurement, if nobody removes it.
	flowGrace = 5 * time.Second
)

var errRulesDeleted = errors.New("something deleted the rules that copy the stream; try again, or " + captureAdvice)

// tapRules are the flow and the meter that copy a stream to the controller.
//
// In OpenFlow 1.3 a packet matches one flow of a table, and a flow's meter polices all of the flow's outputs.
// So no standard flow can take a limited share of copies and also leave the stream as it was. This flow
// uses extensions of Open vSwitch. It sends a copy through a meter of its own, marks the packet in a
// register, and looks the packet up again. The flow does not match a marked packet, which therefore meets
// the flow that it would have met anyway: a session's, a policy's or another controller's.
type tapRules struct {
	sw    switchsync.Connection
	flow  openflow.Flow
	meter openflow.Meter
}

func newTapRules(layout qos.Layout, sw switchsync.Connection, port openflow.PortNo, stream qos.Stream, span time.Duration) tapRules {
	meter := openflow.Meter{
		ID: layout.FirstMeter, Flags: openflow.MeterPacketsPerSecond | openflow.MeterBurst | openflow.MeterCounters,
		Bands: []openflow.Band{{Type: openflow.BandDrop, Rate: copyRate, Burst: copyBurst}},
	}
	match := stream.Match()
	match.InPort = port
	match.Other = nicira.Unmarked
	flow := layout.Flow(qos.RankMeasure, match, nicira.MeteredCopy(sw, meter.ID, copyBytes), nicira.Mark(), nicira.Resubmit(layout.Table))
	flow.Cookie = switchsync.LoanCookie(layout)
	flow.Flags = 0
	flow.HardTimeout = uint16((span + flowGrace) / time.Second)
	return tapRules{sw, flow, meter}
}

func (r tapRules) exchange(ctx context.Context, messages ...openflow.Message) error {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	_, err := r.sw.Exchange(ctx, messages...)
	return err
}

func read[T openflow.Entry](ctx context.Context, sw openflow.Exchanger, query openflow.Query[T]) ([]T, error) {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	return openflow.Read(ctx, sw, query)
}

// checkMarkIsFree returns an error if the mark could change what another controller's flows do.
func (r tapRules) checkMarkIsFree(ctx context.Context) error {
	flows, err := read(ctx, r.sw, openflow.Query[openflow.FlowStats]{})
	if err != nil {
		return fmt.Errorf("read the switch's flows: %w", err)
	}
	for i := range flows {
		if flow := &flows[i].Flow; flow.Cookie != r.flow.Cookie && nicira.UsesMark(flow) {
			return refuse("copying the stream needs the register %s, which a flow in table %d uses; %s", nicira.MarkRegister, flow.Table, captureAdvice)
		}
	}
	return nil
}

func (r tapRules) install(ctx context.Context) error {
	// The flow is sent only once the meter is confirmed. Without its meter it would copy every packet.
	err := r.exchange(ctx, r.meterRemoval(), &openflow.BarrierRequest{}, &openflow.MeterMod{Command: openflow.Add, Meter: r.meter})
	if err == nil {
		err = r.exchange(ctx, &openflow.FlowMod{Command: openflow.FlowAdd, Flow: r.flow})
	}
	if reconcile.Refused(err) {
		return refuse("the switch cannot copy a stream without disturbing it, which takes Open vSwitch 2.10 or later (%v); %s", err, captureAdvice)
	}
	return err
}

// checkInstalled returns an error if the flow has gone. The end of the stream has then not been counted.
func (r tapRules) checkInstalled(ctx context.Context) error {
	flows, err := read(ctx, r.sw, openflow.Query[openflow.FlowStats]{Cookie: r.flow.Cookie, CookieMask: ^uint64(0)})
	if err == nil && len(flows) == 0 {
		return errRulesDeleted
	}
	return err
}

func (r tapRules) readMeter(ctx context.Context) (openflow.MeterStats, error) {
	meters, err := read(ctx, r.sw, openflow.Query[openflow.MeterStats]{ID: uint32(r.meter.ID)})
	switch {
	case err != nil && !reconcile.Refused(err):
		return openflow.MeterStats{}, fmt.Errorf("read the switch's counters: %w", err)
	case len(meters) != 1 || len(meters[0].Bands) != 1:
		return openflow.MeterStats{}, errRulesDeleted
	}
	return meters[0], nil
}

// removeFlow deletes by cookie, which a switch accepts even if it has no registers.
func (r tapRules) removeFlow(ctx context.Context) error {
	ours := openflow.Flow{Table: r.flow.Table, Cookie: r.flow.Cookie}
	return r.exchange(ctx, &openflow.FlowMod{Command: openflow.FlowDelete, Flow: ours, CookieMask: ^uint64(0)})
}

func (r tapRules) removeMeter(ctx context.Context) error { return r.exchange(ctx, r.meterRemoval()) }

func (r tapRules) meterRemoval() openflow.Message {
	return &openflow.MeterMod{Command: openflow.Delete, Meter: openflow.Meter{ID: r.meter.ID}}
}

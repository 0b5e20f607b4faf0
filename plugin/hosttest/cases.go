package hosttest

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/modacast/modacast/controller"
	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin"
	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

var toController = openflow.Output{Port: openflow.PortController, MaxLength: openflow.WholePacket}

func exchanges(r *rig) {
	const count = 3000
	sw, layout := r.connected("s1"), r.app.Layout()
	mods := make([]openflow.Message, count)
	for i := range mods {
		mods[i] = &openflow.FlowMod{Flow: layout.Flow(0, openflow.Match{EthType: uint16(0x1000 + i)}, toController)}
	}
	r.exchange(sw, mods...)
	flows, err := openflow.Read(r.Context(), sw, openflow.Query[openflow.FlowStats]{Cookie: layout.CookieOf(0), CookieMask: qos.CookieMask})
	if r.check(err); len(flows) != count || !flows[0].Flow.Instructions.Equal(openflow.Instructions{Apply: []openflow.Action{toController}}) {
		r.Errorf("a read of several pages gave %d of %d flows, or changed them", len(flows), count)
	}
	replies, err := sw.Exchange(r.Context(),
		&openflow.GroupMod{Command: openflow.Modify, Group: openflow.Group{ID: layout.FirstGroup}}, &openflow.Query[openflow.Port]{})
	if refusal, ok := errors.AsType[*openflow.Error](err); !ok || refusal.Type != openflow.ErrorGroupModFailed || len(replies) != 1 {
		r.Errorf("a refused message and a query gave %v and %d replies", err, len(replies))
	}
	r.check(sw.Send(&openflow.Query[openflow.PortStats]{}))
	r.await("Receive for the answer to Send", func() bool { return len(received[*openflow.Page[openflow.PortStats]](r.app, sw)) == 1 })
}

func packets(r *rig) {
	const count, ethType = 200, 0x88b6
	sw := r.connected("s1")
	r.exchange(sw, &openflow.FlowMod{Flow: r.app.Layout().Flow(0, openflow.Match{EthType: ethType}, toController)})
	start := time.Now()
	for i := range count {
		r.Inject("h1", append([]byte{2, 0, 0, 0, 0, 9, 2, 0, 0, 0, 0, 1, ethType >> 8, ethType & 0xff, byte(i)}, make([]byte, 1400)...))
	}
	var got []arrival[*openflow.PacketIn]
	r.await("Receive for each packet", func() bool { got = received[*openflow.PacketIn](r.app, sw); return len(got) >= count })
	for i, in := range got {
		if data := in.message.Data; len(data) != 1415 || data[14] != byte(i) || in.message.Match.InPort != 2 || in.at.Before(start) {
			r.Fatalf("packet %d came as %.20x on port %d, with the time %v", i, data, in.message.Match.InPort, in.at)
		}
	}
	// A probe that is sent straight back has no flow's cookie.
	source := topology.ProbeMAC(topology.ProbeQueue)
	probe := append(append(make([]byte, 6), source[:]...), make([]byte, 48)...)
	r.check(sw.Send(&openflow.PacketOut{InPort: openflow.PortController, Actions: []openflow.Action{toController}, Data: probe}))
	r.await("Receive for a probe", func() bool { return len(received[*openflow.PacketIn](r.app, sw)) == count+1 })
}

func notices(r *rig) {
	sw := r.connected("s1")
	r.exchange(sw, &openflow.FlowMod{Flow: r.app.Layout().Flow(0, openflow.Match{EthType: 0x1000})})
	r.SetPortUp(r.Port("s1", "s2"), false)
	r.Wipe("s1")
	r.await("Receive for a port that went down", func() bool { return len(received[*openflow.PortStatus](r.app, sw)) > 0 })
	r.await("Receive for a flow that was removed", func() bool { return len(received[*openflow.FlowRemoved](r.app, sw)) > 0 })
}

func stall(r *rig) {
	stalled, other := r.connected("s1"), r.connected("s2")
	r.SetStalled("s1", true)
	ctx, cancel := context.WithTimeout(r.Context(), 100*time.Millisecond)
	defer cancel()
	if _, err := stalled.Exchange(ctx); !errors.Is(err, context.DeadlineExceeded) {
		r.Errorf("an exchange with a stalled switch gave %v, and not its context's error", err)
	}
	r.exchange(other)
	r.SetStalled("s1", false)
	r.exchange(stalled)
}

func reconnection(r *rig) {
	old := r.connected("s1")
	r.SetConnected("s1", false)
	r.await("SwitchDown", func() bool { return r.app.current(old.ID()) == nil })
	ctx, cancel := context.WithTimeout(r.Context(), patience)
	defer cancel()
	if _, err := old.Exchange(ctx); err == nil || ctx.Err() != nil {
		r.Errorf("an exchange on a closed connection gave %v", err)
	}
	r.SetConnected("s1", true)
	if sw := r.connected("s1"); sw == old {
		r.Error("a new connection is the same Switch as the old one")
	} else {
		r.exchange(sw)
	}
}

// session runs the plugin itself, which also shows whether times are taken well
// enough to measure a link.
func session(r *rig) {
	modacast, err := plugin.New(plugin.Config{Queues: r.Queues()})
	r.check(err)
	r.background(func(ctx context.Context) error { return modacast.Run(ctx, r.host) })
	r.await("discovery", func() bool { found := modacast.Snapshot(); return found.Settled && len(found.Graph.Links) == 2 })
	admitted, err := modacast.Add(r.Context(), controller.Request{
		Name: "talk", Source: r.Addr("h1"), Group: netip.MustParseAddr("239.1.1.1"),
		Traffic: qos.Traffic{Rate: 200 * topology.Kbit, Burst: 3000}, MaxDelay: time.Second,
	})
	r.check(err)
	r.Join("h2", admitted.Group, 0)
	r.await("a join", func() bool {
		copies, err := r.Trace("h1", admitted.Stream())
		return err == nil && len(copies) == 1 && len(copies[0].Meter.Bands) == 1
	})
	r.await("a true estimate of the link's 20 ms", func() bool {
		link, _ := modacast.Snapshot().Graph.Link(r.Port("s1", "s2"))
		return (link.Delay.Measured - 20*time.Millisecond).Abs() < 5*time.Millisecond
	})
}

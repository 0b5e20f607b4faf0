package main

import (
	"context"
	"encoding"
	"net"
	"sync"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/plugin"
)

// message is what Go controllers such as ofnet send. An [*openflow.Envelope] is one.
type message interface {
	encoding.BinaryMarshaler
	encoding.BinaryUnmarshaler
	Len() uint16
}

// learningSwitch is a [plugin.Host]. The lines that mention guest are all that
// modacast adds to it.
type learningSwitch struct{ listener net.Listener }

func (l learningSwitch) Serve(ctx context.Context, app plugin.App) error {
	var sessions sync.WaitGroup
	defer sessions.Wait()
	defer context.AfterFunc(ctx, func() { _ = l.listener.Close() })()
	var turns sync.Map
	for {
		conn, err := l.listener.Accept()
		if ctx.Err() != nil {
			return nil // We closed the listener.
		}
		if err != nil {
			return err
		}
		sessions.Go(func() { (&link{conn: conn, outbox: make(chan message, 1<<14)}).serve(ctx, app, &turns) })
	}
}

// link is the connection to one switch.
type link struct {
	conn   net.Conn
	outbox chan message
	ports  map[openflow.MAC]openflow.PortNo
}

// send never waits, as a host's must not.
func (l *link) send(m message) error {
	select {
	case l.outbox <- m:
		return nil
	default:
		_ = l.conn.Close()
		return net.ErrClosed
	}
}

func (l *link) say(xid uint32, m openflow.Message) {
	_ = l.send(&openflow.Envelope{XID: xid, Message: m})
}

func (l *link) write(ctx context.Context) {
	defer l.conn.Close() //nolint:errcheck // The switch may have gone already.
	for {
		select {
		case <-ctx.Done():
			return
		case m := <-l.outbox:
			if data, err := m.MarshalBinary(); err == nil {
				_, _ = l.conn.Write(data)
			}
		}
	}
}

// serve takes turns with any older connection of the same switch.
func (l *link) serve(ctx context.Context, app plugin.App, turns *sync.Map) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go l.write(ctx)
	l.ports = map[openflow.MAC]openflow.PortNo{}
	l.say(1, &openflow.Hello{Version: openflow.Version, Bitmap: 1 << openflow.Version})
	l.say(2, &openflow.FeaturesRequest{})

	var guest *plugin.Guest
	for {
		data, err := openflow.ReadRaw(l.conn)
		if err != nil {
			return
		}
		var in openflow.Envelope
		if guest != nil && guest.Deliver(data, time.Now()) || in.UnmarshalBinary(data) != nil {
			continue
		}
		switch m := in.Message.(type) {
		case *openflow.EchoRequest:
			l.say(in.XID, &openflow.EchoReply{Data: m.Data})
		case *openflow.PacketIn:
			l.forward(m)
		case *openflow.FeaturesReply:
			turn, _ := turns.LoadOrStore(m.DatapathID, new(sync.Mutex))
			turn.(*sync.Mutex).Lock()
			defer turn.(*sync.Mutex).Unlock()
			l.say(3, &openflow.FlowMod{Flow: openflow.Flow{Instructions: output(openflow.PortController)}})
			guest = plugin.Attach(app, m.DatapathID, func(e *openflow.Envelope) error { return l.send(e) })
			defer guest.Detach()
		}
	}
}

func output(port openflow.PortNo) openflow.Instructions {
	return openflow.Instructions{Apply: []openflow.Action{openflow.Output{Port: port, MaxLength: openflow.WholePacket}}}
}

func (l *link) forward(in *openflow.PacketIn) {
	const flood = 0xfffffffb
	if len(in.Data) < 14 {
		return
	}
	to, from := openflow.MAC(in.Data), openflow.MAC(in.Data[6:])
	l.ports[from] = in.Match.InPort
	out := output(flood)
	if port, known := l.ports[to]; known {
		out = output(port)
		match := openflow.Match{InPort: in.Match.InPort, EthSrc: openflow.ExactMAC(from), EthDst: openflow.ExactMAC(to)}
		l.say(4, &openflow.FlowMod{Flow: openflow.Flow{Priority: 1, IdleTimeout: 60, Match: match, Instructions: out}})
	}
	l.say(5, &openflow.PacketOut{InPort: in.Match.InPort, Actions: out.Apply, Data: in.Data})
}

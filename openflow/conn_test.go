package openflow_test

import (
	"context"
	"errors"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	of "github.com/modacast/modacast/openflow"
)

// peer is the switch's end of a connection, driven by the test.
type peer struct {
	t *testing.T
	net.Conn
}

func (p peer) read() of.Envelope {
	envelope, err := of.ReadEnvelope(p)
	if err != nil {
		p.t.Errorf("switch read: %v", err)
	}
	return envelope
}

func (p peer) write(xid uint32, message of.Message) {
	if err := of.WriteEnvelope(p, of.Envelope{XID: xid, Message: message}); err != nil {
		p.t.Errorf("switch write: %v", err)
	}
}

// connect returns a served connection, the switch's end, and why serving ended.
func connect(t *testing.T, handle func(of.Message, time.Time)) (*of.Conn, peer, <-chan error) {
	t.Helper()
	ours, theirs := net.Pipe()
	sw := peer{t, theirs}
	go func() {
		sw.read()
		sw.write(0, &of.Hello{Version: 6, Bitmap: 1<<6 | 1<<4})
		sw.write(sw.read().XID, &of.FeaturesReply{DatapathID: 42})
	}()
	conn, err := of.Accept(t.Context(), ours)
	if err != nil || conn.ID() != 42 {
		t.Fatalf("Accept gave %v, %v", conn, err)
	}
	ended := make(chan error, 1)
	go func() { ended <- conn.Serve(handle) }()
	t.Cleanup(func() { _ = conn.Close() })
	return conn, sw, ended
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got error %v, want one with %q", err, text)
	}
}

func TestAcceptRefusesOtherVersions(t *testing.T) {
	for _, hello := range []*of.Hello{{Version: 1}, {Version: 6, Bitmap: 1 << 6}} {
		ours, theirs := net.Pipe()
		sw := peer{t, theirs}
		told := make(chan of.Message)
		go func() {
			sw.read()
			sw.write(0, hello)
			told <- sw.read().Message
		}()
		_, err := of.Accept(t.Context(), ours)
		wantError(t, err, "protocols=OpenFlow13")
		if refusal, ok := (<-told).(*of.Error); !ok || refusal.Type != of.ErrorHelloFailed {
			t.Errorf("the switch was told %v", refusal)
		}
	}
}

func TestAcceptGivesUpOnASilentPeer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ours, _ := net.Pipe()
		_, err := of.Accept(t.Context(), ours)
		wantError(t, err, "deadline exceeded")
	})
}

func TestReadJoinsPagesAroundOtherMessages(t *testing.T) {
	unasked := make(chan of.Message, 1)
	conn, sw, _ := connect(t, func(m of.Message, _ time.Time) { unasked <- m })
	go func() {
		query, barrier := sw.read(), sw.read()
		sw.write(query.XID, &of.Page[of.Group]{More: true, Entries: []of.Group{{ID: 1}}})
		sw.write(query.XID, &of.PortStatus{})
		sw.write(query.XID, &of.EchoRequest{Data: []byte("x")})
		if echo := sw.read(); echo.XID != query.XID || string(echo.Message.(*of.EchoReply).Data) != "x" {
			t.Errorf("echo answered with %+v", echo)
		}
		sw.write(query.XID, &of.Page[of.Group]{Entries: []of.Group{{ID: 2}}})
		sw.write(barrier.XID, &of.BarrierReply{})
	}()
	groups, err := of.Read(t.Context(), conn, of.Query[of.Group]{})
	if err != nil || len(groups) != 2 || groups[0].ID != 1 || groups[1].ID != 2 {
		t.Errorf("got %v, %v", groups, err)
	}
	if _, ok := (<-unasked).(*of.PortStatus); !ok {
		t.Error("the port status was lost")
	}
}

func TestReadRefusesAnUnfinishedAnswer(t *testing.T) {
	conn, sw, _ := connect(t, nil)
	go func() {
		query, barrier := sw.read(), sw.read()
		sw.write(query.XID, &of.Page[of.Group]{More: true})
		sw.write(barrier.XID, &of.BarrierReply{})
	}()
	_, err := of.Read(t.Context(), conn, of.Query[of.Group]{})
	wantError(t, err, "no last page")
}

func TestExchangeNamesTheRefusedMessage(t *testing.T) {
	conn, sw, _ := connect(t, nil)
	go func() {
		_, second, barrier := sw.read(), sw.read(), sw.read()
		sw.write(second.XID, &of.Error{Type: of.ErrorMeterModFailed, Code: 10})
		sw.write(barrier.XID, &of.BarrierReply{})
	}()
	_, err := conn.Exchange(t.Context(), &of.FlowMod{}, &of.MeterMod{})
	wantError(t, err, "MeterMod: OFPMMFC_OUT_OF_METERS")
	if _, ok := errors.AsType[*of.Error](err); !ok {
		t.Error("the switch's error is not wrapped")
	}
}

func TestStuckSwitchBlocksNoSenderAndIsDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn, _, ended := connect(t, nil)
		start := time.Now()
		for range 100 {
			if err := conn.Send(&of.EchoRequest{}); err != nil {
				t.Fatal(err)
			}
		}
		if waited := time.Since(start); waited != 0 {
			t.Errorf("Send waited %v", waited)
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := conn.Exchange(ctx)
		wantError(t, err, "no answer from switch")
		_, err = conn.Exchange(t.Context())
		wantError(t, err, "silent")
		wantError(t, <-ended, "silent")
	})
}

func TestBacklogIsBounded(t *testing.T) {
	conn, _, ended := connect(t, nil)
	var err error
	for i := 0; i < 1000 && err == nil; i++ {
		err = conn.Send(&of.PacketOut{Data: make([]byte, 60_000)})
	}
	wantError(t, err, "unread")
	wantError(t, <-ended, "unread")
}

func TestGarbageEndsTheConnection(t *testing.T) {
	_, sw, ended := connect(t, nil)
	if _, err := sw.Write([]byte{4, 10, 0, 3, 0, 0, 0, 0}); err != nil {
		t.Fatal(err)
	}
	wantError(t, <-ended, "a message of 3 bytes is less than a header")
}

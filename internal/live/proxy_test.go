package live

import (
	"encoding/hex"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/openflow"
)

// scripted is an upstream controller that sends what a test tells it to.
type scripted struct {
	*testing.T
	net.Conn
}

func (s scripted) say(xid uint32, message openflow.Message) {
	s.Helper()
	check(s.T, openflow.WriteEnvelope(s, openflow.Envelope{XID: xid, Message: message}))
}

func (s scripted) extension(xid uint32, body string) {
	s.Helper()
	data, err := hex.DecodeString(strings.ReplaceAll(body, " ", ""))
	check(s.T, err)
	s.say(xid, &openflow.Unknown{Type: 4, Body: data})
}

// until returns what comes up to and with the answer to a barrier.
func (s scripted) until(xid uint32) (got []openflow.Envelope) {
	s.Helper()
	s.say(xid, &openflow.BarrierRequest{})
	check(s.T, s.SetReadDeadline(time.Now().Add(20*time.Second)))
	for {
		envelope, err := openflow.ReadEnvelope(s)
		check(s.T, err)
		if _, done := envelope.Message.(*openflow.BarrierReply); done && envelope.XID == xid {
			return got
		}
		got = append(got, envelope)
	}
}

// Whatever the upstream controller does to its connection, ours goes on.
func TestTheProxyKeepsTwoControllersApart(t *testing.T) {
	needLong(t)
	f := startNetwork(t, chain())
	listener, err := f.Listen(t.Context(), otherAddress)
	check(t, err)
	defer listener.Close()
	f.attach(t, f.beforeOther(t))
	var s scripted
	for s.Conn == nil {
		conn, err := listener.Accept()
		check(t, err)
		defer conn.Close() //nolint:errcheck // The proxy may have closed it.
		next := scripted{t, conn}
		next.say(1, &openflow.Hello{Version: openflow.Version})
		next.say(2, &openflow.FeaturesRequest{})
		if find[*openflow.FeaturesReply](t, next.until(3)).DatapathID == 1 {
			s = next
		}
	}
	stillWorks := func(number byte, after string) {
		t.Helper()
		// By then, links that we no longer heard from would have ended.
		time.Sleep(3200 * ms)
		session := talk(number, "h1", "h2", "h3")
		if _, err := f.modacast.Add(t.Context(), session.Request(f.Network)); err != nil {
			t.Fatalf("after %s: %v", after, err)
		}
		if links := len(f.modacast.Snapshot().Graph.Links); links != 4 {
			t.Errorf("after %s, %d links are known", after, links)
		}
	}

	// Its ids are the very ones that we use, and an error quotes the message under its own.
	const ours = 0x6d000000
	for xid := uint32(ours); xid < ours+2000; xid++ {
		s.say(xid, &openflow.EchoRequest{Data: []byte{byte(xid)}})
	}
	s.say(ours, &openflow.GroupMod{Command: openflow.Modify, Group: openflow.Group{ID: 5}})
	got := s.until(ours)
	for i, envelope := range got[:len(got)-1] {
		if echo, ok := envelope.Message.(*openflow.EchoReply); !ok || envelope.XID != ours+uint32(i) || echo.Data[0] != byte(i) {
			t.Fatalf("answer %d is %+v", i, envelope)
		}
	}
	if refusal, ok := got[len(got)-1].Message.(*openflow.Error); len(got) != 2001 || !ok || hex.EncodeToString(refusal.Data[4:8]) != "6d000000" {
		t.Errorf("%d answers ended with %+v", len(got), got[len(got)-1])
	}

	// A bundle repeats its id inside. This one is opened, given a flow and committed.
	flow, err := openflow.Envelope{XID: 8, Message: &openflow.FlowMod{Flow: openflow.Flow{Cookie: 0x77, Priority: 7}}}.MarshalBinary()
	check(t, err)
	s.extension(7, "4f4e4600 000008fc 00000001 0000 0001")
	s.extension(8, "4f4e4600 000008fd 00000001 0000 0001"+hex.EncodeToString(flow))
	s.extension(9, "4f4e4600 000008fc 00000001 0004 0001")
	if got := s.until(10); !strings.Contains(strings.Join(f.rules(t), ""), "cookie=0x77") {
		t.Errorf("the bundle gave %+v", got)
	}

	// It asks for no messages at all, and to be a slave.
	s.say(11, &openflow.Unknown{Type: 28, Body: make([]byte, 24)})
	s.say(12, &openflow.RoleRequest{Role: openflow.RoleSlave, Generation: 1})
	s.say(13, &openflow.FlowMod{})
	got = s.until(14)
	if find[*openflow.Error](t, got).Error() != "OFPBRC_IS_SLAVE" || find[*openflow.RoleReply](t, got).Role != openflow.RoleSlave {
		t.Errorf("as a slave it got %+v", got)
	}
	stillWorks(1, "it became a slave")

	// These are what Antrea's ofnet and ovn-controller send: an id, and the other forms of packet-in.
	s.say(15, &openflow.RoleRequest{Role: openflow.RoleMaster, Generation: 2})
	s.extension(16, "00002320 00000014 000000000000 0009")
	s.extension(17, "00002320 00000010 00000002")
	stillWorks(2, "it took an id and the second form of packet-in")
	s.extension(18, "00002320 00000010 00000001")
	stillWorks(3, "it took the first form")
	if got := s.until(19); len(got) != 1 {
		t.Errorf("it was sent more than the answer to its role request: %+v", got)
	}
	check(t, s.Close())
	stillWorks(4, "it left")
}

func find[T openflow.Message](t *testing.T, got []openflow.Envelope) (none T) {
	t.Helper()
	for _, envelope := range got {
		if message, ok := envelope.Message.(T); ok {
			return message
		}
	}
	t.Fatalf("there is no %T in %+v", none, got)
	return none
}

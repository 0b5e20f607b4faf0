package topology_test

import (
	"net/netip"
	"testing"
	"time"

	"github.com/modacast/modacast/openflow"
	"github.com/modacast/modacast/topology"
)

func TestDiscoveryKeepsToItsBudgetInAClass(t *testing.T) {
	const (
		class = 7
		rate  = 64 * topology.Kbit
		burst = topology.Size(1024)
	)
	now := time.Unix(1e9, 0)
	d := topology.NewDiscovery(now)
	d.AddSwitch(1, now)
	d.Receive(1, &openflow.Page[openflow.Port]{Entries: []openflow.Port{{Number: 1, Name: "eth1"}}}, now)
	d.SetProbeClass(at(1, 1), class, rate, burst)
	d.SetRate(at(1, 1), 2*topology.Mbit)
	for i := range byte(200) {
		d.Watch(netip.AddrFrom4([4]byte{10, 0, 0, i}), 0, now)
	}

	var sent topology.Size
	var fullAt time.Time
	note := func(out topology.Outgoing) (inClass bool) {
		packet, ok := out.Message.(*openflow.PacketOut)
		if !ok || len(packet.Actions) == 1 {
			return false
		}
		if packet.Actions[0] != openflow.SetQueue(class) {
			t.Fatalf("a probe has the actions %v", packet.Actions)
		}
		sent += topology.Size(len(packet.Data))
		if fullAt.Before(now) {
			fullAt = now
		}
		fullAt = fullAt.Add(rate.TimeFor(topology.Size(len(packet.Data))))
		if used := rate.Over(fullAt.Sub(now)); used > burst {
			t.Fatalf("the probes have a burst of %v", used)
		}
		return true
	}
	for end := now.Add(2 * time.Second); now.Before(end); {
		messages, next := d.Due(now)
		for _, out := range messages {
			note(out)
		}
		if next.After(now) {
			now = next
		}
	}
	if sent < rate.Over(time.Second) {
		t.Errorf("only %v of probes took the class", sent)
	}
	if !note(d.EmitAt(at(1, 1), make([]byte, 90), now)) {
		t.Error("the search for hosts left no room for a query")
	}
	for range 100 {
		note(d.EmitAt(at(1, 1), make([]byte, 90), now))
	}

	d.SetProbeClass(at(1, 1), 0, 0, 0)
	if note(d.EmitAt(at(1, 1), make([]byte, 90), now.Add(time.Second))) {
		t.Error("a probe took a class that has gone")
	}
}
